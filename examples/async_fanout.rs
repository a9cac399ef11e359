//! Holds many waiting tasks, fails one more, and reports what that cost.
//!
//! `cargo run --release --features tokio --example async_fanout -- 100000`

use std::alloc::{GlobalAlloc, Layout, System};
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};
use std::{env, fs, future};

use errgroup::{AsyncGroup, Context};

static WAITING: AtomicUsize = AtomicUsize::new(0);
static CANCELLED: AtomicUsize = AtomicUsize::new(0);

#[tokio::main]
async fn main() -> ExitCode {
    let tasks = match env::args().nth(1).map_or(Ok(100_000), |text| text.parse::<usize>()) {
        Ok(tasks) if tasks > 0 => tasks,
        _ => {
            eprintln!("usage: async_fanout [TASKS], a number above 0");
            return ExitCode::from(2);
        }
    };
    let (group, ctx) = AsyncGroup::with_context(&Context::background());

    let (resident_before, heap_before, start) = (resident(), HEAP.load(Relaxed), Instant::now());
    for _ in 0..tasks {
        group.go(wait_for(ctx.clone())).await;
    }
    while WAITING.load(Relaxed) < tasks {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    println!("waiting: {} tasks, after {:.1?}", group.active(), start.elapsed());
    println!("heap: {} bytes a task", HEAP.load(Relaxed).saturating_sub(heap_before) / tasks);
    if let Some((before, now)) = resident_before.zip(resident()) {
        println!("resident: {} bytes a task", now.saturating_sub(before) / tasks);
    }

    let start = Instant::now();
    group.go(async { Err("one task failed") }).await;
    let error = group.wait().await.expect_err("one task fails");
    println!("cancelled: {} tasks, in {:.1?}", CANCELLED.load(Relaxed), start.elapsed());
    println!("error: {error}");
    ExitCode::SUCCESS
}

/// Stands for a connection with nothing to say.
async fn wait_for(ctx: Context) -> Result<(), &'static str> {
    let silence = future::poll_fn(|_| {
        WAITING.fetch_add(1, Relaxed);
        Poll::<()>::Pending
    });
    ctx.run(silence).await.map_err(|_| {
        CANCELLED.fetch_add(1, Relaxed);
        "cancelled"
    })
}

/// The process's resident bytes, which include the allocator's waste, where Linux tells.
fn resident() -> Option<usize> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.split_once("VmRSS:")?.1.split_whitespace().next()?;
    Some(kibibytes.parse::<usize>().ok()? * 1024)
}

/// The bytes that are allocated and not freed.
static HEAP: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: each call goes to `System` unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP.fetch_sub(layout.size(), Relaxed);
        // SAFETY: as for `alloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}
