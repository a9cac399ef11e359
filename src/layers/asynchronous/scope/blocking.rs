//! Running a blocking closure on behalf of an async task.

use std::convert::Infallible;
use std::panic;
use std::sync::Arc;

use tokio::runtime::Handle;

use crate::executor::Executor;
use crate::group::Group;
use crate::group::outcome::Outcome;
use crate::group::shared::{Admission, Options};
use crate::layers::asynchronous::{nested, runtime::hold_paused_clock};
use crate::protocol::task::Origin;
use crate::protocol::unwind;
use crate::sync::Mutex;

/// Runs `call` as the one task of a blocking group, and gives its value or resumes its panic.
///
/// A thread cannot be aborted. So if this future is dropped, the task that drops it waits for `call`.
pub(super) async fn run<T: Send + 'static>(
    executor: Option<Executor>,
    origin: Origin,
    call: impl FnOnce() -> T + Send + 'static,
) -> T {
    let _hold = Handle::try_current().ok().and_then(|runtime| hold_paused_clock(&runtime));
    let options = Options { executor, scoped: true, movable: true, ..Options::default() };
    let group = Group::<Infallible>::from_parts(options, Outcome::new(None));
    let (shared, ended) = (group.shared.clone(), Arc::new(Mutex::new(None)));
    let slot = ended.clone();
    let task = move || {
        let result = unwind::catch(call);
        *slot.lock() = Some(result);
        Ok(())
    };
    shared.go(Admission::Try, origin, task).expect("the group is open and has no limit");
    group.detach();

    let _adopt = OnDrop(|| _ = nested::adopt(shared.semaphore()));
    shared.semaphore().idle(false).await;
    let Ok(()) = shared.outcome.take(); // It panics if the executor has lost the task.
    let result = ended.lock().take().expect("the task has run");
    result.unwrap_or_else(|payload| panic::resume_unwind(payload))
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}
