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
pub(crate) struct Remote(Arc<Mutex<Signal>>);

#[derive(Default)]
struct Signal {
    waker: Option<Waker>,
    aborted: bool,
    /// It is not certain that some thread will poll the future.
    may_stall: bool,
    pulse: Pulse,
}

#[derive(Default, PartialEq)]
#[cfg_attr(not(feature = "tokio"), allow(dead_code))]
enum Pulse {
    #[default]
    Idle,
    /// It has been woken, to see whether it is polled.
    Asked,
    Polling,
}

#[cfg(feature = "tokio")]
impl Remote {
    pub(crate) fn new(may_stall: bool) -> Self {
        Self(Arc::new(Mutex::new(Signal { may_stall, ..Signal::default() })))
    }

    /// Calls `poll`, which polls the future, and also says whether that had been aborted before.
    pub(crate) fn poll<T>(&self, waker: &Waker, poll: impl FnOnce() -> T) -> (T, bool) {
        let mut waker = Some(waker.clone());
        let mut signal = self.0.lock();
        mem::swap(&mut signal.waker, &mut waker);
        signal.pulse = Pulse::Polling;
        let (aborted, may_stall) = (signal.aborted, signal.may_stall);
        drop((signal, waker));
        let output = poll();
        if may_stall {
            self.0.lock().pulse = Pulse::Idle;
        }
        (output, aborted)
    }

    /// Polls a future that nothing aborts.
    pub(crate) async fn watch(self, future: impl Future<Output = ()>) {
        let mut future = std::pin::pin!(future);
        std::future::poll_fn(|cx| self.poll(cx.waker(), || future.as_mut().poll(cx)).0).await;
        self.end();
    }

    /// The future is gone.
    pub(crate) fn end(&self) {
        let _replaced = mem::take(&mut *self.0.lock());
    }
}

impl Remote {
    pub(super) fn abort(&self) {
        self.wake(|signal| signal.aborted = true);
    }

    /// Wakes the future, and says whether it has been polled since the last call. Gives `None` if
    /// there is no need to ask.
    fn answers(&self) -> Option<bool> {
        let ask = |signal: &mut Signal| {
            signal.pulse == Pulse::Polling
                || mem::replace(&mut signal.pulse, Pulse::Asked) == Pulse::Idle
        };
        let may_stall = self.0.lock().may_stall;
        may_stall.then(|| self.wake(ask))
    }

    fn wake<T>(&self, change: impl FnOnce(&mut Signal) -> T) -> T {
        let mut signal = self.0.lock();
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
                "a blocking call needs {origin}, which nothing is polling; if this thread has to \
                 drive its runtime or its `LocalSet`, await `close_async` or `run_async` there"
            ));
            return None;
        }
    }
}
