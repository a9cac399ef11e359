//! What services and supervisors need to know of the async runtime. Without the feature `tokio`
//! there is none, and every thread may block.

use std::pin::pin;
use std::task::{self, Poll, Waker};

pub(crate) use self::imp::{Runtime, assert_not_async, may_block, unconstrained};
#[cfg(feature = "tokio")]
use crate::seam::unwind;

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
}

/// Runs `future`, and returns its panic if it has one.
#[cfg(feature = "tokio")]
pub(crate) async fn catch_unwind<F: Future>(future: F) -> Result<F::Output, unwind::Payload> {
    let mut future = pin!(future);
    let poll = |cx: &mut task::Context<'_>| match unwind::catch(|| future.as_mut().poll(cx)) {
        Ok(polled) => polled.map(Ok),
        Err(payload) => Poll::Ready(Err(payload)),
    };
    std::future::poll_fn(poll).await
}

#[cfg(feature = "tokio")]
mod imp {
    use tokio::runtime::{EnterGuard, Handle, RuntimeFlavor};
    pub(crate) use tokio::task::unconstrained;

    use crate::seam::unwind;

    /// The runtime that was current somewhere, if one was.
    pub(crate) struct Runtime(Option<Handle>);

    impl Runtime {
        pub(crate) fn current() -> Self {
            Self(Handle::try_current().ok())
        }

        /// The runtime for a new task: the current one, or else this one. Panics if neither exists.
        #[track_caller]
        pub(crate) fn or_current(&self) -> Self {
            let handle = Self::current().0.or_else(|| self.0.clone());
            // A model gives each async task a thread instead.
            assert!(
                handle.is_some() || cfg!(loom),
                "errgroup: async work needs a tokio runtime, and none is current here or was \
                 current when the service was started or the worker was added"
            );
            Self(handle)
        }

        pub(crate) fn enter(&self) -> Option<EnterGuard<'_>> {
            self.0.as_ref().map(Handle::enter)
        }
    }

    /// Whether it is certain that no async task needs this thread.
    pub(crate) fn may_block() -> bool {
        Runtime::current().0.is_none_or(|runtime| {
            runtime.runtime_flavor() == RuntimeFlavor::MultiThread
                && tokio::task::try_id().is_none()
        })
    }

    /// Panics in async code, but not in `spawn_blocking` or `block_in_place`.
    pub(crate) fn assert_not_async() {
        // Tokio tells those apart only by panicking in `block_on`.
        let probe = || Runtime::current().0.inspect(|runtime| runtime.block_on(async {}));
        assert!(
            unwind::catch(probe).is_ok(),
            "errgroup: deadlock: a blocking call would stop the thread that its async tasks \
             need; in async code, call `close_async`, `close_until_async` or `run_async`"
        );
    }
}

#[cfg(not(feature = "tokio"))]
mod imp {
    pub(crate) use std::convert::identity as unconstrained;

    pub(crate) struct Runtime;

    impl Runtime {
        pub(crate) fn current() -> Self {
            Self
        }
    }

    pub(crate) fn may_block() -> bool {
        true
    }

    pub(crate) fn assert_not_async() {}
}
