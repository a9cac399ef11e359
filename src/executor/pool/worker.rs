//! A worker's life, and what the pool hears when a thread sleeps.
//!
//! A worker takes a job from the queue whose turn it is. It then stays with that queue for up to
//! `TURN` jobs, taking only the queue's lock, unless the pool's epoch changes. With nothing to take,
//! it spins briefly, then idles, and exits after the idle time.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Instant;

use super::nesting::{Extra, Waiter};
use super::pace::{Pace, Room, TICK, Turn};
use super::{Caller, LISTED, POOL, Pool, SLOW_TICK, State, ThreadKey};
use crate::executor::current;
use crate::executor::park::Parker;
use crate::executor::queue::{Queue, Task};
use crate::protocol::ROOM;
use crate::sync::{self, Guard};

/// The most jobs that a worker takes from one queue in a turn.
const TURN: usize = 32;

sync::local! {
    static WORKER: RefCell<Option<Worker>> = const { RefCell::new(None) };
}
sync::local! {
    /// The turn that this worker is in.
    static CURRENT_TURN: Cell<Option<Turn>> = const { Cell::new(None) };
}

#[derive(Clone)]
pub(in crate::executor) struct Worker {
    pool: Arc<Pool>,
    key: ThreadKey,
}

impl Worker {
    pub(super) fn new(pool: Arc<Pool>, key: ThreadKey) -> Self {
        Self { pool, key }
    }

    /// The worker that this thread is, if it is one.
    pub(in crate::executor) fn current() -> Option<Self> {
        WORKER.try_with(|worker| worker.borrow().clone()).ok()?
    }

    /// The thread's body. The worker counts as searching at the top of the loop.
    pub(super) fn run(self) {
        WORKER.with(|worker| worker.replace(Some(self.clone())));
        let (pool, parker) = (&self.pool, Arc::new(Parker::default()));
        let mut state = pool.lock();
        // When the last turn began and how many jobs it had, until the worker has spun or slept.
        let mut last_turn = None;
        while self.key > state.outdated {
            if let Some((task, turn)) = self.next_job(&mut state, last_turn) {
                let (queue, epoch) = (task.handle().clone(), pool.epoch.get());
                let is_fed = queue.executor.place.lock().is_fed();
                if !state.monitored && is_fed && !queue.has(None) {
                    pool.monitor(&mut state, sync::now() + TICK); // So that it can stay listed.
                }
                pool.dispatch(state, Caller::Runs);
                let goes_on = |ran| ran < turn && pool.epoch.get() == epoch;
                let (ran, admitted) = run_turn(&queue, task, is_fed, goes_on);
                state = pool.lock();
                last_turn = self.end_turn(&mut state, &queue, ran, admitted).zip(Some(ran));
            } else if last_turn.take().is_some()
                && state.ready.len() == 0
                && state.num_searching < sync::cores().max(2)
            {
                pool.hint.set(0);
                drop(state);
                pool.hint.await_work(LISTED);
                state = pool.lock();
            } else if let Some(searching) = self.idle(state, &parker) {
                state = searching;
            } else {
                return WORKER.with(|worker| drop(worker.take()));
            }
        }
        state.num_searching -= 1;
        // If the OS refuses both its successor and the monitor, nobody else may be left to ask again.
        while pool.dispatch(state, Caller::Sleeps) {
            parker.park(Some(sync::now() + SLOW_TICK));
            state = pool.lock();
        }
        WORKER.with(|worker| drop(worker.take()));
    }

    /// Begins a turn, and gives its first task and its greatest length.
    fn next_job(
        &self,
        state: &mut State,
        last_turn: Option<(Instant, usize)>,
    ) -> Option<(Task, usize)> {
        if state.ready.len() == 0 {
            return None;
        }
        let (now, below_ceiling) = (sync::now(), state.num_busy < state.settings.ceiling);
        let computing =
            last_turn.is_some_and(|(began, tasks)| Pace::is_computing(now - began, tasks));
        if computing && state.monitored && state.pace.is_saturated(now) {
            return None;
        }
        let task = if below_ceiling {
            state.nesting.extra.clear();
            state.ready.next(!state.monitored || state.capacity(now, Room::Nested) > 0)?
        } else {
            let (tasks, begins_chain) = self.pool.past_the_ceiling(state, now)?;
            let task = state.ready.take(&tasks)?;
            if !tasks.queue.executor.callbacks {
                state.nesting.extra.push(Extra { worker: self.key, began: now, begins_chain });
            }
            task
        };
        state.last_start = Some(now);
        state.num_callbacks += usize::from(task.handle().executor.callbacks);
        state.num_searching -= 1;
        state.num_busy += 1;
        CURRENT_TURN.with(|turn| turn.set(Some(state.pace.begin_turn(now, computing))));
        Some((task, if below_ceiling { TURN } else { 1 }))
    }

    /// Gives the time at which the turn began.
    fn end_turn(
        &self,
        state: &mut State,
        queue: &Arc<Queue>,
        ran: usize,
        admitted: Option<Task>,
    ) -> Option<Instant> {
        if let Some(task) = admitted {
            task.leave();
            state.ready.add(queue, &mut queue.executor.place.lock());
        } else {
            state.ready.update(queue);
        }
        state.ready.count(ran - 1);
        if let Some(index) = state.nesting.extra.iter().rposition(|extra| extra.worker == self.key)
        {
            state.nesting.extra.remove(index);
        }
        state.num_callbacks -= usize::from(queue.executor.callbacks);
        state.num_busy -= 1;
        state.num_searching += 1;
        state.blocked_since = None;
        state.pace.end_turn(CURRENT_TURN.with(Cell::take))
    }

    /// Parks until the pool needs this worker. Gives `None` if it is to exit instead.
    fn idle<'a>(
        &'a self,
        mut state: Guard<'a, State>,
        parker: &Arc<Parker>,
    ) -> Option<Guard<'a, State>> {
        state.num_searching -= 1;
        let (key, since) = (state.idle.push(parker.clone().into()), sync::now());
        let mut retirement = since.checked_add(state.settings.idle_timeout);
        // Queues may be listed whose jobs may not start yet.
        self.pool.dispatch(state, Caller::Helps);
        loop {
            parker.park(retirement);
            state = self.pool.lock();
            if state.idle.get_mut(key).is_none() {
                return Some(state); // Invariant 3.
            }
            retirement = since.checked_add(state.settings.idle_timeout);
            if self.key <= state.outdated || retirement.is_some_and(|time| time <= sync::now()) {
                state.idle.remove(key);
                if self.key > state.outdated && state.ready.len() > 0 && state.num_workers() == 0 {
                    state.num_searching += 1; // Invariant 2.
                    return Some(state);
                }
                state.reported = false;
                return None;
            }
            drop(state);
        }
    }

    /// Counts this worker as running from the moment that `sleep` is woken, so that whoever ended
    /// its wait does not start other work in its place.
    pub(in crate::executor) fn resume(&self, sleep: usize) {
        if self.pool.process != sync::process_id() {
            return;
        }
        let mut state = self.pool.lock();
        if state.nesting.waiting.get(&self.key).is_some_and(|waiter| waiter.sleep == Some(sleep)) {
            state.nesting.waiting.remove(&self.key);
            state.pace.resuming += 1;
        }
    }
}

/// Runs tasks of `queue` while `goes_on` accepts the number that have run. Gives that number, and
/// the task that the last one's end admitted, if the backlog did not keep it.
fn run_turn(
    queue: &Arc<Queue>,
    mut task: Task,
    is_fed: bool,
    goes_on: impl Fn(usize) -> bool,
) -> (usize, Option<Task>) {
    current::enter(queue, || {
        let mut ran = 0;
        loop {
            ran += 1;
            current::run(&mut task);
            // Asked under the backlog's lock, so that a task which was spawned after new settings
            // were installed is never taken under the old ones.
            let mut went_on = false;
            let mut has_next = task.next(|| {
                went_on = goes_on(ran);
                went_on
            });
            if !has_next && went_on && is_fed {
                queue.hint().linger(ROOM); // Gives the spawner a moment to fill the group.
                if let Some(next) = queue.take(None) {
                    (task, has_next) = (next, true);
                }
                went_on = goes_on(ran);
            }
            if !(has_next && went_on) {
                return (ran, has_next.then_some(task));
            }
        }
    })
}

/// Calls `park`, having told the pool that this thread sleeps and what it may be waiting for. `id`
/// is what the waker of this sleep passes to [`Worker::resume`].
///
/// If the OS refuses both a worker and the monitor, `park` gets the time at which to call again.
pub(in crate::executor) fn sleep(id: usize, park: impl FnOnce(Option<Instant>)) {
    let Some(pool) = &POOL.get_if_used() else { return park(None) };
    let park = |state| park(pool.dispatch(state, Caller::Sleeps).then(|| sync::now() + SLOW_TICK));
    let Some(stack) = current::nested_wait() else {
        let mut state = pool.lock();
        let jobs_are_queued = state.ready.jobs() > state.num_searching;
        state.pace.sleep(own_turn(pool).map(|(_, turn)| turn), jobs_are_queued);
        if jobs_are_queued {
            pool.end_turns();
        }
        return park(state);
    };
    let mut state = pool.lock();
    if let Some(own) = stack.last().filter(|own| own.waits()) {
        own.task.queue.executor.place.lock().to_defer = true;
    }
    let (worker, turn) = own_turn(pool).unzip();
    set_turn(turn, || None); // The stuck handler may sleep inside this sleep.
    state.last_key += 1;
    let key = worker.unwrap_or(state.last_key);
    let sleep = (worker.is_some() || current::is_serving()).then_some(id);
    state.nesting.waiting.insert(key, Waiter { sleep, stack });
    state.pace.end_turn(turn);
    park(state);
    let mut state = pool.lock();
    let was_resumed = state.nesting.waiting.remove(&key).is_none();
    state.pace.resuming -= usize::from(was_resumed);
    set_turn(turn, || Some(state.pace.begin_turn(sync::now(), false)));
}

/// A waiter has run jobs of `queue`. That is progress, and the pool can forget an empty queue.
pub(in crate::executor) fn finish_helping(queue: &Arc<Queue>) {
    let pool = &POOL.get();
    let mut state = pool.lock();
    state.ready.update(queue);
    state.blocked_since = None;
    let turn = own_turn(pool).map(|(_, turn)| turn);
    state.pace.end_turn(turn);
    set_turn(turn, || Some(state.pace.begin_turn(sync::now(), false)));
}

/// This thread's key and turn, if it is a worker of `pool` that is in a turn.
fn own_turn(pool: &Arc<Pool>) -> Option<(ThreadKey, Turn)> {
    let key = |worker: &Worker| Arc::ptr_eq(&worker.pool, pool).then_some(worker.key);
    let key = WORKER.try_with(|worker| worker.borrow().as_ref().and_then(key)).ok()??;
    Some((key, CURRENT_TURN.with(Cell::get)?))
}

/// Replaces this thread's turn, if it had one.
fn set_turn(old: Option<Turn>, new: impl FnOnce() -> Option<Turn>) {
    if old.is_some() {
        CURRENT_TURN.with(|turn| turn.set(new()));
    }
}
