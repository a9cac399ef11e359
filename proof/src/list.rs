//! A first-in, first-out list of any length and any contents.
//!
//! It knows its length, and how many of its entries are *marked*. An entry is made up when it is
//! first looked at, with any contents that agree with those two counts. This stands for `WaitList`
//! and for std's `VecDeque`, which the proof trusts to behave as lists.

use std::cell::OnceCell;

use crate::Count;
use crate::paths::{NOTHING_IS_LOST, any, forks, note, require};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Key;

pub struct List<T> {
    pub len: Count,
    pub marked: Count,
    oldest: OnceCell<T>,
    /// Entries that were put at the back.
    pub pushed: Vec<T>,
    /// Makes any entry that is marked, or any that is not.
    make: fn(bool) -> T,
    is_marked: fn(&T) -> bool,
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self::with(0.into(), 0.into(), |_| unreachable!("the list is empty"), |_| false)
    }
}

impl<T> List<T> {
    fn with(len: Count, marked: Count, make: fn(bool) -> T, is_marked: fn(&T) -> bool) -> Self {
        Self { len, marked, oldest: OnceCell::new(), pushed: Vec::new(), make, is_marked }
    }

    pub fn any(make: fn(bool) -> T, is_marked: fn(&T) -> bool) -> Self {
        let (len, marked) = (Count::any(), Count::any());
        note(marked.apply("<=", len).0.into());
        Self::with(len, marked, make, is_marked)
    }

    fn any_entry(&self) -> T {
        let marked = any();
        let is_there =
            if marked { self.marked.apply(">", 0) } else { self.marked.apply("<", self.len) };
        note(is_there.0.into());
        (self.make)(marked)
    }

    /// Counts `entry` in with "+", or out with "-".
    fn count(&mut self, operator: &str, entry: T) -> T {
        self.len = self.len.apply(operator, 1);
        self.marked = self.marked.apply(operator, usize::from((self.is_marked)(&entry)));
        entry
    }

    /// After a change that may have been at the front.
    fn forget_oldest(&mut self) {
        std::mem::forget(self.oldest.take());
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn capacity(&self) -> Count {
        Count::any()
    }

    pub fn first(&self) -> Option<&T> {
        (!self.is_empty()).then(|| self.oldest.get_or_init(|| self.any_entry()))
    }

    pub fn pop_first(&mut self) -> Option<T> {
        self.first()?;
        self.oldest.take().map(|entry| self.count("-", entry))
    }

    pub fn pop_front(&mut self) -> Option<T> {
        self.pop_first()
    }

    pub fn push(&mut self, entry: T) -> Key {
        let entry = self.count("+", entry);
        self.pushed.push(entry);
        Key
    }

    pub fn push_back(&mut self, entry: T) {
        self.push(entry);
    }

    /// The key or the index may or may not be that of an entry.
    pub fn remove(&mut self, _at: impl Sized) -> Option<T> {
        let entry = any().then(|| self.any_entry())?;
        self.forget_oldest();
        Some(self.count("-", entry))
    }

    pub fn put(&mut self, key: &mut Option<Key>, entry: T) -> Option<T> {
        let replaced = key.and_then(|key| self.remove(key));
        *key = Some(self.push(entry));
        replaced
    }

    pub fn extract(&mut self, wanted: impl Fn(&T) -> bool) -> Self {
        let mut taken = Self::with(0.into(), 0.into(), self.make, self.is_marked);
        for (marked, count) in [(false, self.len.apply("-", self.marked)), (true, self.marked)] {
            let (entry, before) = (std::mem::ManuallyDrop::new((self.make)(marked)), forks());
            if wanted(&entry) {
                (self.len, taken.len) = (self.len.apply("-", count), taken.len.apply("+", count));
                if marked {
                    (self.marked, taken.marked) = (0.into(), count);
                }
            }
            assert_eq!(forks(), before, "one entry must stand for all that are marked alike");
        }
        self.forget_oldest();
        taken
    }
}

impl<T> Drop for List<T> {
    fn drop(&mut self) {
        require(NOTHING_IS_LOST, self.len.apply("=", 0).0.into());
    }
}
