//! What the pool reports to the tie with `proof/pool.py`. Only loom builds have it.

use super::State;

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
