//! The whole-process check: every task, and every thread that is not the library's.

use std::collections::BTreeMap;
use std::task::Poll;
use std::time::Duration;

use super::{Check, threads};
use crate::executor::block;
use crate::layers::leak::registry::everywhere;
use crate::sync;

/// Nothing announces a thread's exit, so the check looks this often.
const INTERVAL: Duration = Duration::from_millis(2);
/// How many bytes of a thread's name Linux keeps.
const NAME_BYTES: usize = 15;

/// Runs `body`, and describes what has started since and outlasts the grace.
pub(super) fn find<T>(check: &Check, body: impl FnOnce() -> T) -> (T, Vec<String>) {
    let (registry, before) = (everywhere::registry(), threads());
    let value = body();
    let end = sync::now().checked_add(check.grace);
    let allowed = |name: &[u8]| {
        check.names.iter().any(|given| given.bytes().take(NAME_BYTES).eq(name.iter().copied()))
    };
    loop {
        // Tasks come before and after the threads, as either may start the other and end.
        check.tasks_left(&registry, end);
        let now = sync::now();
        let mut left: Vec<_> = threads()
            .into_iter()
            .filter(|(id, name)| !before.contains_key(id) && !allowed(name))
            .map(|(id, name)| format!("thread '{}' with id {id}", String::from_utf8_lossy(&name)))
            .collect();
        left.extend(check.tasks_left(&registry, Some(now)));
        if left.is_empty() || end.is_some_and(|end| end <= now) {
            return (value, left);
        }
        block::until(Some(now + INTERVAL), |_| Poll::<()>::Pending);
    }
}

fn threads() -> BTreeMap<u32, Vec<u8>> {
    threads::other_threads()
        .unwrap_or_else(|error| panic!("errgroup: cannot list threads in /proc: {error}"))
}
