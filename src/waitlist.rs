//! Who waits, and waking them once the lock is released.

use std::collections::BTreeMap;
use std::task::Waker;

use crate::unwind::contain;

/// An entry's place in its list. No key is used twice.
pub(crate) type Key = u64;

/// Entries in arrival order, any of which can leave. Its memory follows its length.
pub(crate) struct WaitList<T> {
    pub(crate) entries: BTreeMap<Key, T>,
    next: Key,
}

impl<T> Default for WaitList<T> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), next: 0 }
    }
}

impl<T> WaitList<T> {
    /// A key that sorts after every earlier one.
    pub(crate) fn new_key(&mut self) -> Key {
        self.next += 1;
        self.next
    }

    /// Stores `entry` at `key`, or at the back if there is no key yet. The caller drops the entry
    /// that this replaces after unlocking.
    #[must_use]
    pub(crate) fn put(&mut self, key: &mut Option<Key>, entry: T) -> Option<T> {
        let key = *key.get_or_insert_with(|| self.new_key());
        self.entries.insert(key, entry)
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
            [first].into_iter().chain(self.1).for_each(|waker| contain(|| waker.wake()));
        }
    }
}
