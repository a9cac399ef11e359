//! When the pool starts.

use errgroup::{Executor, Group, model};

use super::quiet;
use crate::support::bounded;

/// The OS grants one thread, and the task needs it for itself.
///
/// Checks: LIVE-7.
#[test]
fn install_starts_no_thread() {
    bounded(2, || {
        model::with_pool(|| {
            model::allow_threads(1);
            quiet().executor(Executor::ThreadPerTask).install();
            let group = Group::new();
            group.go(|| Err(1));
            assert_eq!(group.wait(), Err(1));
        });
    });
}
