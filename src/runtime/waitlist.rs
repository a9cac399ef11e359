//! A list of waiters, and a batch of wakers to wake once a lock is released.

use std::collections::BTreeMap;
use std::task::Waker;

use super::unwind::ignore_panic;

/// An entry's place in its list. No key is used twice.
pub(crate) type Key = u64;

/// Entries in arrival order, any of which can leave. Its memory follows its length.
pub(crate) struct WaitList<T> {
    /// Most lists hold one entry, or lose the newest first. That needs no tree and no allocation.
    newest: Option<T>,
    newest_key: Key,
    older: BTreeMap<Key, T>,
}

impl<T> Default for WaitList<T> {
    fn default() -> Self {
        Self { newest: None, newest_key: 0, older: BTreeMap::new() }
    }
}

impl<T> WaitList<T> {
    pub(crate) fn len(&self) -> usize {
        self.older.len() + usize::from(self.newest.is_some())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn push(&mut self, entry: T) -> Key {
        if let Some(older) = self.newest.replace(entry) {
            self.older.insert(self.newest_key, older);
        }
        self.newest_key += 1;
        self.newest_key
    }

    /// Replaces the entry at `key`, or else pushes and sets `key`. The caller drops the entry that
    /// this returns after unlocking.
    #[must_use]
    pub(crate) fn put(&mut self, key: &mut Option<Key>, entry: T) -> Option<T> {
        if let Some(listed) = key.and_then(|key| self.get_mut(key)) {
            return Some(std::mem::replace(listed, entry));
        }
        *key = Some(self.push(entry));
        None
    }

    pub(crate) fn get_mut(&mut self, key: Key) -> Option<&mut T> {
        if key == self.newest_key { self.newest.as_mut() } else { self.older.get_mut(&key) }
    }

    pub(crate) fn remove(&mut self, key: Key) -> Option<T> {
        if key == self.newest_key { self.newest.take() } else { self.older.remove(&key) }
    }

    /// The oldest entry that `wanted` accepts.
    #[inline]
    pub(crate) fn find(&self, wanted: impl Fn(&T) -> bool) -> Option<(Key, &T)> {
        let older = self.older.iter().map(|(key, entry)| (*key, entry));
        older
            .chain(self.newest.iter().map(|entry| (self.newest_key, entry)))
            .find(|(_, entry)| wanted(entry))
    }

    pub(crate) fn first(&self) -> Option<(Key, &T)> {
        self.find(|_| true)
    }

    pub(crate) fn pop_first(&mut self) -> Option<T> {
        self.remove(self.first()?.0)
    }

    pub(crate) fn pop_last(&mut self) -> Option<T> {
        self.newest.take().or_else(|| Some(self.older.pop_last()?.1))
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.older.values().chain(&self.newest)
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.older.values_mut().chain(&mut self.newest)
    }
}

/// Wakers collected under a lock. The first needs no allocation.
#[derive(Default)]
pub(crate) struct Wakers(Option<Waker>, Vec<Waker>);

impl Wakers {
    pub(crate) fn extend(&mut self, wakers: impl IntoIterator<Item = Waker>) {
        for waker in wakers {
            match self.0 {
                None => self.0 = Some(waker),
                Some(_) => self.1.push(waker),
            }
        }
    }

    /// Wakes them all, even if one panics. The caller holds no lock.
    #[inline]
    pub(crate) fn wake(self) {
        if let Some(first) = self.0 {
            [first].into_iter().chain(self.1).for_each(|waker| ignore_panic(|| waker.wake()));
        }
    }
}
