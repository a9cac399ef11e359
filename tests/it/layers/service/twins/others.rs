//! The rows of the twins outside services. Most of these calls fix the form of their work.

use errgroup::{AsyncGroup, Group, Program};

use super::twin::block;
use super::*;

type Error = io::Error;

/// Task 0 runs until it is cancelled, and task 1 fails.
async fn task(ctx: Context, index: usize) -> Result<(), Error> {
    Err(if index == 0 { ctx.done().await.into() } else { io::Error::other("boom") })
}

#[test]
fn a_group_gives_the_error_that_cancelled_it() {
    each(async |t| {
        let blocking = || {
            let (group, ctx) = Group::with_context(&Context::background());
            for future in [0, 1].map(|index| task(ctx.clone(), index)) {
                group.go(|| block(future));
            }
            group.wait()
        };
        let other = async {
            let (group, ctx) = AsyncGroup::with_context(&Context::background());
            for index in 0..2 {
                group.go(task(ctx.clone(), index)).await;
            }
            group.wait().await
        };
        assert_eq!(t.call(blocking, other).await.unwrap_err().to_string(), "boom");
    });
}

#[test]
fn a_scope_gives_the_error_of_its_task_and_not_the_cancellation_of_its_body() {
    each(async |t| {
        let root = Context::background();
        let other = errgroup::scope_async(&root, async |s| {
            s.go(task(s.context().clone(), 1)).await;
            task(s.context().clone(), 0).await
        });
        let blocking = || {
            errgroup::scope(&root, |s| {
                s.go(|ctx| block(task(ctx.clone(), 1)));
                block(task(s.context().clone(), 0))
            })
        };
        assert_eq!(t.call(blocking, other).await.unwrap_err().to_string(), "boom");
    });
}

#[test]
fn a_map_gives_the_error_that_cancelled_it() {
    each(async |t| {
        let root = Context::background();
        let blocking =
            || errgroup::map(&root, 2, 0..2, |ctx, index| block(task(ctx.clone(), index)));
        let other = async { errgroup::map_async(&Context::background(), 2, 0..2, task).await };
        assert_eq!(t.call(blocking, other).await.unwrap_err().to_string(), "boom");
    });
}

#[test]
fn a_program_stops_with_its_first_part_and_gives_the_root_error() {
    each(async |t| {
        let work = if t.may_block() || t.calls == Form::Async { t.work } else { Form::Blocking };
        let twin = t.clone();
        let start = move |program: &mut Program<Error>, _: Context| {
            for index in 0..2 {
                match work {
                    Form::Blocking => program.go("", move |ctx| block(task(ctx.clone(), index))),
                    Form::Async => {
                        twin.with_runtime(|| program.go_async("", move |ctx| task(ctx, index)));
                    }
                }
            }
            Ok(())
        };
        let root = Context::background();
        let result = match t.calls {
            Form::Blocking => Program::run(&root, HOUR, start),
            Form::Async => {
                Program::run_async(&root, HOUR, async move |program, work| start(program, work))
                    .await
            }
        };
        assert_eq!(result.unwrap_err().to_string(), "boom");
    });
}

#[test]
fn a_ticker_ticks_until_its_context_ends() {
    each(async |t| {
        let (ctx, canceller) = gate();
        let mut ticker = ctx.ticker(Duration::from_millis(1));
        for is_live in [true, false] {
            let tick = match t.calls {
                Form::Blocking => ticker.next(),
                Form::Async => ticker.next_async().await,
            };
            assert_eq!(tick.is_some(), is_live);
            canceller.cancel();
        }
    });
}
