//! `examples/pipeline.rs`: the program on real files, and its `pipeline` with stages that fail.

#[allow(dead_code, reason = "the program's own stages run in its process")]
#[path = "../../../examples/pipeline.rs"]
mod program;

use std::panic::{self, AssertUnwindSafe};
use std::process::Command;
use std::{fs, io};

use anyhow::Result;
use errgroup::{Context, ContextError};
use tempfile::NamedTempFile;

use self::program::pipeline;
use super::{fails, run};
use crate::support::{example, watched};

/// A file of `contents`, and the example set to read it.
fn reading(contents: impl AsRef<[u8]>) -> (NamedTempFile, Command) {
    let (file, mut command) = (NamedTempFile::new().unwrap(), example("pipeline"));
    fs::write(&file, contents).unwrap();
    command.arg(file.path());
    (file, command)
}

#[test]
fn each_number_is_factored_once() {
    watched(|| {
        let (_file, mut command) =
            reading("0\n1\n2\n 360 \n49\n4294967291\n4294967295\n".repeat(40));
        let (code, stdout, stderr) = run(&mut command);
        let mut lines: Vec<_> = stdout.lines().collect();
        lines.sort_unstable();
        let expected = [
            "0:",
            "1:",
            "2: 2",
            "360: 2 2 2 3 3 5",
            "4294967291: 4294967291",
            "4294967295: 3 5 17 257 65537",
            "49: 7 7",
        ];
        assert_eq!((code, stderr.as_str()), (0, ""));
        assert_eq!(lines, expected.map(|line| [line; 40]).concat());
        assert_eq!(run(&mut reading("").1), (0, "".into(), "".into()));
    });
}

#[test]
fn the_program_reports_the_stage_that_failed() {
    watched(|| {
        let good = "1024\n".repeat(1_000);
        let (_file, mut command) = reading([good.as_bytes(), b"\xff\n", good.as_bytes()].concat());
        fails(&mut command, 1, "pipeline: cannot read line 1001: ");

        let (_file, mut command) = reading(format!("{good}ten\n{good}"));
        fails(&mut command, 1, "pipeline: line 1001 is \"ten\": invalid digit");

        // More than a pipe holds, as another test's child may keep the closed end open a while.
        let (file, mut command) = reading(good.repeat(50));
        let (_, unread) = io::pipe().unwrap();
        fails(command.stdout(unread), 1, "pipeline: cannot print: ");

        fails(example("pipeline").arg(file.path().join("missing")), 1, "pipeline: cannot open ");
        fails(&mut example("pipeline"), 2, "usage: pipeline FILE");
    });
}

/// Runs an endless source through three stages, each of which calls `visit` with its own index.
fn endless(
    ctx: &Context,
    workers: usize,
    visit: impl Fn(u8, u32) -> Result<()> + Sync,
) -> Result<()> {
    let source = (0..).map(|item| visit(0, item).map(|()| item));
    pipeline(ctx, workers, source, &|item| visit(1, item).map(|()| item), |item| visit(2, item))
}

#[test]
fn any_stage_that_fails_or_panics_ends_an_endless_pipeline() {
    watched(|| {
        for round in 0..240_u32 {
            let (stage, panics) = ((round % 3) as u8, round % 2 == 0);
            let (workers, fatal) = (if round % 12 < 6 { 1 } else { 3 }, round / 12);
            let visit = |at, item| match (at, item) == (stage, fatal) {
                true if panics => panic::resume_unwind(Box::new(stage)),
                true => Err(anyhow::Error::msg(stage)),
                false => Ok(()),
            };
            let run = AssertUnwindSafe(|| endless(&Context::background(), workers, visit));
            let reported = match panic::catch_unwind(run) {
                Ok(result) => (false, result.unwrap_err().downcast::<u8>().unwrap()),
                Err(payload) => (true, *payload.downcast::<u8>().unwrap()),
            };
            assert_eq!(reported, (panics, stage));
        }
    });
}

#[test]
fn a_pipeline_that_is_cut_short_fails() {
    watched(|| {
        for stage in 0..3 {
            let (ctx, canceller) = Context::background().with_cancel();
            let result = endless(&ctx, 3, |at, item| {
                if (at, item) == (stage, 10) {
                    canceller.cancel();
                }
                Ok(())
            });
            assert_eq!(result.unwrap_err().downcast_ref(), Some(&ContextError::Canceled));
        }
    });
}
