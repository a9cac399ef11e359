//! Three stages joined by channels: `pipeline FILE` prints the prime factors of each line's number.
//!
//! One stage reads, several factor (fan-out), and one prints (fan-in), in no fixed order. Three
//! rules make a stage that fails or panics end all the others, and be the one that is reported:
//!
//! 1. Each stage owns its ends of the channels, so they close when it ends.
//! 2. Each send and receive goes through `Context::block_on`, so cancellation ends it.
//! 3. A stage that finds a channel closed returns `Ok`. A failing stage closes its channels just
//!    before its error is recorded, so an error about the closed channel could be reported instead.
//!    (`Builder::collect_errors` is the other way out: it reports both.)
//!
//! By rule 3 a stage cannot tell the end of its input from a failure upstream. Commit to a result
//! only after the scope has returned `Ok`.
//!
//! For exactly these three stages, `errgroup::stream` does the same in one call. This program is
//! the pattern for pipelines of other shapes.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use errgroup::Context;

/// Passes each item of `source` through `work`, on `workers` tasks, and then to `sink`.
pub fn pipeline<A: Send, B: Send>(
    ctx: &Context,
    workers: usize,
    source: impl Iterator<Item = Result<A>> + Send,
    work: &(impl Fn(A) -> Result<B> + Sync),
    mut sink: impl FnMut(B) -> Result<()>,
) -> Result<()> {
    errgroup::scope(ctx, |s| {
        let (to_workers, inputs) = async_channel::bounded(workers);
        let (to_sink, outputs) = async_channel::bounded(workers);

        s.named("source").go(move |ctx| {
            for item in source {
                let Ok(()) = ctx.block_on(to_workers.send(item?))? else { break };
            }
            Ok(())
        });

        // The last worker gets the originals. One that stayed here would keep its channel open.
        for (inputs, to_sink) in std::iter::repeat_n((inputs, to_sink), workers) {
            s.named("worker").go(move |ctx| {
                while let Ok(item) = ctx.block_on(inputs.recv())? {
                    let Ok(()) = ctx.block_on(to_sink.send(work(item)?))? else { break };
                }
                Ok(())
            });
        }

        while let Ok(result) = s.context().block_on(outputs.recv())? {
            sink(result)?;
        }
        Ok(())
    })
}

fn main() -> ExitCode {
    let paths: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [path] = &paths[..] else {
        eprintln!("usage: pipeline FILE");
        return ExitCode::from(2);
    };
    if let Err(error) = factor_file(path) {
        eprintln!("pipeline: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn factor_file(path: &Path) -> Result<()> {
    let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
    let lines = BufReader::new(file)
        .lines()
        .zip(1_u64..)
        .map(|(text, line)| Ok((line, text.with_context(|| format!("cannot read line {line}"))?)));
    let factor = |(line, text): (u64, String)| {
        let number = text.trim().parse().with_context(|| format!("line {line} is {text:?}"))?;
        Ok(format!("{number}:{}", factors(number)))
    };
    let mut out = BufWriter::new(io::stdout());
    let print = |text| writeln!(out, "{text}").context("cannot print");

    pipeline(&Context::background(), 4, lines, &factor, print)?;
    out.flush().context("cannot print")
}

/// The prime factors of `number`, each after a space.
fn factors(mut number: u32) -> String {
    let (mut text, mut divisor) = (String::new(), 2);
    while number > 1 {
        if divisor > number / divisor {
            divisor = number;
        }
        while number % divisor == 0 {
            text += &format!(" {divisor}");
            number /= divisor;
        }
        divisor += 1;
    }
    text
}
