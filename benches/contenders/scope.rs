//! This crate's scopes, maps and streams, and its helping executor.

use std::io;
use std::ops::ControlFlow;

use errgroup::{Builder, Context, Executor};

use crate::workloads::*;

pub const CONTENDERS: &[Contender] = &[
    ("errgroup-scope", SCOPE),
    ("errgroup-helping", HELPING),
    ("errgroup-for_each", &[("files", files)]),
    ("errgroup-map", MAP),
    ("errgroup-stream", STREAM),
];

const SCOPE: &[Case] = &[
    ("rpc", rpc),
    ("tree", |leaves| tree(&Context::background(), leaves.ilog2(), Executor::Pool).unwrap()),
    ("fanout4", scoped_fanout4),
];

const HELPING: &[Case] = &[
    ("tree", |leaves| tree(&Context::background(), leaves.ilog2(), Executor::Helping).unwrap()),
    ("fanout4", helping_fanout4),
];

const MAP: &[Case] = &[("cpu_map", cpu_map), ("stream_lines", map_lines)];

const STREAM: &[Case] = &[
    ("stream", |n| stream(0..n, busy_item, 0..n)),
    ("stream_lines", |n| stream(lines(n), parse_and_double, doubled(n))),
];

fn files(count: usize) {
    let read = |_: &Context, index| system::read_file(index).map_err(io::Error::other);
    errgroup::for_each(&Context::background(), 8, 0..count, read).unwrap();
}

fn rpc(scopes: usize) {
    let sockets = system::connect();
    for _ in 0..scopes {
        errgroup::scope(&Context::background(), |s| {
            sockets.iter().for_each(|socket| s.go(move |_| system::round_trip(socket)));
            Ok(())
        })
        .unwrap();
    }
}

fn tree(ctx: &Context, depth: u32, executor: Executor) -> Outcome {
    if depth == 0 {
        return busy();
    }
    Builder::new().executor(executor).scope(ctx, |s| {
        (0..2).for_each(|_| s.go(move |ctx| tree(ctx, depth - 1, executor)));
        Ok(())
    })
}

fn scoped_fanout4(scopes: usize) {
    for _ in 0..scopes {
        errgroup::scope(&Context::background(), |s| {
            (0..4).for_each(|_| s.go(|_| empty()));
            Ok(())
        })
        .unwrap();
    }
}

fn helping_fanout4(groups: usize) {
    for _ in 0..groups {
        let builder = Builder::new().executor(Executor::Helping);
        let (group, _ctx) = builder.group_with_context(&Context::background());
        (0..4).for_each(|_| group.go(empty));
        group.wait().unwrap();
    }
}

fn busy_item(_: &Context, item: usize) -> io::Result<usize> {
    busy().map(|()| item).map_err(io::Error::other)
}

fn cpu_map(items: usize) {
    let mapped = errgroup::map(&Context::background(), *CORES, 0..items, busy_item);
    assert_in_order(mapped.unwrap(), items);
}

/// The numbers from 0 as lines of text, each made when it is asked for, as `BufRead::lines` does.
fn lines(count: usize) -> impl Iterator<Item = String> + Send {
    (0..count).map(|number| number.to_string())
}

fn parse_and_double(_: &Context, line: String) -> io::Result<usize> {
    Ok(2 * line.parse::<usize>().map_err(io::Error::other)?)
}

fn doubled(count: usize) -> impl Iterator<Item = usize> {
    (0..count).map(|number| 2 * number)
}

fn map_lines(count: usize) {
    let mapped = errgroup::map(&Context::background(), *CORES, lines(count), parse_and_double);
    assert!(mapped.unwrap().into_iter().eq(doubled(count)));
}

/// Streams `items` through `f`, and checks each result as it arrives.
fn stream<T: Send>(
    items: impl Iterator<Item = T> + Send,
    f: impl Fn(&Context, T) -> io::Result<usize> + Sync,
    mut expected: impl Iterator<Item = usize>,
) {
    let sink = |result| {
        assert_eq!(Some(result), expected.next());
        Ok(ControlFlow::Continue(()))
    };
    errgroup::stream(&Context::background(), *CORES, items, f, sink).unwrap();
    assert_eq!(expected.next(), None);
}
