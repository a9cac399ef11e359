//! Applies each operation to real contexts and to the model, and compares all that can be seen.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{self, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use errgroup::{After, Canceller, Context, ContextError, Done};

use super::super::{eventually, pick};
use super::model::{Id, Model, Why};
use super::{Cancel, Child, Op};

/// The background's first child. It is cancelled at the end, and not before.
const ROOT: Id = 1;

/// Runs `ops` on a new tree, and panics where that departs from the model.
pub fn run(ops: &[Op]) {
    let mut run = Run::new();
    let root = run.cancellers.pop().expect("made by `new`").1;
    for (number, &op) in ops.iter().enumerate() {
        run.step(number, op);
        run.compare_watchers();
    }
    run.observe_all();
    run.model.cancel(ROOT, Why::Canceled);
    root.cancel();
    run.compare_watchers();
    run.observe_all();
    while !run.afters.is_empty() {
        run.step(0, Op::Stop(0));
    }

    let Run { values, watchers, model, contexts, cancellers, dones, .. } = run;
    drop((root, contexts, cancellers, dones));
    assert_eq!(Arc::strong_count(&values), 1, "a value or a cause outlives the tree");
    for watcher in watchers {
        eventually("a callback or waker is freed", || Arc::strong_count(&watcher.calls) == 1);
        assert_eq!(watcher.calls.0.load(SeqCst), watcher.calls_due(&model));
    }
}

struct Run {
    model: Model,
    start: Instant,
    contexts: Vec<(Id, Context)>,
    cancellers: Vec<(Id, Canceller)>,
    /// These two hold indices of `watchers`.
    afters: Vec<(usize, After)>,
    dones: Vec<(usize, Done)>,
    watchers: Vec<Watcher>,
    /// Has one more clone for each value and cause that exists.
    values: Arc<()>,
}

/// A callback, or a waker.
struct Watcher {
    context: Id,
    is_callback: bool,
    /// Stopped, replaced or dropped while its context was live, or never registered.
    withdrawn: bool,
    calls: Arc<Calls>,
}

#[derive(Default)]
struct Calls(AtomicUsize);

impl Wake for Calls {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl Watcher {
    fn calls_due(&self, model: &Model) -> usize {
        usize::from(!self.withdrawn && model.0[self.context].why.is_some())
    }
}

/// A value, or a cause.
struct Value<const TYPE: usize> {
    number: usize,
    _counted: Arc<()>,
}

impl std::fmt::Display for Value<0> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "cause {}", self.number)
    }
}

/// The place in `items` that `index` picks, counting from the newest.
fn place<T>(items: &[T], index: u8) -> Option<usize> {
    pick((0..items.len()).rev(), index)
}

fn take<T>(items: &mut Vec<T>, index: u8) -> Option<T> {
    place(items, index).map(|place| items.remove(place))
}

fn kind(why: Why) -> ContextError {
    match why {
        Why::Expired => ContextError::DeadlineExceeded,
        Why::Canceled | Why::Cause(_) => ContextError::Canceled,
    }
}

impl Run {
    fn new() -> Self {
        let (cancellers, afters, dones, watchers, values) = Default::default();
        let (model, start) = (Model::new(), Instant::now());
        let contexts = vec![(0, Context::background())];
        let mut run = Self { model, start, contexts, cancellers, afters, dones, watchers, values };
        run.derive(0, Child::WithCancel);
        run
    }

    fn context(&self, index: u8) -> (Id, Context) {
        self.contexts[place(&self.contexts, index).expect("the background stays")].clone()
    }

    fn time(&self, number: i8) -> Instant {
        let offset = Duration::from_micros(number.unsigned_abs().into());
        let day = Duration::from_secs(86_400);
        if number < 0 { self.start - offset } else { self.start + day + offset }
    }

    fn value<const TYPE: usize>(&self, number: usize) -> Value<TYPE> {
        Value { number, _counted: self.values.clone() }
    }

    fn is_live(&self, id: Id) -> bool {
        self.model.0[id].why.is_none()
    }

    fn step(&mut self, number: usize, op: Op) -> Option<()> {
        match op {
            Op::Derive(index, child) => self.derive(index, child),
            Op::Cancel(index, how) => {
                let (id, canceller) = self.cancellers[place(&self.cancellers, index)?].clone();
                let why = if how == Cancel::WithCause { Why::Cause(number) } else { Why::Canceled };
                self.model.cancel(id, why);
                match how {
                    Cancel::Plain => canceller.cancel(),
                    Cancel::WithCause => canceller.cancel_with(self.value::<0>(number)),
                    Cancel::ByGuard => drop(canceller.on_drop()),
                }
            }
            Op::Observe(index) => self.observe(&self.context(index)),
            Op::DropContext(index) => {
                let place = place(&self.contexts[1..], index)?;
                self.contexts.remove(place + 1);
            }
            Op::DropCanceller(index) => drop(take(&mut self.cancellers, index)?),
            Op::After(index) => {
                let (context, ctx) = self.context(index);
                let calls = Arc::<Calls>::default();
                let callback = calls.clone();
                self.afters.push((self.watchers.len(), ctx.after(move || callback.wake())));
                self.watchers.push(Watcher { context, is_callback: true, withdrawn: false, calls });
            }
            Op::Stop(index) => {
                let (watcher, after) = take(&mut self.afters, index)?;
                assert_eq!(after.stop(), self.withdraw(watcher), "stop");
            }
            Op::DropAfter(index) => {
                let place = place(&self.afters, index)?;
                let id = self.watchers[self.afters[place].0].context;
                // Any other would rightly be kept for a day.
                if self.model.0[id].deadline.is_none() || self.model.descends(id, ROOT) {
                    self.afters.remove(place);
                }
            }
            Op::Watch(index) => {
                let (id, ctx) = self.context(index);
                self.poll(id, ctx.done());
            }
            Op::Poll(index) => {
                let (watcher, done) = take(&mut self.dones, index)?;
                self.withdraw(watcher);
                self.poll(self.watchers[watcher].context, done);
            }
            Op::DropDone(index) => {
                let (watcher, _done) = take(&mut self.dones, index)?;
                self.withdraw(watcher);
            }
        }
        Some(())
    }

    fn derive(&mut self, index: u8, child: Child) {
        let (parent, ctx) = self.context(index);
        let id = self.model.derive(parent, child);
        let derived = match child {
            Child::WithCancel => {
                let (derived, canceller) = ctx.with_cancel();
                self.cancellers.push((id, canceller));
                derived
            }
            Child::WithDeadline(time) => ctx.with_deadline(self.time(time)),
            Child::WithEndlessTimeout => ctx.with_timeout(Duration::MAX),
            Child::WithValue(kind) => match usize::from(kind) % super::TYPES {
                0 => ctx.with_value(self.value::<0>(id)),
                1 => ctx.with_value(self.value::<1>(id)),
                _ => ctx.with_value(self.value::<2>(id)),
            },
            Child::WithoutCancel => ctx.without_cancel(),
        };
        self.contexts.push((id, derived));
    }

    /// Says whether that came in time.
    fn withdraw(&mut self, watcher: usize) -> bool {
        let in_time = self.is_live(self.watchers[watcher].context);
        self.watchers[watcher].withdrawn |= in_time;
        in_time
    }

    fn poll(&mut self, context: Id, mut done: Done) {
        let calls = Arc::<Calls>::default();
        let waker = Waker::from(calls.clone());
        let seen = Pin::new(&mut done).poll(&mut task::Context::from_waker(&waker));
        assert_eq!(seen, self.model.0[context].why.map(kind).map_or(Poll::Pending, Poll::Ready));
        self.dones.push((self.watchers.len(), done));
        let withdrawn = seen.is_ready();
        self.watchers.push(Watcher { context, is_callback: false, withdrawn, calls });
    }

    /// A waker is woken before the cancel returns, and a callback runs soon after.
    fn compare_watchers(&self) {
        for (number, watcher) in self.watchers.iter().enumerate() {
            let (calls, due) = (&watcher.calls, watcher.calls_due(&self.model));
            if watcher.is_callback {
                eventually("a callback runs", || calls.0.load(SeqCst) >= due);
            }
            assert_eq!(calls.0.load(SeqCst), due, "calls of watcher {number}");
            assert!(!watcher.withdrawn || Arc::strong_count(calls) == 1, "{number} is not freed");
        }
    }

    fn observe_all(&self) {
        self.contexts.iter().rev().for_each(|context| self.observe(context));
    }

    fn observe(&self, (id, ctx): &(Id, Context)) {
        let node = self.model.0[*id];
        // Each observer in turn is the first to look.
        let observers: [&dyn Fn(); 5] = [
            &|| assert_eq!(ctx.is_done(), node.why.is_some(), "is_done of {id}"),
            &|| assert_eq!(ctx.check().err(), node.why.map(kind), "check of {id}"),
            &|| assert_eq!(why(ctx), node.why, "the cause of {id}"),
            &|| assert_eq!(ctx.block_on(async {}).err(), node.why.map(kind), "block_on of {id}"),
            &|| assert_eq!(ctx.sleep(Duration::ZERO).err(), node.why.map(kind), "sleep of {id}"),
        ];
        observers.iter().cycle().skip(id % 5).take(5).for_each(|observer| observer());
        if let Some(why) = node.why {
            assert_eq!(ctx.wait(), kind(why), "wait of {id}");
        }
        assert_eq!(ctx.deadline(), node.deadline.map(|time| self.time(time)), "deadline of {id}");
        let values = [
            ctx.value::<Value<0>>().map(|value| value.number),
            ctx.value::<Value<1>>().map(|value| value.number),
            ctx.value::<Value<2>>().map(|value| value.number),
        ];
        assert_eq!(values, node.values, "the values of {id}");
    }
}

/// Reads a context's cause, whose message and error must agree.
fn why(ctx: &Context) -> Option<Why> {
    let cause = ctx.cause()?;
    let plain = cause.inspect(|error: &ContextError| *error);
    let (why, message) = match (plain, cause.inspect(|value: &Value<0>| value.number)) {
        (Some(ContextError::Canceled), None) => (Why::Canceled, "context canceled".into()),
        (Some(_), None) => (Why::Expired, "context deadline exceeded".into()),
        (None, Some(number)) => (Why::Cause(number), format!("cause {number}")),
        other => panic!("{cause:?} inspects as {other:?}"),
    };
    assert_eq!(cause.to_string(), message);
    Some(why)
}
