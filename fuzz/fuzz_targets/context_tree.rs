//! Sequences of operations on a tree of contexts, held against the reference model.
//!
//! The model predicts no panic here, so libFuzzer's hook stays as it is.
#![no_main]

mod exit;

use arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use reference::tree::{self, Cancel, Child, Op};

fn op(input: &mut Unstructured) -> Result<Op> {
    let (kind, index) = (input.int_in_range(0..=19_u8)?, input.arbitrary()?);
    Ok(match kind {
        0..=2 => Op::Derive(index, Child::WithCancel),
        3 | 4 => Op::Derive(index, Child::WithDeadline(input.int_in_range(-2..=5)?)),
        5 => Op::Derive(index, Child::WithEndlessTimeout),
        6 => Op::Derive(index, Child::WithValue(input.arbitrary()?)),
        7 => Op::Derive(index, Child::WithoutCancel),
        8 => Op::Cancel(index, Cancel::Plain),
        9 => Op::Cancel(index, Cancel::WithCause),
        10 => Op::Cancel(index, Cancel::ByGuard),
        11 => Op::Observe(index),
        12 => Op::DropContext(index),
        13 => Op::DropCanceller(index),
        14 => Op::After(index),
        15 => Op::Stop(index),
        16 => Op::DropAfter(index),
        17 => Op::Watch(index),
        18 => Op::Poll(index),
        _ => Op::DropDone(index),
    })
}

fn context_tree(mut input: Unstructured) -> Result<()> {
    let mut ops = Vec::new();
    while !input.is_empty() {
        ops.push(op(&mut input)?);
    }
    tree::run(&ops);
    Ok(())
}

// Checks: CTX-1, CTX-2, CTX-3, CTX-4, CTX-5, CTX-6, CTX-7, CTX-8, CTX-9, CTX-10, CTX-11, CTX-12.
// Checks: RES-3.
fuzz_target!(init: exit::retire_threads_at_exit(), |bytes: &[u8]| {
    context_tree(Unstructured::new(bytes)).expect("any bytes make a sequence");
});
