//! The process's threads, as Linux shows them.

use std::time::Duration;
use std::{fs, thread};

use crate::support::until;

pub const WORKER: &str = "errgroup";
pub const TIMER: &str = "errgroup-timer";

/// Each of the pool's threads: its name, and the text of its `status` file.
fn all() -> Vec<(String, String)> {
    let entries = fs::read_dir("/proc/self/task").unwrap();
    // A thread may end at any point.
    let statuses =
        entries.filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("status")).ok());
    let named = statuses.map(|status| (field(&status, "Name").to_owned(), status));
    named.filter(|(name, _)| name.starts_with(WORKER)).collect()
}

fn field<'a>(status: &'a str, name: &str) -> &'a str {
    status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap().trim()
}

/// How many of the pool's threads have this name.
pub fn named(name: &str) -> usize {
    all().iter().filter(|(other, _)| other == name).count()
}

pub fn total() -> usize {
    all().len()
}

/// How often each of the pool's threads has left a CPU, or `None` if one of them is not asleep.
fn switches() -> Option<Vec<[String; 2]>> {
    let asleep = |(_, status): &(_, String)| {
        let counts = ["voluntary_ctxt_switches", "nonvoluntary_ctxt_switches"];
        field(status, "State")
            .starts_with('S')
            .then(|| counts.map(|name| field(status, name).into()))
    };
    all().iter().map(asleep).collect()
}

/// Returns once the pool's threads have all slept through `span` without one wake-up.
pub fn until_silent(span: Duration) {
    until(|| {
        let Some(before) = switches() else { return false };
        thread::sleep(span);
        switches() == Some(before)
    });
}
