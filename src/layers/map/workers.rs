//! The tasks that take items from the input of a map or a stream.
//!
//! There is no task for each item. A worker is a task of a scope that loops: it locks the source,
//! hands in its previous output, takes the next item, unlocks, and runs the item. The first worker
//! starts others as it takes items, and they do the same, so the number of workers doubles while
//! items block and stays small while they do not.
//!
//! A worker is *spare* from the moment at which it is counted until it first locks the source. If
//! the source has no room for another item, a worker on the pool does not wait, since that would hold
//! a thread which the sink may need. Its task ends and it counts as spare again. The source has
//! then *suspended* it, and must call `spawn` for it when there is room.
//!
//! Invariants, under the lock, until the source ends or the context is done:
//!
//! 1. There are at most `limit` workers, and each holds at most one item.
//! 2. There are `limit` workers, or one is spare. So no item waits needlessly for a blocked one.
//!
//! The source calls the user's iterator under the lock, which makes those calls one at a time.
//! Only workers take the lock, so an iterator that blocks delays nothing but the next item.

use std::task::Poll;

use crossbeam_utils::CachePadded;

use super::ending;
use crate::context::Context;
use crate::group::shared::Admission;
use crate::layers::scope::Scope;
use crate::protocol::IDLE;
use crate::protocol::task::Origin;
use crate::protocol::unwind;
use crate::sync::{self, Mutex};

/// Waits for the tasks of `s`. Once `parent` is done, it drops those that have no thread yet, since a
/// busy pool may never give them one. The caller then finds their work undone.
pub(super) fn join<E: Send + 'static>(s: &Scope<'_, '_, E>, parent: &Context) {
    s.shared.tasks.handle().help(None);
    s.shared.semaphore().hint.delay(IDLE);
    if s.shared.waiting(|| parent.block_on(s.shared.semaphore().idle(false))).is_err() {
        _ = ending::check(s.context()); // A worker that spawns from now on finds it done.
        s.shared.withdraw();
        s.shared.join(false);
    }
}

/// Where workers get their items. Its methods are called one at a time, and must not panic.
pub(super) trait Source: Send {
    type Item;
    type Output;

    /// The item for `index`. `None` ends the worker that asks, and `Pending` suspends it.
    fn next(&mut self, ctx: &Context, index: usize) -> Poll<Option<Self::Item>>;

    /// Takes the output of the item at `index`.
    fn keep(&mut self, index: usize, output: Self::Output);
}

pub(super) struct Workers<S, F> {
    state: CachePadded<Mutex<State<S>>>,
    /// Runs an item, given the scope and the item's index.
    run: F,
    /// The place of the call, which reports of panics and leaks give for every worker.
    origin: Origin,
}

struct State<S> {
    source: S,
    next_index: usize,
    limit: usize,
    workers: usize,
    spare: usize,
}

/// What a worker is to do next.
struct Assignment<I> {
    index: usize,
    item: I,
    /// How many workers it must spawn first. They have been counted.
    spawns: usize,
}

impl<S: Source, F> Workers<S, F> {
    /// Counts one worker, for which the caller must call `spawn`.
    pub(super) fn new<E: 'static>(source: S, limit: usize, origin: Origin, run: F) -> Self
    where
        F: Fn(&Scope<'_, '_, E>, usize, S::Item) -> S::Output + Sync,
    {
        let state = State { source, next_index: 0, limit, workers: 1, spare: 1 };
        Self { state: Mutex::new(state).into(), run, origin }
    }

    /// Starts the task of a spare worker. Panics if no thread can be had for it.
    pub(super) fn spawn<'s, E: Send + 'static>(&'s self, s: &'s Scope<'s, '_, E>)
    where
        F: Fn(&Scope<'_, '_, E>, usize, S::Item) -> S::Output + Sync,
    {
        let started = s.start(Admission::Try, self.origin.clone(), move |_| {
            self.work(s);
            Ok(())
        });
        started.expect("the scope is open and has no limit");
    }

    fn work<'s, E: Send + 'static>(&'s self, s: &'s Scope<'s, '_, E>)
    where
        F: Fn(&Scope<'_, '_, E>, usize, S::Item) -> S::Output + Sync,
    {
        let (mut finished, mut refused) = (None, 0);
        loop {
            let assignment = self.state.lock().next_assignment(s.context(), finished, refused);
            let Some(Assignment { index, item, spawns }) = assignment else { return };
            // If the OS refuses a thread, the workers that there are can still finish every item.
            refused = (0..spawns).filter(|_| unwind::catch(|| self.spawn(s)).is_err()).count();
            if spawns > 0 && s.context().is_done() {
                s.shared.withdraw(); // The calling thread may have done so before these came.
            }
            finished = Some((index, (self.run)(s, index, item)));
        }
    }

    pub(super) fn into_source(self) -> S {
        self.state.into_inner().into_inner().source
    }
}

impl<S: Source> State<S> {
    /// Takes a worker's last output, and the number of workers that it failed to spawn. Returns
    /// `None` if its task is to end.
    #[inline]
    fn next_assignment(
        &mut self,
        ctx: &Context,
        finished: Option<(usize, S::Output)>,
        refused: usize,
    ) -> Option<Assignment<S::Item>> {
        self.workers -= refused;
        self.spare -= refused;
        self.limit -= refused;
        if let Some((index, output)) = finished {
            self.source.keep(index, output);
            // Items end faster than workers start. Leaving the next item to a spare worker keeps
            // invariant 2, and stops a high limit from filling up with threads that have no core.
            // Once the context is done, the spare workers may have been withdrawn.
            if self.spare > 0 && self.workers > sync::cores() && !ctx.is_done() {
                self.workers -= 1;
                return None;
            }
        } else {
            self.spare -= 1;
        }
        let index = self.next_index;
        let Poll::Ready(item) = self.source.next(ctx, index) else {
            self.spare += 1;
            return None;
        };
        let item = item?;
        self.next_index = index.wrapping_add(1);
        // Up to one spare for each running worker, so that their number doubles while items block.
        let running = self.workers - self.spare;
        let spawns = running.saturating_sub(self.spare).min(2).min(self.limit - self.workers);
        self.workers += spawns; // Invariant 1.
        self.spare += spawns; // Invariant 2.
        Some(Assignment { index, item, spawns })
    }
}
