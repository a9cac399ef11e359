//! The tokio runtime on which the async contenders run, ours and tokio's alike.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use crate::workloads::Outcome;

/// What `#[tokio::main]` builds, with room for `sleep1000` on blocking threads.
pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread().enable_time().max_blocking_threads(10_000).build().unwrap()
});

pub async fn async_sleep_10ms() -> Outcome {
    tokio::time::sleep(Duration::from_millis(10)).await;
    Ok(())
}
