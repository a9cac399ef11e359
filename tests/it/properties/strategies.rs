//! Random sequences of operations.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::reference::group::{Close, Ending, Op, Spawn};
use super::reference::tree::{self, Cancel, Child};

/// The arguments of `reference::group::run`: whether the group has a context, and the operations.
pub type Sequence = (bool, Vec<Op>);

fn ending() -> impl Strategy<Value = Ending> {
    prop_oneof![5 => Just(Ending::Succeed), 3 => Just(Ending::Fail), 1 => Just(Ending::Panic)]
}

fn limit() -> impl Strategy<Value = Option<usize>> {
    prop_oneof![6 => (0..4_usize).prop_map(Some), 1 => select(vec![None, Some(usize::MAX)])]
}

fn error_op() -> impl Strategy<Value = Op> {
    prop_oneof![
        10 => Just(Op::Spawn(Spawn::Go)),
        8 => (any::<u8>(), ending()).prop_map(|(index, ending)| Op::End(index, ending)),
        1 => select(vec![Op::Cancel, Op::CancelParent]),
        1 => ending().prop_map(Op::WaitCloned),
    ]
}

fn limit_op() -> impl Strategy<Value = Op> {
    let spawns = vec![Spawn::Go, Spawn::TryGo, Spawn::UntilDone, Spawn::UntilStopped];
    prop_oneof![
        10 => select(spawns).prop_map(Op::Spawn),
        6 => (any::<u8>(), ending()).prop_map(|(index, ending)| Op::End(index, ending)),
        2 => limit().prop_map(Op::SetLimit),
        2 => limit().prop_map(Op::TrySetLimit),
        1 => Just(Op::Stop),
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
