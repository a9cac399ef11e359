//! Values from many tasks, delivered to one function.

use std::cell::RefCell;
use std::{fmt, panic};

use crate::protocol::unwind;
use crate::sync::{self, Mutex};

sync::local! {
    /// The address and size of each gatherer whose function this thread is running.
    static ENTERED: RefCell<Vec<(usize, usize)>> = const { RefCell::new(Vec::new()) };
}

/// Passes the values that tasks [report](Self::report) to one function, a call at a time.
///
/// Prefer [`map`](crate::map()) or [`stream`](crate::stream()) when each item gives one value. Use this
/// when tasks give any number of values.
///
/// A task may report any number of values. Each is delivered before `report` returns, so values
/// reported before an error are kept. The function gets the gatherer's state with each value, and
/// both the function and the state may borrow.
///
/// The tasks of a [`scope`](crate::scope()) borrow the gatherer:
///
/// ```
/// use errgroup::{Context, Gatherer, scope};
///
/// let numbers = Gatherer::new(Vec::new(), Vec::push);
/// let result = scope(&Context::background(), |s| {
///     s.go(|_| "1 2 x 4".split(' ').try_for_each(|word| word.parse().map(|n: u8| numbers.report(n))));
///     Ok(())
/// });
/// assert!(result.is_err());
/// assert_eq!(numbers.into_inner(), [1, 2]);
/// ```
///
/// The tasks of a [`Group`](crate::Group) share it through an `Arc`, and have dropped their clones
/// by the time that the wait returns:
///
/// ```
/// use errgroup::{Gatherer, Group};
/// use std::sync::Arc;
///
/// let (group, sum) = (Group::<String>::new(), Arc::new(Gatherer::new(0, |sum, n| *sum += n)));
/// for n in 1..=4 {
///     let sum = sum.clone();
///     group.go(move || Ok(sum.report(n)));
/// }
/// group.wait()?;
/// assert_eq!(Arc::into_inner(sum).unwrap().into_inner(), 10);
/// # Ok::<(), String>(())
/// ```
pub struct Gatherer<S, F> {
    /// The lock makes the calls one at a time, and guards nothing else.
    inner: Mutex<(S, F)>,
}

impl<S, F> Gatherer<S, F> {
    /// A gatherer that calls `gather` with `state` and each value.
    ///
    /// ```
    /// let mut longest = 0;
    /// let words = errgroup::Gatherer::new((), |(), word: &str| longest = word.len().max(longest));
    /// words.report("three");
    /// assert_eq!(longest, 5);
    /// ```
    #[must_use]
    pub fn new<T>(state: S, gather: F) -> Self
    where
        F: FnMut(&mut S, T),
    {
        Self { inner: Mutex::new((state, gather)) }
    }

    /// Calls the function with `value` on this thread, once no other call is running.
    ///
    /// A slow function therefore slows down the tasks that report.
    ///
    /// # Panics
    ///
    /// If the function does. The gatherer remains usable, with the state as the function left it.
    /// Also if the function reports to its own gatherer, which would otherwise deadlock.
    ///
    /// # Examples
    ///
    /// ```
    /// let text = errgroup::Gatherer::new(String::new(), String::push);
    /// text.report('o');
    /// text.report('k');
    /// assert_eq!(text.into_inner(), "ok");
    /// ```
    #[track_caller]
    pub fn report<T>(&self, value: T)
    where
        F: FnMut(&mut S, T),
    {
        // The size tells this gatherer from one that is part of its state.
        let id = (std::ptr::from_ref(self).addr(), size_of::<Self>());
        // `try_with` fails only while the thread exits.
        assert!(
            ENTERED.try_with(|entered| entered.borrow().contains(&id)).ok() != Some(true),
            "errgroup: deadlock: a gatherer's function cannot report to its own gatherer; \
             update the state directly instead"
        );
        let _ = ENTERED.try_with(|entered| entered.borrow_mut().push(id));
        let mut inner = self.inner.lock();
        let (state, gather) = &mut *inner;
        let called = unwind::catch(|| gather(state, value));
        drop(inner);
        let _ = ENTERED.try_with(|entered| entered.borrow_mut().pop());
        called.unwrap_or_else(|payload| panic::resume_unwind(payload));
    }

    /// Returns the state, as the function left it after the last value.
    ///
    /// ```
    /// let count = errgroup::Gatherer::new(0, |count, ()| *count += 1);
    /// count.report(());
    /// assert_eq!(count.into_inner(), 1);
    /// ```
    #[must_use]
    pub fn into_inner(self) -> S {
        self.inner.into_inner().0
    }
}

impl<S, F> fmt::Debug for Gatherer<S, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gatherer").finish_non_exhaustive()
    }
}
