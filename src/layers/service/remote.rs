//! Reaching a future from outside: to abort it, or to learn whether anything still polls it.
//!
//! Tokio cannot say whether some thread drives a current-thread runtime, or whether the caller is
//! the thread of a `LocalSet`. So a blocking wait finds out by waking the futures that it waits for.

use std::mem;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use crate::context::{Context, ContextError};
use crate::executor;
use crate::protocol::task::Origin;
use crate::protocol::unwind;
use crate::sync::Mutex;

/// How long a blocking wait lasts before it wakes its futures, and how long they have to answer.
const TICK: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Remote {
    signal: Arc<Mutex<Signal>>,
    /// Whatever the caller holds up, it is not certain that some thread will poll the future.
    pub(super) may_stall: bool,
}

#[derive(Default)]
struct Signal {
    waker: Option<Waker>,
    aborted: bool,
    pulse: Pulse,
}

#[derive(Default, PartialEq)]
#[cfg_attr(not(feature = "tokio"), allow(dead_code))]
enum Pulse {
    #[default]
    Idle,
    /// It has been woken, to see whether it is polled.
    Asked,
    /// Only a future that may stall is seen in this state.
    Polling,
    Ended,
}

#[cfg(feature = "tokio")]
impl Remote {
    pub(crate) fn new(may_stall: bool) -> Self {
        Self { signal: Arc::default(), may_stall }
    }

    /// Calls `poll`, which polls the future, and also says whether that had been aborted before.
    pub(crate) fn poll<T>(&self, waker: &Waker, poll: impl FnOnce() -> T) -> (T, bool) {
        let mut waker = Some(waker.clone());
        let mut signal = self.signal.lock();
        mem::swap(&mut signal.waker, &mut waker);
        signal.pulse = if self.may_stall { Pulse::Polling } else { Pulse::Idle };
        let aborted = signal.aborted;
        drop((signal, waker));
        let output = poll();
        if self.may_stall {
            self.signal.lock().pulse = Pulse::Idle;
        }
        (output, aborted)
    }

    /// Polls a future that nothing aborts.
    pub(crate) fn watch(
        self,
        mut future: std::pin::Pin<Box<dyn Future<Output = ()> + Send>>,
    ) -> impl Future<Output = ()> {
        struct EndOnDrop(Remote);
        impl Drop for EndOnDrop {
            fn drop(&mut self) {
                self.0.end();
            }
        }
        let guard = EndOnDrop(self);
        std::future::poll_fn(move |cx| guard.0.poll(cx.waker(), || future.as_mut().poll(cx)).0)
    }

    /// The future is gone.
    pub(crate) fn end(&self) {
        let ended = Signal { pulse: Pulse::Ended, ..Signal::default() };
        let _replaced = mem::replace(&mut *self.signal.lock(), ended);
    }
}

impl Remote {
    pub(super) fn abort(&self) {
        self.wake(|signal| signal.aborted = true);
    }

    /// Wakes the future, and says whether it has been polled since the last call. Gives `None` if
    /// it has ended.
    fn answers(&self) -> Option<bool> {
        self.wake(|signal| match signal.pulse {
            Pulse::Ended => None,
            Pulse::Polling => Some(true),
            _ => Some(mem::replace(&mut signal.pulse, Pulse::Asked) == Pulse::Idle),
        })
    }

    fn wake<T>(&self, change: impl FnOnce(&mut Signal) -> T) -> T {
        let mut signal = self.signal.lock();
        let (output, waker) = (change(&mut signal), signal.waker.take());
        drop(signal);
        unwind::ignore_panic(|| waker.into_iter().for_each(Waker::wake));
        output
    }
}

/// Blocks on `event` until `bound` is done. Gives `None`, and says why on stderr, if nothing polls
/// any of the `futures` that the event waits for.
pub(crate) fn block_unless_stalled<F: Future + Unpin>(
    bound: &Context,
    event: &mut F,
    futures: impl Fn() -> Vec<(Origin, Remote)>,
) -> Option<Result<F::Output, ContextError>> {
    loop {
        let tick = Context::background().with_timeout(TICK).merge(bound);
        match tick.block_on(&mut *event).map_err(|_| bound.check()) {
            Ok(output) => return Some(Ok(output)),
            Err(Err(error)) => return Some(Err(error)),
            Err(Ok(())) => {}
        }
        let ask = |(origin, remote): (_, Remote)| Some((origin, remote.answers()?));
        let answers = Vec::from_iter(futures().into_iter().filter_map(ask));
        if let Some((origin, _)) = answers.first().filter(|_| answers.iter().all(|one| !one.1)) {
            executor::report(format_args!(
                "a blocking call may need {origin}, which nothing is polling; if this thread has to \
                 drive its runtime or its `LocalSet`, await `close_async` or `run_async` there"
            ));
            return None;
        }
    }
}
