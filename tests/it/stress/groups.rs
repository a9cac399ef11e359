//! Groups with racing spawners, nested groups, cancels, deadlines, callbacks and panics.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use errgroup::{Builder, Canceller, Context, ContextError, Group, Reason, Spawner};
use fastrand::Rng;

use super::account::{CALLBACKS_DUE, Planted, Ticket, saw};
use super::faults::{self, Moment, is_refusal, unless_refused};

thread_local! {
    /// The next task that this thread calls has come back in a `Refused`.
    static HANDED_BACK: Cell<bool> = const { Cell::new(false) };
}

/// A group as its tasks see it, and their own account of what they did.
pub struct Tracked {
    began: Moment,
    spawner: Spawner<u64>,
    ctx: Context,
    canceller: Canceller,
    limit: Option<usize>,
    depth: u32,
    /// One task in this many fails, panics or cancels.
    trouble: Option<u32>,
    running: AtomicUsize,
    peak: AtomicUsize,
    joined: AtomicBool,
    errors: Mutex<Vec<u64>>,
    panics: Mutex<Vec<u64>>,
}

impl Tracked {
    fn new(rng: &mut Rng, parent: &Context, depth: u32) -> (Group<u64>, Arc<Self>) {
        let timeout = if rng.u8(..4) == 0 { 10 * moment(rng) } else { Duration::from_secs(86_400) };
        let (parent, canceller) = parent.with_timeout(timeout).with_cancel();
        let builder = Builder::new().executor(faults::executor(rng));
        let (group, ctx) = match rng.u8(..4) {
            0 => (builder.group(), parent),
            _ => builder.group_with_context(&parent),
        };
        let limit = [None, Some(1), Some(2), Some(3), Some(8), Some(32)][rng.usize(..6)];
        group.set_limit(limit);
        let trouble = [None, Some(10), Some(200)][rng.usize(..3)];
        let tracked = Self { depth, trouble, ..Self::calm(&group, ctx, canceller, limit) };
        (group, Arc::new(tracked))
    }

    pub fn calm(
        group: &Group<u64>,
        ctx: Context,
        canceller: Canceller,
        limit: Option<usize>,
    ) -> Self {
        let (spawner, (running, peak, joined, errors, panics)) = (group.spawner(), <_>::default());
        let (depth, trouble) = (0, None);
        Self {
            began: Moment::now(),
            spawner,
            ctx,
            canceller,
            limit,
            depth,
            trouble,
            running,
            peak,
            joined,
            errors,
            panics,
        }
    }

    /// Offers the group a task. One of its own tasks waits only briefly, as it holds a slot.
    pub fn offer(self: &Arc<Self>, rng: &mut Rng, from_task: bool) {
        let (tracked, ticket, seed) = (self.clone(), Ticket::new(), rng.u64(..));
        let task = move || {
            if HANDED_BACK.take() {
                ticket.settle();
                return Ok(());
            }
            ticket.start();
            tracked.run(seed)
        };
        let spawned = unless_refused(|| match rng.u8(..16) {
            0 => self.spawner.try_go(task),
            1 => self.spawner.go_until(&self.ctx.with_timeout(moment(rng)), task),
            2..6 => self.spawner.go_queued(task),
            _ if from_task => self.spawner.try_go(task),
            6 => self.spawner.go_until(&self.ctx, task),
            _ => self.spawner.go(task),
        });
        if let Some(Err(refused)) = spawned {
            saw(match refused.reason() {
                Reason::Full if self.limit.is_some() => "tasks handed back: full",
                Reason::Closed => "tasks handed back: closed",
                Reason::Done(_) => "tasks handed back: context done",
                reason => panic!("refused as {reason:?} under a limit of {:?}", self.limit),
            });
            HANDED_BACK.set(true);
            assert_eq!(refused.into_task()(), Ok(()));
        }
    }

    fn run(self: &Arc<Self>, seed: u64) -> Result<(), u64> {
        let rng = &mut Rng::with_seed(seed);
        let running = self.running.fetch_add(1, Relaxed) + 1;
        assert!(self.limit.is_none_or(|limit| running <= limit), "{running} > {:?}", self.limit);
        self.peak.fetch_max(running, Relaxed);

        match rng.u32(..1000) {
            0..50 => self.offer(rng, true),
            50..60 if self.depth < 3 => {
                saw("groups nested");
                round(rng, &self.ctx, self.depth + 1);
            }
            60..65 => drop(self.ctx.sleep(moment(rng))),
            65..68 => match self.ctx.with_timeout(moment(rng)).wait() {
                ContextError::DeadlineExceeded => saw("deadlines waited for"),
                ContextError::Canceled => {}
            },
            68..78 => callback(rng, &self.ctx),
            78..83 => thread::yield_now(),
            _ => {}
        }
        self.running.fetch_sub(1, Relaxed);
        assert!(!self.joined.load(Relaxed), "a task outlived the wait");
        match self.trouble.map(|odds| rng.u32(..4 * odds)) {
            Some(0 | 1) => {
                self.errors.lock().unwrap().push(seed);
                return Err(seed);
            }
            Some(2) => {
                self.panics.lock().unwrap().push(seed);
                panic::panic_any(Planted(seed));
            }
            Some(3) => {
                self.canceller.cancel();
                assert!(self.ctx.is_done(), "a cancel left a descendant live");
                saw("cancels");
            }
            _ => {}
        }
        Ok(())
    }

    /// Ends the group in one of the four ways, and holds the result against the tasks' account.
    pub fn end(&self, group: Group<u64>, way: u8) {
        if way == 0 {
            saw("groups detached");
            return group.detach();
        }
        let ended = panic::catch_unwind(AssertUnwindSafe(|| match way {
            1 => (drop(group), saw("groups dropped"), None).2,
            2 => {
                while !group.wait_timeout(Duration::from_micros(200)) {}
                Some(group.wait())
            }
            _ => Some(group.wait()),
        }));
        self.joined.store(true, Relaxed);
        let (errors, panics) = (self.errors.lock().unwrap(), self.panics.lock().unwrap());
        match ended {
            Err(payload) if is_refusal(&*payload) => assert!(self.began.threads_refused_since()),
            Err(payload) => {
                assert!(panics.contains(&payload.downcast::<Planted>().unwrap().0));
                saw("groups that panicked");
            }
            Ok(_) if !panics.is_empty() => panic!("a panic was lost"),
            Ok(Some(Err(error))) => {
                assert!(errors.contains(&error));
                saw("groups that failed");
            }
            Ok(Some(Ok(()))) => {
                assert!(errors.is_empty(), "an error was lost");
                saw("groups that succeeded");
            }
            Ok(None) => {}
        }
        if Some(self.peak.load(Relaxed)) == self.limit.filter(|&limit| limit > 1) {
            saw("groups that reached their limit");
        }
    }
}

/// Up to 0.3 ms.
pub fn moment(rng: &mut Rng) -> Duration {
    Duration::from_micros(rng.u64(..300))
}

/// Registers a callback on a deadline, and may race to stop it.
fn callback(rng: &mut Rng, ctx: &Context) {
    let settle = |event| {
        saw(event);
        assert!(CALLBACKS_DUE.fetch_sub(1, Relaxed) > 0, "a stopped callback ran");
    };
    CALLBACKS_DUE.fetch_add(1, Relaxed);
    match unless_refused(|| ctx.with_timeout(moment(rng)).after(move || settle("callbacks run"))) {
        None => settle("callbacks refused a timer"),
        Some(after) => {
            if rng.bool() && after.stop() {
                settle("callbacks stopped");
            }
        }
    }
}

/// One group's life. An outermost group has threads that spawn into it, and may race its end.
pub fn round(rng: &mut Rng, parent: &Context, depth: u32) {
    let (group, tracked) = Tracked::new(rng, parent, depth);
    thread::scope(|s| {
        let spawners: Vec<_> = (0..if depth == 0 { rng.u8(..8) } else { 0 })
            .filter_map(|_| {
                let (mut rng, tracked) = (rng.fork(), &tracked);
                let offer = move || (0..rng.u8(..200)).for_each(|_| tracked.offer(&mut rng, false));
                thread::Builder::new().spawn_scoped(s, offer).ok()
            })
            .collect();
        (0..rng.u8(..40)).for_each(|_| tracked.offer(rng, false));
        if rng.u8(..3) > 0 {
            spawners.into_iter().for_each(|spawner| spawner.join().unwrap());
        }
        tracked.end(group, rng.u8(..10));
    });
}
