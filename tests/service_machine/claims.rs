//! What must hold in every state, and what must come about in some.
//!
//! Claims about one moment, such as the launch of a clean-up, are judged by the world as it happens.

use stateright::Property;

use crate::Search;
use crate::machine::{Holds, Kind, Phase};
use crate::world::{Life, Note, Role, World};

pub(crate) fn all() -> Vec<Property<Search>> {
    vec![
        Property::always("each task is awaited or named", |_, world| awaited_or_named(world)),
        Property::always("clean-ups run once and in order", |_, world: &World| {
            !world.notes.contains(&Note::CleanupOutOfTurn)
        }),
        Property::always("a service ends or is reported before the next", |_, world: &World| {
            !world.notes.contains(&Note::ServiceOutOfTurn)
        }),
        Property::always("a close is Ok only if all is well", |_, world: &World| {
            !world.notes.contains(&Note::FalseOk)
        }),
        Property::always("every close ends", |_, world| closes_end(world)),
        Property::always("a drop aborts, and leaves nothing", |_, world| drops_finish(world)),
        Property::always("a failure cancels", |_, world| failures_cancel(world)),
        Property::sometimes("a clean close", |_, world: &World| world.notes.contains(&Note::Ok)),
        Property::sometimes("a deadlock is refused", |_, world: &World| {
            world.notes.contains(&Note::Deadlock)
        }),
        Property::sometimes("an abandoned task", |_, world: &World| {
            world.live().any(|job| world.machine.phase(job.service) == Phase::Closed)
        }),
        Property::sometimes("an overtaken task", |_, world: &World| {
            world.jobs.iter().any(|job| job.overtaken)
        }),
        Property::sometimes("work outlives its failed start", |_, world: &World| {
            world.live().any(|job| world.service(job.service).left && !world.dropped)
        }),
    ]
}

/// A report would name each job that has not ended, and each that a clean-up or a close went past.
/// And a closed service has gone past a job only if a time limit allowed that. Only a job that a
/// close has named is excused.
fn awaited_or_named(world: &World) -> bool {
    world.jobs.iter().enumerate().all(|(index, job)| {
        let has_reader = !(world.dropped && world.service(job.service).left);
        let is_owed = job.life != Life::Ended || (job.overtaken && has_reader);
        let is_passed =
            job.life != Life::Ended && world.machine.phase(job.service) == Phase::Closed;
        let is_named = world.is_named(index);
        let is_hidden = is_named && !job.named && world.machine.report(job.service).excused;
        (!is_owed || is_named) && !is_hidden && (!is_passed || job.overdue)
    })
}

/// Every action uses something up, so a close that cannot end is asleep in a state where nothing
/// that must happen is left. A task need not end if there is a stop timeout, or if the sleeper holds
/// its thread.
fn closes_end(world: &World) -> bool {
    world.callers.iter().filter(|caller| caller.asleep).all(|caller| {
        let mut jobs = world.live().filter(|job| job.service == caller.service);
        if caller.holds == Holds::Runtime && jobs.clone().any(|job| job.kind == Kind::Future) {
            return false;
        }
        match world.scenario.stop_timeout {
            true => world.timers.iter().any(|(service, _)| *service == caller.service),
            false => jobs.any(|job| matches!(job.life, Life::Running(_)) && !job.overtaken),
        }
    })
}

fn drops_finish(world: &World) -> bool {
    let is_aborted = |job: &crate::world::Job| {
        let service = world.service(job.service);
        let is_cleaning =
            world.running().any(|it| it.service == job.service && it.role == Role::Cleanup);
        job.aborted
            || !(job.kind == Kind::Future && service.dropped && service.closing && !is_cleaning)
    };
    let is_over = world.dropped && world.callers.is_empty() && world.running().next().is_none();
    let is_gone = || world.services.iter().all(|service| service.closing && service.forgotten);
    world.running().all(is_aborted) && (!is_over || (is_gone() && world.live().next().is_none()))
}

/// A failure cancels its service. It cancels the stack if, and only if, that service has started.
fn failures_cancel(world: &World) -> bool {
    let mut failed = world.services.iter().filter(|service| service.failed);
    failed.clone().all(|service| service.cancelled)
        && failed.clone().all(|service| !service.started || world.ending || world.cancelled)
        && (!world.cancelled || world.ending || failed.any(|service| service.started))
}
