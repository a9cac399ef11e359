//! The values of a `map`, which arrive in any order and are returned in the order of the items.
//!
//! Each value normally goes straight to its index in a vector. But a filter may leave out most
//! items, and a slot for each would make memory grow with the input. So that vector stops growing
//! once an item has no value, and the values beyond its end are listed and sorted instead.

pub(crate) struct Values<T> {
    dense: Vec<Option<T>>,
    /// The values beyond the end of `dense`. It is `None` until an item has no value.
    sparse: Option<Vec<(usize, T)>>,
}

impl<T> Default for Values<T> {
    fn default() -> Self {
        Self { dense: Vec::new(), sparse: None }
    }
}

impl<T> Values<T> {
    /// Takes the value of the item at `index`, or `None` if that item is left out.
    #[inline]
    pub(crate) fn insert(&mut self, index: usize, value: Option<T>) {
        let Some(value) = value else {
            self.sparse.get_or_insert_default();
            return;
        };
        if self.dense.len() <= index {
            if let Some(sparse) = &mut self.sparse {
                return sparse.push((index, value));
            }
            self.dense.resize_with(index + 1, || None);
        }
        self.dense[index] = Some(value);
    }

    pub(crate) fn into_vec(self) -> Vec<T> {
        #[allow(clippy::filter_map_identity, reason = "unlike `flatten`, it reuses the allocation")]
        let mut values: Vec<T> = self.dense.into_iter().filter_map(|value| value).collect();
        let mut sparse = self.sparse.unwrap_or_default();
        sparse.sort_by_key(|(index, _)| *index);
        values.extend(sparse.into_iter().map(|(_, value)| value));
        values
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    /// No vector could have a slot for each of these indices.
    ///
    /// Checks: MAP-1, MAP-2.
    #[test]
    fn items_that_are_left_out_take_no_memory() {
        let (mut values, far) = (Values::default(), usize::MAX - 2);
        values.insert(2, Some('b'));
        values.insert(1, None);
        values.insert(far + 1, Some('d'));
        values.insert(0, Some('a'));
        values.insert(far, Some('c'));
        assert_eq!(values.into_vec(), ['a', 'b', 'c', 'd']);
    }
}
