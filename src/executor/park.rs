//! The one place where a thread sleeps.
//!
//! No wake-up is lost, because `unpark` leaves a token under the lock that `park` checks under the
//! same lock before it waits.

use std::sync::Arc;
use std::task::Wake;
use std::time::Instant;

use crate::sync::Monitor;

/// Puts one thread to sleep until another wakes it.
#[derive(Default)]
pub(crate) struct Parker {
    state: Monitor<State>,
}

#[derive(Default)]
struct State {
    token: bool,
    asleep: bool,
}

impl Parker {
    /// Returns once there is a token, at the deadline, or for no reason. Uses up the token.
    pub(crate) fn park(&self, deadline: Option<Instant>) {
        let mut state = self.state.lock();
        if !state.token {
            state.asleep = true;
            state = self.state.wait(state, deadline);
        }
        *state = State::default();
    }

    pub(crate) fn unpark(&self) {
        let mut state = self.state.lock();
        state.token = true;
        let asleep = std::mem::take(&mut state.asleep);
        drop(state);
        if asleep {
            self.state.notify();
        }
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.unpark();
    }
}
