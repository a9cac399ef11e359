//! What the semaphore reports to the tie with `proof/admission.py` and `proof/pool.py`.
//! Only loom builds have it.

use super::{Request, State, Waiter};
use crate::sync::observed::Snapshot;

impl Snapshot for State {
    const SYSTEM: &str = "admission";

    fn snapshot(&self) -> String {
        let Self { active, limit, closed, .. } = self;
        let describe = |waiter: &Waiter| {
            let (key, _) = self.waiters.find(|w| std::ptr::eq(w, waiter)).expect("it is listed");
            let Request { permits, survives_close, .. } = waiter.request;
            let (has_waker, has_job) = (waiter.waker.is_some(), waiter.job.is_some());
            format!("[{key},{permits},{survives_close},{has_waker},{has_job}]")
        };
        let waiters = Vec::from_iter(self.waiters.iter().map(describe)).join(",");
        let idle_waiters = self.idle_waiters.len();
        format!(
            r#"{{"active":{active},"limit":{limit},"closed":{closed},"waiters":[{waiters}],"idle_waiters":{idle_waiters}}}"#
        )
    }

    fn part(&self) -> Option<(&'static str, String)> {
        let (jobs, listed) = (self.backlog.jobs.len(), self.backlog.listed.is_some());
        Some(("pool", format!(r#"{{"jobs":{jobs},"listed":{listed}}}"#)))
    }
}
