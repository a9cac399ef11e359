"""Admission and completion: src/runtime/semaphore.rs, as src/group/shared.rs and the layers use it.

A request that has had to wait is known by its key in the list of waiters. The loop of
`assign_permits` is the inner actions `grant` and `unlock`. A guard marked "Assumed" is a duty of
the semaphore's callers. The tie checks those too.
"""

from logic import *

system = System(
    "admission",
    {
        # The code's own state.
        "active": INT,
        "limit": INT,
        "closed": BOOL,
        "newest": INT,  # The last key that was given out.
        "listed": BOOL_MAP,
        "permits": INT_MAP,
        "survives": BOOL_MAP,  # The request is a queued task's, which a close does not refuse.
        "has_waker": BOOL_MAP,
        "has_job": BOOL_MAP,
        "idle_waiters": INT,
        "assigning": BOOL,  # A thread is in `assign_permits`, and has the lock.
        # Ghost state: what is true of the threads, though the code does not store it.
        "is_group": BOOL,  # Otherwise it is a throttle, which has weights and can be resized.
        "held": INT,  # The permits that tasks and admitted jobs have, and will release.
        "granted": BOOL_MAP,  # The request has its permits, and its owner has yet to find out.
        "granted_below": INT_MAP,  # The sum of such permits over all lower keys.
        "asleep": BOOL_MAP,  # The request's owner will not poll again unless it is woken.
        "front": INT,  # The oldest waiter that is not refused, if there is one.
    },
    locked=lambda s: s.assigning,
)
action, invariant, step_claim = system.action, system.invariant, system.step_claim


def weights(seen):
    """The numbers of permits that could explain a section."""
    before, after = seen.before, seen.after
    gone = sum(w[1] for w in before["waiters"] if w[0] not in [kept[0] for kept in after["waiters"]])
    change = after["active"] - before["active"]
    return {1, change, gone - change, before["limit"] + 1, *(w[1] for w in after["waiters"])}


KEY = Choice(INT, lambda seen: range(seen.state.newest + 1))
WEIGHT = Choice(INT, weights)
LIMIT = Choice(INT, lambda seen: [seen.after["limit"]])


@system.first_state
def new(s, limit: LIMIT, is_group: FLAG):
    return limit >= 0, dict(limit=limit, is_group=is_group)


@system.view
def snapshot(s):
    keys = filter(s.listed, range(TABLE_SIZE))
    waiters = [[k, s.permits(k), s.survives(k), s.has_waker(k), s.has_job(k)] for k in keys]
    return dict(active=s.active, limit=s.limit, closed=s.closed, waiters=waiters, idle_waiters=s.idle_waiters)


def fits(s, n):
    return n <= Max(s.limit - s.active, 0)


def is_weight(s, n):
    return If(s.is_group, n == 1, n >= 0)


def has_room(s, n):
    return And(ForAll(s, lambda k: Not(s.listed(k))), fits(s, n))


def in_line(s, k):
    """The request is listed, and no close has refused it."""
    return And(s.listed(k), Or(Not(s.closed), s.survives(k)))


def is_first(s, k):
    return And(in_line(s, k), ForAll(s, lambda j: Implies(in_line(s, j), k <= j)))


def granted_permits(s, k):
    return If(s.granted(k), s.permits(k), 0)


def set_granted(s, k, granted):
    change = If(granted, s.permits(k), 0) - granted_permits(s, k)
    below = lambda j: s.granted_below(j) + If(k < j, change, 0)
    return dict(granted=put(s.granted, k, granted), granted_below=below)


def unlist(s, k):
    return {name: put(getattr(s, name), k, False) for name in ["listed", "has_waker", "has_job"]}


def notify_waiters(s):
    asleep = lambda k: And(s.asleep(k), Not(s.has_waker(k)))
    return dict(has_waker=everywhere(False), asleep=asleep, assigning=True)


def may_close(s):
    """Assumed: a blocked `go` that has left its job with the semaphore keeps the group open."""
    return ForAll(s, lambda k: Implies(s.has_job(k), s.survives(k)))


# Acquiring.


@action(LOCKS, "try_acquire_locked", "poll_acquire")
def acquire(s, n: WEIGHT):
    return And(is_weight(s, n), Not(s.closed), has_room(s, n)), dict(active=s.active + n, held=s.held + n)


@action(LOCKS, "try_acquire_locked", "poll_acquire")
def refuse(s, n: WEIGHT):
    """Closed or full. That covers a request which would deadlock, and a queued one under a limit of 0."""
    return And(is_weight(s, n), Or(s.closed, Not(has_room(s, n)))), {}


@action(LOCKS, "poll_acquire")
def enlist(s, n: WEIGHT, queued: FLAG):
    k = s.newest + 1
    guard = And(is_weight(s, n), Not(s.closed), Not(has_room(s, n)), Implies(queued, And(s.is_group, s.limit > 0)))
    entry = dict(listed=True, permits=n, survives=queued, has_waker=True, asleep=True)
    changes = {name: put(getattr(s, name), k, value) for name, value in entry.items()}
    return guard, dict(changes, newest=k, front=If(in_line(s, s.front), s.front, k))


@action(LOCKS, "poll_acquire")
def poll_again(s, k: KEY):
    return in_line(s, k), dict(has_waker=put(s.has_waker, k, True), asleep=put(s.asleep, k, True))


@action(LOCKS, "poll_acquire", "hand_over")
def collect(s, k: KEY):
    """The owner of a request finds it gone from the list, and so has its permits."""
    return s.granted(k), dict(set_granted(s, k, False), held=s.held + s.permits(k))


@action(LOCKS, "hand_over")
def hand_over(s, k: KEY):
    # Assumed: the request is not refused, for the reason that `may_close` gives.
    return And(s.is_group, in_line(s, k), Not(s.has_job(k))), dict(has_job=put(s.has_job, k, True))


@action(LOCKS, "poll_acquire")
def find_job_admitted(s, k: KEY):
    """A blocked `go` finds its request gone. The permit went with its job."""
    return And(s.is_group, 0 < k, k <= s.newest, Not(s.listed(k)), Not(s.granted(k))), {}


# Giving back.


@action(LOCKS, "cancel")
def cancel_listed(s, k: KEY):
    # Assumed: a request is not cancelled once it has a job.
    return And(s.listed(k), Not(s.has_job(k))), dict(unlist(s, k), asleep=put(s.asleep, k, False), assigning=True)


@action(LOCKS, "cancel")
def cancel_granted(s, k: KEY):
    return s.granted(k), dict(set_granted(s, k, False), active=s.active - s.permits(k), assigning=True)


@action(LOCKS, "release_and")
def release(s, n: WEIGHT):
    # Assumed: the caller has the permits that it releases.
    return And(is_weight(s, n), n <= s.held), dict(active=s.active - n, held=s.held - n, assigning=True)


# The limit, and closing.


@action(LOCKS, "set_limit")
def set_limit(s, limit: LIMIT):
    return And(s.active == 0, limit >= 0), dict(notify_waiters(s), limit=limit)


@action(LOCKS, "set_limit")
def keep_limit(s):
    return s.active > 0, {}


@action(LOCKS, "resize")
def resize(s, limit: LIMIT):
    return And(Not(s.is_group), limit >= 0), dict(notify_waiters(s), limit=limit)


@action(LOCKS, "close")
def close(s):
    return may_close(s), dict(notify_waiters(s), closed=True)


# Waiting until nothing is active: `Idle`.


@action(LOCKS, "poll")
def wait_sleeps(s, is_listed: FLAG):
    guard = And(s.active > 0, Implies(is_listed, s.idle_waiters > 0))
    return guard, dict(idle_waiters=s.idle_waiters + If(is_listed, 0, 1))


@action(LOCKS, "poll")
def wait_returns(s):
    return s.active == 0, {}


@action(LOCKS, "poll")
def wait_closes(s):
    return And(s.active == 0, may_close(s)), dict(notify_waiters(s), closed=True)


@action(LOCKS, "drop")
def wait_gives_up(s, is_listed: FLAG):
    return Implies(is_listed, s.idle_waiters > 0), dict(idle_waiters=s.idle_waiters - If(is_listed, 1, 0))


@action(LOCKS, ELSEWHERE)
def read(s):
    return True, {}


# `assign_permits`.


@action(INNER)
def grant(s, k: KEY):
    n, is_job = s.permits(k), s.has_job(k)
    woken = put(s.asleep, k, And(s.asleep(k), Not(s.has_waker(k))))
    changes = dict(unlist(s, k), **set_granted(s, k, Not(is_job)), asleep=woken)
    return And(is_first(s, k), fits(s, n)), dict(changes, active=s.active + n, held=s.held + If(is_job, n, 0))


@action(INNER)
def unlock(s, k: KEY):
    nobody = And(k == 0, ForAll(s, lambda j: Not(in_line(s, j))))
    guard = Or(nobody, And(is_first(s, k), Not(fits(s, s.permits(k)))))
    return guard, dict(idle_waiters=If(s.active == 0, 0, s.idle_waiters), front=k, assigning=False)


# The claims.


@invariant
def active_counts_the_permits_that_are_out(s):
    return s.active == s.held + s.granted_below(s.newest + 1)


@invariant
def a_group_keeps_to_its_limit(s):
    return Implies(s.is_group, s.active <= s.limit)


@step_claim()
def no_admission_passes_the_limit(s, after):
    return Implies(after.active > s.active, after.active <= after.limit)


@step_claim()
def no_admission_overtakes_a_waiter(s, after):
    """Whoever is still in line came later than whoever was admitted, and nobody came from outside."""
    left = lambda k: And(s.listed(k), Not(after.listed(k)))
    in_order = ForAll(s, lambda j: ForAll(s, lambda k: Implies(And(left(k), in_line(after, j)), k < j)))
    from_outside = ForAll(s, lambda k: Not(left(k)))
    nobody_waits = ForAll(s, lambda k: Not(s.listed(k)))
    return Implies(after.active > s.active, And(in_order, Implies(from_outside, nobody_waits)))


@step_claim()
def a_close_is_final(s, after):
    """It then admits only queued tasks that were listed already."""
    no_queued_task = ForAll(s, lambda k: Not(And(s.listed(k), s.survives(k))))
    admits_nothing = Implies(no_queued_task, after.active <= s.active)
    return Implies(s.closed, And(after.closed, after.newest == s.newest, admits_nothing))


@step_claim("wait_returns", "wait_closes")
def a_wait_returns_only_when_nothing_is_active(s, after):
    """No task has a permit, none is on its way to one, and no queued task is still to start."""
    is_over = lambda k: And(granted_permits(s, k) == 0, Not(And(s.listed(k), s.survives(k))))
    return And(s.held == 0, ForAll(s, is_over))


@invariant
def a_sleeping_request_or_job_is_in_line(s):
    """So a request that is granted or refused has been woken, and a job is never refused."""
    sleeper = lambda k: Implies(s.asleep(k), And(in_line(s, k), s.has_waker(k)))
    return ForAll(s, lambda k: And(sleeper(k), Implies(s.has_job(k), in_line(s, k))))


@invariant
def whoever_is_in_line_waits_for_a_release(s):
    """The first in line does not fit. In a group, that means that every slot is taken."""
    blocked = And(in_line(s, s.front), Not(fits(s, s.permits(s.front))), Implies(s.is_group, s.active == s.limit))
    return Or(s.assigning, ForAll(s, lambda k: Implies(in_line(s, k), And(s.front <= k, blocked))))


@invariant
def a_sleeping_wait_has_something_to_wait_for(s):
    return Or(s.assigning, s.idle_waiters == 0, s.active > 0)


# What the induction needs besides.


@invariant
def the_counts_are_not_negative(s):
    return And(s.limit >= 0, s.held >= 0, s.newest >= 0, s.idle_waiters >= 0, s.active >= 0)


@invariant
def requests_are_well_formed(s):
    def request(k):
        is_live = Or(s.listed(k), s.granted(k))
        return And(
            Implies(is_live, And(0 < k, k <= s.newest, is_weight(s, s.permits(k)))),
            Not(And(s.listed(k), s.granted(k))),
            Implies(And(s.listed(k), s.survives(k)), And(s.is_group, s.limit > 0)),
        )

    return ForAll(s, request)


@invariant
def granted_below_is_a_sum(s):
    def pair(j, k):
        through_j = s.granted_below(j) + granted_permits(s, j)
        return And(Implies(j < k, through_j <= s.granted_below(k)), Implies(j + 1 == k, through_j == s.granted_below(k)))

    not_negative = ForAll(s, lambda k: s.granted_below(k) >= 0)
    return And(s.granted_below(0) == 0, not_negative, ForAll(s, lambda j: ForAll(s, lambda k: pair(j, k))))
