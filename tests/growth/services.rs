//! Services, stacks and supervisors.

use std::sync::mpsc;
use std::time::Duration;
use std::{future, iter};

use errgroup::service::{Service, Stack, Tasks};
use errgroup::supervise::{Restart, Supervisor};
use errgroup::{Context, Program, scope};
use tokio::task::yield_now;

use crate::asynchronous::{gated, ok, open};
use crate::blocking::fail;
use crate::contexts::root;
use crate::sweep::{Memory::*, Sweep};
use crate::{HOUR, Outcome};

fn service() -> Service<String> {
    Service::start(&root(), |_| Ok(())).unwrap()
}

pub fn cases(sweep: &mut Sweep) {
    blocking(sweep);
    asynchronous(sweep);
    let eager = || Supervisor::new().backoff(Duration::ZERO, Duration::ZERO);
    sweep.pooled("restarts", Flat, |run| {
        let mut results = iter::repeat_n(fail(), run.n);
        let worker = move |_: &Context| results.next().unwrap_or(Ok(()));
        let supervisor = eager().budget(usize::MAX, Duration::ZERO);
        supervisor.worker("name", Restart::OnFailure, worker).run(&root()).unwrap();
    });
    sweep.pooled("workers", Linear, |run| {
        let add = |it: Supervisor<String>, _| it.worker("name", Restart::Never, |_| Ok(()));
        (0..run.n).fold(eager(), add).run(&root()).unwrap();
    });
    sweep.on_tokio("async workers that restart", Linear, async |run| {
        let add = |supervisor: Supervisor<String>, _| {
            let mut results = [fail(), Ok(())].into_iter().map(future::ready);
            supervisor.worker_async("name", Restart::OnFailure, move |_| results.next().unwrap())
        };
        (0..run.n).fold(eager().budget(run.n, HOUR), add).run_async(&root()).await.unwrap();
    });
}

fn blocking(sweep: &mut Sweep) {
    sweep.pooled("tasks with scopes, one at a time", Flat, |run| {
        let (service, (sender, ended)) = (service(), mpsc::channel());
        run.repeat(|| {
            let sender = sender.clone();
            let inner = move |_: &Context| Ok(sender.send(()).unwrap());
            service.tasks().named("name").go(|ctx| scope(ctx, |scope| Ok(scope.go(inner))));
            ended.recv().unwrap();
        });
    });
    sweep.pooled("tasks and clean-ups that fail", Linear, |run| {
        let service = service();
        run.repeat(|| {
            (service.tasks().go(|_| fail()), service.tasks().on_close(HOUR, |_| fail())).1
        });
        assert!(service.close().unwrap_err().to_string().len() > run.n);
    });
    sweep.pooled("closes that give up, and closes that repeat", Flat, |run| {
        let (service, (gate, opened)) = (service(), mpsc::channel::<()>());
        service.tasks().go(move |_| Ok(_ = opened.recv()));
        let done = Context::background().with_timeout(Duration::ZERO);
        run.repeat(|| drop(service.close_until(&done).unwrap_err()));
        drop(gate);
        run.repeat(|| service.close().unwrap());
    });
    sweep.pooled("starts that fail, on one stack", Flat, |run| {
        let mut stack = Stack::new(&root());
        run.repeat(|| drop(stack.start(|_| fail::<()>()).unwrap_err()));
    });
    sweep.pooled("the parts of a program", Linear, |run| {
        let start =
            |program: &mut Program<String>, _| Ok(run.repeat(|| program.go("name", |_| Ok(()))));
        Program::run(&root(), HOUR, start).unwrap();
    });
    for (name, timeout) in [("a stack", None), ("a stack with stop timeouts", Some(HOUR))] {
        sweep.pooled(name, Linear, |run| {
            let mut stack = Stack::new(&root());
            let start = |tasks: &Tasks<String>| {
                timeout.inspect(|&timeout| tasks.set_stop_timeout(timeout));
                Ok(tasks.go(|_| Ok(())))
            };
            run.repeat(|| stack.start(start).unwrap());
            stack.close().unwrap();
        });
    }
}

fn asynchronous(sweep: &mut Sweep) {
    sweep.on_tokio("async and tracked tasks, one at a time", Flat, async |run| {
        let service = service();
        for _ in 0..run.n {
            service.tasks().go_async(|_| ok());
            service.tasks().track(yield_now()).await.unwrap();
        }
        service.close_async().await.unwrap();
    });
    sweep.on_tokio("async tasks that end during a close", Linear, async |run| {
        let service = service();
        service.tasks().set_stop_timeout(HOUR);
        let gates = run.make(|_| {
            let (task, gate) = gated();
            service.tasks().go_async(|_| task);
            gate
        });
        tokio::join!(service.close_async(), open(gates)).0.unwrap();
    });
    sweep.on_tokio("async tasks that are aborted, and clean-ups", Linear, async |run| {
        let service = service();
        service.tasks().set_stop_timeout(Duration::ZERO);
        run.repeat(|| service.tasks().go_async(|_| future::pending()));
        run.repeat(|| service.tasks().on_close_async(HOUR, |_| ok()));
        service.close_async().await.unwrap_err();
    });
    sweep.on_tokio("spawns into a dropped service", Linear, async |run| {
        let (service, (ended, gate)) = (service(), gated());
        let tasks = service.tasks().clone();
        tasks.go_async(|_| future::pending());
        tasks.on_close_async(HOUR, |_| async { Ok(drop(gate)) });
        drop(service);
        run.repeat(|| tasks.go_async(|_| future::pending::<Outcome>()));
        ended.await.unwrap();
    });
    sweep.on_tokio("an async stack that is dropped", Linear, async |run| {
        let (mut stack, (ended, gate)) = (Stack::new(&root()), gated());
        let bottom = |tasks: &Tasks<String>| Ok(tasks.on_close(HOUR, |_| Ok(drop(gate))));
        stack.start(bottom).unwrap();
        for _ in 0..run.n {
            let start = async |tasks: Tasks<String>| Ok(tasks.go_async(|_| future::pending()));
            stack.start_async(start).await.unwrap();
        }
        drop(stack);
        ended.await.unwrap();
    });
}
