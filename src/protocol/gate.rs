//! The limit and the wait, as plain data.
//!
//! A task takes one permit when it is admitted and gives it back when it ends, so the permits in
//! use are the group's active tasks. A throttle's requests may take several. Whoever holds the
//! lock calls one method, and then calls [`Gate::next_due`] until it gives `None`.
//!
//! Invariants:
//!
//! 1. `active` is the number of permits granted and not released.
//! 2. No grant takes `active` past `limit`, and none overtakes a request in the line.
//! 3. A closed gate stays closed, and its line holds only queued tasks.
//! 4. While a task is queued, the limit is not 0.
//!
//! Once `next_due` has given `None`:
//!
//! 5. The first request in the line does not fit. With 4, some task is active while one is queued.
//! 6. If nothing is active, nobody is listed as waiting for that.

use super::{Count, Key, WaitList};

/// `W` is what waits for permits, and `V` is what waits for the gate to be idle.
#[repr(C)] // `active` comes first, so as to lie next to the backlog.
pub(crate) struct Gate<W, V> {
    pub(super) active: Count,
    pub(super) limit: Count,
    pub(super) closed: bool,
    pub(super) line: WaitList<InLine<W>>,
    pub(super) watchers: WaitList<V>,
}

/// A request that did not fit when it came.
pub(crate) struct InLine<W> {
    pub(super) permits: Count,
    /// It is a task that the group has accepted, so a close does not turn it away.
    pub(super) queued: bool,
    pub(super) waiter: W,
}

/// Why permits were not granted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    Full,
    Closed,
}

/// Somebody who can go on, and whom the caller must wake.
pub(crate) enum Due<W, V> {
    Admitted(W),
    Idle(V),
}

impl<W, V> Gate<W, V> {
    pub(super) fn new(limit: Count) -> Self {
        let (active, line, watchers) = Default::default();
        Self { active, limit, closed: false, line, watchers }
    }

    #[inline]
    pub(super) fn fits(&self, permits: Count) -> bool {
        permits <= self.limit.saturating_sub(self.active)
    }

    /// Grants `permits` if they fit and nobody is waiting.
    #[inline]
    pub(super) fn try_admit(&mut self, permits: Count) -> Result<(), Refusal> {
        if self.closed {
            return Err(Refusal::Closed);
        }
        if !self.line.is_empty() || !self.fits(permits) {
            return Err(Refusal::Full);
        }
        self.active += permits;
        Ok(())
    }

    /// Puts a request that `try_admit` has just found full at the end of the line. A queued task is
    /// handed back under a limit of 0, as no wait would know of it.
    pub(super) fn join_line(&mut self, request: InLine<W>) -> Result<Key, InLine<W>> {
        if request.queued && self.limit == 0 {
            return Err(request);
        }
        Ok(self.line.push(request))
    }

    /// Takes a request out of the line, if it is still there.
    pub(super) fn leave_line(&mut self, key: Key) -> Option<InLine<W>> {
        self.line.remove(key)
    }

    /// Takes back permits that were granted.
    #[inline]
    pub(super) fn release(&mut self, permits: Count) {
        self.active -= permits;
    }

    /// Changes the limit if nothing is active, and otherwise says how much is.
    pub(super) fn set_limit(&mut self, limit: Count) -> Result<(), Count> {
        if self.active > 0 {
            return Err(self.active);
        }
        self.limit = limit;
        Ok(())
    }

    /// Changes the limit whatever is active. Only a throttle does this, and it queues no tasks.
    pub(super) fn resize(&mut self, limit: Count) {
        self.limit = limit;
    }

    /// Closes the gate, and gives the requests that it turns away.
    pub(super) fn close(&mut self) -> WaitList<InLine<W>> {
        self.closed = true;
        self.line.extract(|request| !request.queued)
    }

    /// Says whether a wait may return. If not, `watcher` is listed under `key` until it may. Also
    /// gives the watcher that is left over.
    pub(super) fn wait(&mut self, key: &mut Option<Key>, watcher: V) -> (bool, Option<V>) {
        if self.active > 0 {
            return (false, self.watchers.put(key, watcher));
        }
        *key = None;
        (true, Some(watcher))
    }

    /// Admits the oldest request if it fits. Failing that, lets a wait through if nothing is active.
    #[inline]
    pub(super) fn next_due(&mut self) -> Option<Due<W, V>> {
        if self.line.first().is_some_and(|request| self.fits(request.permits)) {
            let request = self.line.pop_first()?;
            self.active += request.permits;
            return Some(Due::Admitted(request.waiter));
        }
        if self.active > 0 { None } else { self.watchers.pop_first().map(Due::Idle) }
    }
}
