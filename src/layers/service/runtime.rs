//! What services and supervisors need to know of the async runtime. Without the feature `tokio`
//! there is none, and every thread may block.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{self, Poll, Wake, Waker};

#[cfg(not(feature = "tokio"))]
pub(crate) use self::absent::*;
#[cfg(feature = "tokio")]
pub(crate) use super::on_tokio::*;
use crate::Layers;
use crate::context::{Context, ContextError, Done};
use crate::executor::Hooks;

/// How a procedure that is written once, as an `async fn`, waits.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    /// It blocks its thread, and so is never pending.
    Blocking,
    #[cfg(feature = "tokio")]
    Async,
}

impl Mode {
    /// Runs a procedure that was given `Mode::Blocking`.
    pub(crate) fn block<F: Future>(procedure: F) -> F::Output {
        match pin!(procedure).poll(&mut task::Context::from_waker(Waker::noop())) {
            Poll::Ready(output) => output,
            Poll::Pending => unreachable!("a blocking procedure is never pending"),
        }
    }

    /// The output of `event`, unless `bound` is done first.
    pub(super) async fn wait<F: Future>(
        self,
        bound: &Context,
        event: F,
    ) -> Result<F::Output, ContextError> {
        match self {
            Self::Blocking => bound.block_on(event),
            #[cfg(feature = "tokio")]
            Self::Async => bound.run(event).await,
        }
    }
}

/// What the calling thread is to the async runtime.
#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(not(feature = "tokio"), allow(dead_code))]
pub(crate) enum Place {
    /// No async task needs it, as far as tokio can tell.
    Free,
    /// It is not in async code, but may have tasks to poll or to drop later.
    Beside,
    /// It is in async code, and other tasks may need it.
    Async,
}

#[track_caller]
pub(crate) fn deadlock() -> ! {
    panic!(
        "errgroup: deadlock: a blocking call would stop the thread that its async tasks need; in \
         async code, call `close_async`, `close_until_async` or `run_async`"
    )
}

/// Calls `f` on the thread that ends `ctx`, or at once if it is done. Dropping the result stops that.
///
/// Panics if `ctx` has a deadline and the timer has no thread.
pub(crate) fn when_done(ctx: &Context, f: impl Fn() + Send + Sync + 'static) -> Done {
    struct Call<F>(F);
    impl<F: Fn()> Wake for Call<F> {
        fn wake(self: Arc<Self>) {
            self.0();
        }
    }
    let (mut done, waker) = (ctx.done(), Waker::from(Arc::new(Call(f))));
    let mut cx = task::Context::from_waker(&waker);
    // A wake-up must mean that the context is done, and never that a task's budget has run out.
    if Layers::unconstrained(|| Pin::new(&mut done).poll(&mut cx)).is_ready() {
        waker.wake();
    }
    done
}

#[cfg(not(feature = "tokio"))]
mod absent {
    pub(crate) struct Host;

    impl Host {
        pub(crate) fn current() -> Self {
            Self
        }

        pub(crate) fn may_stall(&self) -> bool {
            false
        }

        pub(crate) fn hold_paused_clock(&self) -> Option<()> {
            None
        }
    }

    impl super::Place {
        pub(crate) fn here() -> Self {
            Self::Free
        }
    }

    pub(crate) async fn yield_to_shutdown() {}
}
