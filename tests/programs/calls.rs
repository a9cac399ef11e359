//! Makes one call of a group, a scope, a map, a stream or a race, in either form.

use std::ops::ControlFlow;
use std::time::Duration;

use errgroup::{AsyncScope, Builder, Context, ContextError};
use futures_util::{StreamExt, TryFutureExt};

use crate::ledger::{Error, Ledger, culprit};
use crate::oracle::{self, Report};
use crate::program::{Call, End, Kind, Policy, Spawn, Step};
use crate::steps::{Env, caught, now};

pub async fn run(call: &'static Call, env: Env) -> End {
    let tasks = Tasks { call, ledger: Ledger::new(call.indices().len()), env };
    let report = match tasks.env.is_async {
        true => caught(asynchronous(&tasks)).await,
        false => caught(async { blocking(&tasks) }).await,
    };
    let records = tasks.ledger.records().clone();
    oracle::call(call, &records, &tasks.env, report)
}

struct Tasks {
    call: &'static Call,
    ledger: Ledger,
    env: Env,
}

impl Tasks {
    fn future(
        &self,
        ctx: Context,
        index: usize,
    ) -> impl Future<Output = Result<usize, Error>> + use<> {
        let call = self.call;
        let task = self.ledger.task(index, call.step(index), &self.env);
        task.run(ctx, move |records| oracle::start(call, records, index), || {})
    }

    /// For a group, whose tasks have no value.
    fn unit(&self, ctx: &Context, index: usize) -> impl Future<Output = Result<(), Error>> + use<> {
        self.future(ctx.clone(), index).map_ok(drop)
    }
}

fn builder(call: &Call) -> Builder<Error> {
    let mut builder = Builder::new().limit(call.limit);
    if let Some(executor) = call.executor {
        builder = builder.executor(executor);
    }
    if call.catch_panics {
        builder = builder.catch_panics(|panic| {
            let text = panic.message();
            culprit(text).map_or_else(|| Error::Other(text.into()), Error::Failure)
        });
    }
    builder = match call.kind {
        Kind::Stream { ordered: true, window, .. } => builder.window(window),
        Kind::Stream { ordered: false, window, .. } => builder.window(window).unordered(),
        Kind::Race { stagger } => builder.stagger(stagger),
        _ => builder,
    };
    match call.policy {
        Policy::FirstError => builder,
        Policy::PreferFailures => builder.prefer_failures(),
        Policy::CollectErrors => builder.collect_errors(usize::MAX),
        Policy::KeepGoing => builder.keep_going(usize::MAX),
        Policy::DropFailures => {
            builder.filter(|error| (!matches!(error, Error::Failure(_))).then_some(error))
        }
    }
}

fn blocking(tasks: &Tasks) -> Report {
    let (builder, parent, items) = (builder(tasks.call), &tasks.env.ctx, tasks.call.indices());
    let task = |ctx: &Context, index| now(tasks.future(ctx.clone(), index));
    let item = |ctx: &Context, index: Result<_, ContextError>| task(ctx, index?);
    let input = || -> Box<dyn Iterator<Item = _> + Send> {
        let items = items.clone();
        match tasks.call.abandons_input {
            true => Box::new(parent.iter_or_abandon(|| items)),
            false => Box::new(items.map(Ok)),
        }
    };
    match tasks.call.kind {
        Kind::Group(_) | Kind::DroppedGroup | Kind::Shutdown(_) => {
            let (group, ctx) = builder.group_with_context(parent);
            for task in items.map(|index| tasks.unit(&ctx, index)) {
                match tasks.call.kind {
                    Kind::Group(Spawn::Queued) => group.go_queued(|| now(task)),
                    Kind::Group(Spawn::Checked) => _ = group.go_checked(&ctx, || now(task)),
                    _ => group.go(|| now(task)),
                }
            }
            match tasks.call.kind {
                Kind::DroppedGroup => Report::default(),
                _ => Report::all(group.wait_all().map(|()| Vec::new())),
            }
        }
        Kind::Scope => Report::all(builder.scope_all(parent, |scope| {
            let spawn = |index| scope.spawn(move |ctx| task(ctx, index));
            let handles = Vec::from_iter(items.skip(1).map(spawn));
            let mut values = vec![task(scope.context(), 0)?];
            values.extend(handles.into_iter().flat_map(|handle| handle.join()));
            Ok(values)
        })),
        Kind::Map => Report::first(builder.map(parent, input(), item)),
        Kind::ForEach => {
            let result = builder.for_each(parent, input(), |ctx, index| item(ctx, index).map(drop));
            Report::first(result.map(|()| Vec::new()))
        }
        Kind::MapAll => Report::indexed(builder.map_all(parent, input(), item)),
        Kind::Stream { wanted, .. } => {
            let mut values = Vec::new();
            let result = builder.stream(parent, input(), item, |value| {
                values.push(value);
                Ok(if values.len() < wanted {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                })
            });
            Report { values, errors: Vec::from_iter(result.err()) }
        }
        Kind::Race { .. } => {
            Report::all(builder.first_ok(parent, input(), item).map(|won| vec![won]))
        }
    }
}

async fn asynchronous(tasks: &Tasks) -> Report {
    let (builder, parent, items) = (builder(tasks.call), &tasks.env.ctx, tasks.call.indices());
    let item = |ctx, index| tasks.future(ctx, index);
    match tasks.call.kind {
        Kind::Group(_) | Kind::DroppedGroup | Kind::Shutdown(_) => {
            let (group, ctx) = builder.async_group_with_context(parent);
            for index in items {
                let task = tasks.unit(&ctx, index);
                match tasks.call.kind {
                    Kind::Group(Spawn::Go) => group.go(task).await,
                    Kind::Group(Spawn::Checked) => _ = group.go_checked(&ctx, task).await,
                    _ => group.go_queued(task),
                }
            }
            tasks.env.pause(Duration::ZERO).await;
            match tasks.call.kind {
                Kind::DroppedGroup => Report::default(),
                Kind::Shutdown(grace) => Report::shutdown(group.shutdown(grace).await),
                _ => Report::all(group.wait_all().await.map(|()| Vec::new())),
            }
        }
        Kind::Scope => {
            let body = |scope: AsyncScope<Error>| async move {
                let mut handles = Vec::new();
                for index in items.skip(1) {
                    let task = item(scope.context().clone(), index);
                    handles.push(match tasks.call.step(index) {
                        Step::OnExecutor(_) => scope.spawn_blocking(|_| now(task)).await,
                        _ => scope.spawn(task).await,
                    });
                }
                let mut values = vec![item(scope.context().clone(), 0).await?];
                for handle in handles {
                    values.extend(handle.join().await);
                }
                Ok(values)
            };
            Report::first(builder.scope_async(parent, body).await)
        }
        Kind::Map => Report::first(builder.map_async(parent, items, item).await),
        Kind::ForEach => {
            let result =
                builder.for_each_async(parent, items, |ctx, index| tasks.unit(&ctx, index));
            Report::first(result.await.map(|()| Vec::new()))
        }
        Kind::MapAll => Report::indexed(builder.map_all_async(parent, items, item).await),
        Kind::Stream { wanted, .. } => {
            let (mut stream, mut report) =
                (builder.stream_async(parent, items, item), Report::default());
            while report.values.len() < wanted {
                let Some(next) = stream.next().await else { break };
                assert!(report.errors.is_empty(), "ASYNC-28: an error was not yielded last");
                next.map_or_else(
                    |error| report.errors.push(error),
                    |value| report.values.push(value),
                );
            }
            report
        }
        Kind::Race { .. } => {
            Report::all(builder.first_ok_async(parent, items, item).await.map(|won| vec![won]))
        }
    }
}
