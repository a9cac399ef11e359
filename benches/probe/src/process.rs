//! What the process has used: CPU time, context switches, memory and threads.

use std::ffi::{c_int, c_void};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use libc::{pthread_attr_t, pthread_t};

pub struct Usage {
    pub cpu: Duration,
    /// How often a thread has left its core, to sleep or not.
    pub switches: i64,
}

pub fn usage() -> Usage {
    // SAFETY: all zeros is a valid `rusage`, and `getrusage` writes only to that struct.
    let usage = unsafe {
        let mut usage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_SELF, &mut usage), 0);
        usage
    };
    let time = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    let cpu = time(usage.ru_utime) + time(usage.ru_stime);
    Usage { cpu, switches: usage.ru_nvcsw + usage.ru_nivcsw }
}

/// A number from `/proc/self/status`. The peak memory is read here, because the one in `getrusage`
/// includes that of the process from which this one was forked.
pub fn status(field: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let (_, rest) = status.split_once(&format!("\n{field}:")).unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

static LIVE_THREADS: AtomicUsize = AtomicUsize::new(1);
static PEAK_THREADS: AtomicUsize = AtomicUsize::new(1);

/// The most threads that have been alive at once, the main thread included.
pub fn peak_threads() -> usize {
    PEAK_THREADS.load(Relaxed)
}

type Start = extern "C" fn(*mut c_void) -> *mut c_void;
type Create =
    unsafe extern "C" fn(*mut pthread_t, *const pthread_attr_t, Start, *mut c_void) -> c_int;

/// Counts threads by standing between std and the C library's function of this name. Linux keeps
/// no peak of its own, and a sampling thread would both miss peaks and disturb the workload.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    start: Start,
    argument: *mut c_void,
) -> c_int {
    static CREATE: LazyLock<Create> = LazyLock::new(|| {
        // SAFETY: the symbol is a function of this type, and a null pointer becomes `None`.
        let create: Option<Create> = unsafe {
            std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"pthread_create".as_ptr()))
        };
        create.expect("a dynamically linked C library")
    });

    extern "C" fn run(call: *mut c_void) -> *mut c_void {
        // SAFETY: this is the box that `pthread_create` made for this thread alone.
        let (start, argument) = *unsafe { Box::from_raw(call.cast::<(Start, *mut c_void)>()) };
        let result = start(argument);
        LIVE_THREADS.fetch_sub(1, Relaxed);
        result
    }

    PEAK_THREADS.fetch_max(LIVE_THREADS.fetch_add(1, Relaxed) + 1, Relaxed);
    let call = Box::into_raw(Box::new((start, argument)));
    // SAFETY: the caller's arguments are passed on, and `run` calls its `start`.
    let error = unsafe { CREATE(thread, attributes, run, call.cast()) };
    // A run in which the OS refuses a thread is not the workload that was asked for.
    assert_eq!(error, 0, "the OS refused a thread");
    0
}
