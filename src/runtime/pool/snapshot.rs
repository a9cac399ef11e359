//! What the pool and its queues report to the tie with `proof/pool.py`. Only loom builds have it.

use super::State;
use crate::runtime::queue;
use crate::sync::observed::Snapshot;

impl Snapshot for State {
    const SYSTEM: &str = "pool";

    fn snapshot(&self) -> String {
        let Self { num_searching, num_busy, monitored, .. } = self;
        let (idle, listed, ceiling) = (self.idle.len(), self.ready.len(), self.settings.ceiling);
        let outdated = self.outdated > 0;
        format!(
            r#"{{"searching":{num_searching},"busy":{num_busy},"idle":{idle},"monitored":{monitored},"listed":{listed},"ceiling":{ceiling},"outdated":{outdated}}}"#
        )
    }
}

impl Snapshot for queue::State {
    const SYSTEM: &str = "pool";
    const IS_PART: bool = true;

    fn snapshot(&self) -> String {
        format!(r#"{{"jobs":{},"listed":{}}}"#, self.jobs.len(), self.listed.is_some())
    }
}
