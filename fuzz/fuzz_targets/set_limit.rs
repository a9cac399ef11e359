//! Sequences of operations on a group under each executor, held against the reference model.
#![no_main]

mod exit;

use arbitrary::{Result, Unstructured};
use errgroup::PoolConfig;
use libfuzzer_sys::fuzz_target;
use reference::group::{self, Close, EXECUTORS, Ending, Op, Spawn, Via};

fn set_up() {
    reference::panics::excuse_predicted();
    exit::retire_threads_at_exit();
}

/// Mostly small enough to be reached.
fn limit(input: &mut Unstructured) -> Result<Option<usize>> {
    Ok(match input.int_in_range(0..=7)? {
        5 => None,
        6 => Some(usize::MAX),
        7 => Some(input.arbitrary()?),
        small => Some(small),
    })
}

fn ending(input: &mut Unstructured) -> Result<Ending> {
    input.choose(&[Ending::Succeed, Ending::Fail, Ending::Panic]).copied()
}

fn op(input: &mut Unstructured) -> Result<Op> {
    Ok(match input.int_in_range(0..=19_u8)? {
        0..=2 => Op::SetLimit(limit(input)?),
        3 => Op::TrySetLimit(limit(input)?),
        4..=8 => {
            Op::Spawn(*input.choose(&[Via::Group, Via::Spawner])?, *input.choose(&Spawn::ALL)?)
        }
        9 => Op::SeeStarted,
        10..=13 => Op::End(input.arbitrary()?, ending(input)?),
        14 => Op::Cancel,
        15 => Op::CancelParent,
        16 => Op::Stop,
        17 => Op::WaitCloned(ending(input)?),
        18 => Op::WaitTimeout,
        _ => Op::Close(*input.choose(&[Close::Wait, Close::Drop, Close::Detach])?, ending(input)?),
    })
}

fn set_limit(mut input: Unstructured) -> Result<()> {
    PoolConfig::new().executor(*input.choose(&EXECUTORS)?).install();
    let (with_context, mut ops) = (input.arbitrary()?, Vec::new());
    while !input.is_empty() {
        ops.push(op(&mut input)?);
    }
    group::run(group::plain, with_context, &ops);
    Ok(())
}

// Checks: LIM-1, LIM-2, LIM-3, LIM-4, LIM-5, LIM-6, LIM-7, LIM-8, LIM-9, RUN-1, RUN-5, RUN-6.
// Checks: ERR-1, ERR-2, ERR-4, ERR-6, ERR-7, ERR-8, PANIC-2, PANIC-3, WAIT-1, WAIT-3, WAIT-4.
// Checks: LIM-11, LIM-12, ERR-9, EXEC-1, EXEC-2.
fuzz_target!(init: set_up(), |bytes: &[u8]| {
    set_limit(Unstructured::new(bytes)).expect("any bytes make a sequence");
});
