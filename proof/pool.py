"""The pool and its queues: src/runtime/pool and src/runtime/backlog.rs.

A queue is a part of the pool's state that has a lock of its own. Other threads can push and pop
between any two actions of a section under the pool's lock, whose progress is `phase`.

What bears only on speed is a free choice: how many workers pace.rs wants, which queue has the next
turn and for how long, whether a worker spins, takes a job or goes idle, and whether nesting.rs
allows a task past the ceiling. The claims hold whatever is chosen.
"""

from logic import *

FREE, LISTING, ACCEPTING, LOOKING, DISPATCHING, VISITING = range(6)

system = System(
    "pool",
    {
        # The code's own state.
        "jobs": INT_MAP,
        "listed": BOOL_MAP,
        "searching": INT,
        "busy": INT,
        "idle": INT,
        "monitored": BOOL,
        "ceiling": INT,  # 0 until the pool first reads the settings.
        "outdated": BOOL,  # New settings have told some workers to exit, now or earlier.
        "phase": INT,
        # Ghost state.
        "starting": INT,  # Threads that have been spawned, and have not yet taken the lock.
        "woken": INT,  # Parked workers that have been taken off the idle list and unparked.
        "worker_refused": BOOL,  # What the OS told the latest `dispatch`.
        "monitor_refused": BOOL,
        "retired_by_settings": BOOL,  # Why the latest worker to exit did so.
    },
    roles=["looking", "spinning", "working", "parked"],
    locked=lambda s: s.phase != FREE,
)
action, invariant, step_claim = system.action, system.invariant, system.step_claim


def answers_of_the_os(seen):
    """The tie accepts only as many refusals of a thread as the shim has reported in this section."""
    used = seen.chosen.get("worker_granted") is False
    return [True, False] if seen.notes.count("refused") > used else [True]


QUEUE = Choice(INT, lambda seen: [seen.part])
CEILING = Choice(INT, lambda seen: [seen.after.get("ceiling") or seen.before["ceiling"] or 1])
WANTED = Choice(INT, lambda seen: {0, 1, seen.after.get("searching", 0)})
GRANTED = Choice(BOOL, answers_of_the_os)


@system.first_state
def new(s):
    return True, {}


@system.view
def snapshot(s, queue=None):
    if queue is not None:
        return dict(jobs=s.jobs(queue), listed=s.listed(queue))
    fields = {name: getattr(s, name) for name in ["searching", "busy", "idle", "monitored", "ceiling", "outdated"]}
    return dict(fields, listed=sum(map(s.listed, range(TABLE_SIZE))))


def workers(s):
    return s.searching + s.busy + s.idle


def nothing_listed(s):
    return ForAll(s, lambda q: Not(s.listed(q)))


def push_and_list(s, q):
    return dict(jobs=put(s.jobs, q, s.jobs(q) + 1), listed=put(s.listed, q, True))


# Under a queue's lock alone. To push one job and pop one in the same section changes nothing.


@action(PART)
def push(s, q: QUEUE):
    return s.listed(q), dict(jobs=put(s.jobs, q, s.jobs(q) + 1))


@action(PART)
def pop(s, q: QUEUE):
    """A worker in its turn, or a waiter that helps, takes a job to run it."""
    return s.jobs(q) > 0, dict(jobs=put(s.jobs, q, s.jobs(q) - 1))


# `Pool::list`.


@action(LOCKS, "list")
def begin_listing(s):
    return True, dict(phase=LISTING)


@action(INNER)
def find_a_worker(s):
    return And(s.phase == LISTING, workers(s) > 0), dict(phase=ACCEPTING)


@action(INNER)
def start_the_first_worker(s, granted: GRANTED):
    """It has read the settings. If the OS refuses, the job is handed back."""
    started = If(granted, 1, 0)
    changes = dict(searching=s.searching + started, starting=s.starting + started)
    return And(s.phase == LISTING, workers(s) == 0, s.ceiling > 0), dict(changes, phase=If(granted, ACCEPTING, FREE))


@action(INNER_PART)
def accept(s, q: QUEUE):
    return s.phase == ACCEPTING, dict(push_and_list(s, q), phase=DISPATCHING)


# A worker.


@action(LOCKS, "run", role=(None, "looking"))
def start(s):
    return s.starting > 0, dict(starting=s.starting - 1, phase=LOOKING)


@action(INNER_PART, role=("looking", "working"))
def begin_turn(s, q: QUEUE, expects_a_job: FLAG):
    """A queue that is being fed one job at a time stays listed, although it is empty."""
    queue = dict(jobs=put(s.jobs, q, s.jobs(q) - 1), listed=put(s.listed, q, Or(s.jobs(q) > 1, expects_a_job)))
    return s.jobs(q) > 0, dict(queue, searching=s.searching - 1, busy=s.busy + 1, phase=DISPATCHING)


@action(LOCKS, "run", role=("working", "looking"))
def end_turn(s):
    return True, dict(searching=s.searching + 1, busy=s.busy - 1, phase=LOOKING)


@action(INNER_PART, role=("looking", "looking"))
def queue_the_admitted_job(s, q: QUEUE):
    return True, push_and_list(s, q)


@action(INNER, role=("looking", "spinning"))
def spin(s):
    return True, dict(phase=FREE)


@action(LOCKS, "run", role=("spinning", "looking"))
def stop_spinning(s):
    return True, dict(phase=LOOKING)


@action(INNER, role=("looking", "parked"))
def go_idle(s):
    return True, dict(searching=s.searching - 1, idle=s.idle + 1, phase=DISPATCHING)


@action(LOCKS, "idle", role=("parked", "looking"))
def wake_up(s):
    return s.woken > 0, dict(woken=s.woken - 1, phase=LOOKING)


@action(LOCKS, "idle", role=("parked", "parked"))
def stay_idle(s):
    return s.idle > 0, {}


@action(LOCKS, "idle", role=("parked", None))
def retire(s, is_outdated: FLAG):
    may_exit = If(is_outdated, s.outdated, Or(nothing_listed(s), workers(s) > 1))
    return And(s.idle > 0, may_exit), dict(idle=s.idle - 1, retired_by_settings=is_outdated)


@action(LOCKS, "idle", role=("parked", "looking"))
def search_instead_of_retiring(s):
    return s.idle > 0, dict(idle=s.idle - 1, searching=s.searching + 1, phase=LOOKING)


@action(INNER, role=("looking", None))
def exit_outdated(s):
    return s.outdated, dict(searching=s.searching - 1, retired_by_settings=True, phase=DISPATCHING)


@action(LOCKS, "run", role=(None, None))
def ask_again_after_exiting(s):
    """The thread is no worker any more. The OS has refused both its successor and the monitor."""
    return s.outdated, dict(phase=DISPATCHING)


# Everyone else.


@action(LOCKS, "wake")
def tick(s):
    return s.monitored, dict(monitored=False, phase=DISPATCHING)


@action(INNER)
def read_the_settings(s, ceiling: CEILING):
    """Only `list` and `reconfigure` do so, but the claims hold wherever the ceiling changes."""
    return And(ceiling > 0, ceiling != s.ceiling), dict(ceiling=ceiling)


@action(INNER)
def outdate_the_workers(s):
    return s.phase == VISITING, dict(outdated=True)


@action(LOCKS, ELSEWHERE)
def visit(s):
    """`reconfigure`, `sleep`, `resume` and `finish_helping`."""
    return True, dict(phase=VISITING)


@action(INNER)
def end_visit(s, dispatches: FLAG):
    return s.phase == VISITING, dict(phase=If(dispatches, DISPATCHING, FREE))


@action(INNER_PART)
def unlist(s, q: QUEUE):
    return s.jobs(q) == 0, dict(listed=put(s.listed, q, False))


# `Pool::dispatch`.


@action(INNER)
def set_a_tick_early(s):
    return s.phase == DISPATCHING, dict(monitored=True)


@action(INNER)
def find_enough_searchers(s):
    guard = And(s.phase == DISPATCHING, Or(nothing_listed(s), s.searching > 0))
    return guard, dict(worker_refused=False, monitor_refused=False, phase=FREE)


@action(INNER)
def dispatch(s, wanted: WANTED, past_the_ceiling: FLAG, worker_granted: GRANTED, monitor_granted: GRANTED):
    unmonitored = And(wanted == 0, s.searching == 0, Not(s.monitored))
    target = wanted + If(unmonitored, 1, 0)
    # `add_searchers`.
    room = Max(s.ceiling - s.busy, 0)
    room = If(And(room == 0, s.searching == 0, past_the_ceiling), 1, room)
    woken = Max(Min(Min(target, room) - s.searching, s.idle), 0)
    needs_thread = And(target > 0, s.searching + woken == 0)
    started = If(And(needs_thread, room > 0, worker_granted), 1, 0)
    obstacle = And(needs_thread, started == 0)
    sets_tick = And(Or(unmonitored, obstacle), Not(s.monitored))
    return And(s.phase == DISPATCHING, Not(nothing_listed(s)), wanted >= 0), dict(
        searching=s.searching + woken + started,
        idle=s.idle - woken,
        woken=s.woken + woken,
        starting=s.starting + started,
        monitored=Or(s.monitored, And(sets_tick, monitor_granted)),
        worker_refused=And(needs_thread, room > 0, Not(worker_granted)),
        monitor_refused=And(sets_tick, Not(monitor_granted)),
        phase=FREE,
    )


# The claims.


@invariant
def a_queue_with_a_job_is_listed(s):
    return ForAll(s, lambda q: And(s.jobs(q) >= 0, Implies(s.jobs(q) > 0, s.listed(q))))


@invariant
def someone_will_look_at_a_listed_queue(s):
    """A thread is about to, or the monitor's tick is to come, or the OS has refused the monitor.

    In the last case it has refused a worker too, or else a busy worker will look when it is done.
    """
    on_the_way = s.starting + s.woken + s.spinning + s.looking > 0
    refused = And(s.monitor_refused, Or(s.worker_refused, s.working > 0))
    return Or(s.phase == DISPATCHING, nothing_listed(s), on_the_way, s.monitored, refused)


@invariant
def the_counts_are_those_of_the_threads(s):
    return And(
        s.searching == s.starting + s.woken + s.spinning + s.looking,
        s.busy == s.working,
        s.idle + s.woken == s.parked,
    )


@step_claim("dispatch")
def a_worker_that_is_wanted_comes(s, after, wanted, worker_granted, past_the_ceiling):
    is_possible = And(Or(s.busy < s.ceiling, past_the_ceiling), Or(s.idle > 0, worker_granted))
    return Implies(And(wanted > 0, is_possible), after.searching > 0)


@invariant
def a_listed_queue_has_a_worker(s):
    """Unless new settings have retired the last one."""
    return Or(nothing_listed(s), workers(s) > 0, s.retired_by_settings)


# What the induction needs besides.


@invariant
def the_counts_are_not_negative(s):
    return And(*(count >= 0 for count in [s.ceiling, s.idle, s.starting, s.woken, s.spinning, s.working, s.parked]))


@invariant
def a_pool_in_use_has_a_ceiling(s):
    return Or(s.ceiling > 0, And(workers(s) == 0, nothing_listed(s)))


@invariant
def the_phase_fits_the_threads(s):
    return And(s.looking == If(s.phase == LOOKING, 1, 0), Implies(s.phase == ACCEPTING, workers(s) > 0))
