//! A reorder buffer: entries arrive in any order, and leave in the order of their indices.

use std::collections::VecDeque;

pub(crate) struct Reorder<T> {
    /// The entry with index `popped` is at the front. `None` has not arrived yet.
    slots: VecDeque<Option<T>>,
    /// How many slots at the front are filled.
    ready: usize,
    /// Indices wrap around, as an endless input can outlast a 32-bit `usize`.
    popped: usize,
}

impl<T> Default for Reorder<T> {
    fn default() -> Self {
        Self { slots: VecDeque::new(), ready: 0, popped: 0 }
    }
}

impl<T> Reorder<T> {
    /// Adds the entry for `index`. Indices count from 0, and each is inserted once.
    #[inline]
    pub(crate) fn insert(&mut self, index: usize, entry: T) {
        let offset = index.wrapping_sub(self.popped);
        // The usual case: the entry comes right after all the others, and none is missing.
        if offset == self.slots.len() && offset == self.ready {
            self.slots.push_back(Some(entry));
            self.ready += 1;
            return;
        }
        if let Some(slot) = self.slots.get_mut(offset) {
            *slot = Some(entry);
        } else {
            self.slots.resize_with(offset, || None);
            self.slots.push_back(Some(entry));
        }
        while self.slots.get(self.ready).is_some_and(Option::is_some) {
            self.ready += 1;
        }
    }

    /// Adds an entry behind the others, for a buffer that keeps the order of arrival.
    pub(crate) fn push(&mut self, entry: T) {
        self.insert(self.popped.wrapping_add(self.slots.len()), entry);
    }

    /// How many entries `pop` can return now.
    pub(crate) fn ready(&self) -> usize {
        self.ready
    }

    /// The index of the entry that `pop` returns next.
    pub(crate) fn next_index(&self) -> usize {
        self.popped
    }

    /// Removes the next entry in order, if it has arrived.
    pub(crate) fn pop(&mut self) -> Option<T> {
        self.ready = self.ready.checked_sub(1)?;
        self.popped = self.popped.wrapping_add(1);
        self.slots.pop_front().flatten()
    }

    /// Removes the entries that are next in order and have arrived, but at most `most`.
    pub(crate) fn pop_many(&mut self, most: usize) -> impl Iterator<Item = T> {
        let count = self.ready.min(most);
        self.ready -= count;
        self.popped = self.popped.wrapping_add(count);
        self.slots.drain(..count).map(|slot| slot.expect("it was counted as ready"))
    }
}

/// The entries that are left, in order, without the gaps.
impl<T> IntoIterator for Reorder<T> {
    type Item = T;
    type IntoIter = std::iter::Flatten<std::collections::vec_deque::IntoIter<Option<T>>>;

    fn into_iter(self) -> Self::IntoIter {
        self.slots.into_iter().flatten()
    }
}
