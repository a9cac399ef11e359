//! The example programs, run end to end.
#![cfg(feature = "scope")]

#[cfg(unix)]
mod copy_tree;
mod fetch_all;
mod hash_tree;
mod pipeline;

use std::process::Command;

/// Runs `command` to its end, and gives its exit code, stdout and stderr.
fn run(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    (output.status.code().expect("no signal ends it"), stdout, stderr)
}

/// Runs a command that must exit with `code`, and say `reason` on stderr.
#[track_caller]
fn fails(command: &mut Command, code: i32, reason: &str) {
    let (exited, _, stderr) = run(command);
    assert!(exited == code && stderr.contains(reason), "exit code {exited}: {stderr}");
}
