//! Random sequences of operations.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::reference::group::{Close, Ending, Op, Spawn, Via, Watch};
use super::reference::tree::{self, Cancel, Child};

/// The arguments of `reference::group::run`: whether the group has a context, and the operations.
pub type Sequence = (bool, Vec<Op>);

fn ending() -> impl Strategy<Value = Ending> {
    prop_oneof![5 => Just(Ending::Succeed), 3 => Just(Ending::Fail), 1 => Just(Ending::Panic)]
}

fn limit() -> impl Strategy<Value = Option<usize>> {
    prop_oneof![6 => (0..4_usize).prop_map(Some), 1 => select(vec![None, Some(usize::MAX)])]
}

fn spawn(kinds: &[Spawn]) -> impl Strategy<Value = Op> + use<> {
    let via = select(vec![Via::Group, Via::Spawner]);
    (via, select(kinds.to_vec())).prop_map(|(via, spawn)| Op::Spawn(via, spawn))
}

fn error_op() -> impl Strategy<Value = Op> {
    prop_oneof![
        10 => spawn(&[Spawn::Go]),
        8 => (any::<u8>(), ending()).prop_map(|(index, ending)| Op::End(index, ending)),
        1 => select(vec![Op::Cancel, Op::CancelParent]),
        1 => Just(Op::SeeStarted),
        1 => ending().prop_map(Op::WaitCloned),
    ]
}

fn limit_op() -> impl Strategy<Value = Op> {
    prop_oneof![
        9 => spawn(&Spawn::ALL),
        // More of those that fill the line, whatever has been cancelled.
        3 => spawn(&[Spawn::Go, Spawn::Queued]),
        6 => (any::<u8>(), ending()).prop_map(|(index, ending)| Op::End(index, ending)),
        2 => limit().prop_map(Op::SetLimit),
        2 => limit().prop_map(Op::TrySetLimit),
        1 => Just(Op::Stop),
        1 => Just(Op::SeeStarted),
    ]
}

fn close() -> impl Strategy<Value = Op> {
    let how = select(vec![Close::Wait, Close::Drop, Close::Detach]);
    (how, ending()).prop_map(|(how, last)| Op::Close(how, last))
}

/// Tasks that end in every way and order, with no limit.
pub fn errors() -> impl Strategy<Value = Sequence> {
    (any::<bool>(), vec(error_op(), 0..24))
}

/// Every spawn and both setters, in a group that starts with a limit.
pub fn limits() -> impl Strategy<Value = Sequence> {
    let ops = (limit(), vec(limit_op(), 0..32));
    (any::<bool>(), ops.prop_map(|(limit, ops)| [vec![Op::SetLimit(limit)], ops].concat()))
}

/// Threads block under a limit of 0, and then the limit rises: each task that fits must start.
pub fn raised() -> impl Strategy<Value = Sequence> {
    let any_kind = spawn(&[Spawn::Go, Spawn::Until(Watch::Own), Spawn::Checked(Watch::Stop)]);
    let blocked = prop_oneof![vec(spawn(&[Spawn::Go]), 1..=12), vec(any_kind, 1..=12)];
    let ops =
        (blocked, proptest::option::weighted(0.9, 1..=12_usize)).prop_map(|(blocked, limit)| {
            [vec![Op::SetLimit(Some(0))], blocked, vec![Op::SetLimit(limit), Op::SeeStarted]]
                .concat()
        });
    (any::<bool>(), ops)
}

/// Every operation, on a few groups in turn that each start with a limit and end in any way.
pub fn lives() -> impl Strategy<Value = Sequence> {
    let op = prop_oneof![8 => limit_op(), 4 => error_op(), 1 => Just(Op::WaitTimeout)];
    let life = (limit(), vec(op, 0..16), close())
        .prop_map(|(limit, ops, close)| [vec![Op::SetLimit(limit)], ops, vec![close]].concat());
    (any::<bool>(), vec(life, 1..3).prop_map(|lives| lives.concat()))
}

/// Every operation on a tree of contexts.
pub fn trees() -> impl Strategy<Value = Vec<tree::Op>> {
    use tree::Op::{After, Derive, DropAfter, DropCanceller, DropContext, DropDone};
    use tree::Op::{Observe, Poll, Stop, Watch};

    // Low indices make deep trees, and the others wide ones.
    let index = || prop_oneof![0..3_u8, any::<u8>()];
    let child = prop_oneof![
        6 => Just(Child::WithCancel),
        3 => (-2..6_i8).prop_map(Child::WithDeadline),
        2 => (0..3_u8).prop_map(Child::WithValue),
        1 => select(vec![Child::WithoutCancel, Child::WithEndlessTimeout]),
    ];
    let cancel = select(vec![Cancel::Plain, Cancel::WithCause, Cancel::ByGuard]);
    let others: Vec<fn(u8) -> tree::Op> =
        vec![Observe, DropContext, DropCanceller, After, Stop, DropAfter, Watch, Poll, DropDone];
    let op = prop_oneof![
        5 => (index(), child).prop_map(|(index, child)| Derive(index, child)),
        1 => (index(), cancel).prop_map(|(index, how)| tree::Op::Cancel(index, how)),
        9 => (index(), select(others)).prop_map(|(index, op)| op(index)),
    ];
    vec(op, 0..60)
}
