//! Cooperative scheduling: yielding to tokio from futures that are ready at once.
//!
//! A loop over such a future never returns to the scheduler, so it would keep the other tasks of
//! its thread from running. Tokio gives each poll of a task a budget of operations for that reason,
//! and the futures of this crate spend it too. Without the feature `tokio` there is no budget.

use std::task::{self, Poll};

use crate::Layers;
use crate::executor::Hooks;

/// One future's use of tokio's budget.
///
/// It yields at most once, and wakes its own waker when it does. So it also makes progress under a
/// blocking executor inside a tokio task, where nothing would refill the budget.
#[derive(Debug, Default)]
pub(crate) struct Budget {
    yielded: bool,
}

impl Budget {
    /// Spends one unit of the current task's budget. It is pending if there is none left.
    #[inline]
    pub(crate) fn poll_spend(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        if std::mem::take(&mut self.yielded) || Layers::try_spend() {
            return Poll::Ready(());
        }
        self.yielded = true;
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// As `poll_spend`, for `async` code.
    pub(crate) fn spend() -> impl Future<Output = ()> {
        let mut budget = Self::default();
        std::future::poll_fn(move |cx| budget.poll_spend(cx))
    }
}
