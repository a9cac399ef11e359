//! A list of waiters, and a batch of things to do once a lock is released.

use std::collections::BTreeMap;
use std::mem;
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
            return Some(mem::replace(listed, entry));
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

    #[inline]
    pub(crate) fn first(&self) -> Option<&T> {
        self.older.first_key_value().map(|(_, entry)| entry).or(self.newest.as_ref())
    }

    #[inline]
    pub(crate) fn pop_first(&mut self) -> Option<T> {
        if self.older.is_empty() { self.newest.take() } else { Some(self.older.pop_first()?.1) }
    }

    pub(crate) fn pop_last(&mut self) -> Option<T> {
        self.newest.take().or_else(|| Some(self.older.pop_last()?.1))
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.older.values().chain(&self.newest)
    }

    /// Moves the entries that `wanted` accepts to a list of their own, under the same keys.
    pub(super) fn extract(&mut self, wanted: impl Fn(&T) -> bool) -> Self {
        if self.is_empty() {
            return Self::default();
        }
        let older;
        (older, self.older) =
            mem::take(&mut self.older).into_iter().partition(|(_, entry)| wanted(entry));
        let newest = self.newest.take_if(|entry| wanted(entry));
        Self { newest, newest_key: self.newest_key, older }
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = (Key, T)> {
        self.older.into_iter().chain(self.newest.map(|entry| (self.newest_key, entry)))
    }
}

/// Things collected under a lock, to be dealt with once it is released. The first needs no
/// allocation.
pub(crate) struct Batch<T>(Option<T>, Vec<T>);

pub(crate) type Wakers = Batch<Waker>;

impl<T> Default for Batch<T> {
    #[inline]
    fn default() -> Self {
        Self(None, Vec::new())
    }
}

impl<T> Batch<T> {
    #[inline]
    pub(crate) fn extend(&mut self, items: impl IntoIterator<Item = T>) {
        for item in items {
            match self.0 {
                None => self.0 = Some(item),
                Some(_) => self.1.push(item),
            }
        }
    }

    /// Takes the item if there is just one.
    #[inline]
    pub(super) fn pop_only(&mut self) -> Option<T> {
        self.0.take_if(|_| self.1.is_empty())
    }

    #[inline]
    pub(super) fn for_each(self, f: impl FnMut(T)) {
        if let Some(first) = self.0 {
            [first].into_iter().chain(self.1).for_each(f);
        }
    }
}

impl Wakers {
    /// Wakes them all, even if one panics. The caller holds no lock.
    #[inline]
    pub(crate) fn wake(self) {
        self.for_each(|waker| ignore_panic(|| waker.wake()));
    }
}
