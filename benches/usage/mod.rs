//! What the OS has counted for this process.

use std::time::Duration;

#[allow(dead_code, reason = "each program reads the fields that it needs")]
pub struct Usage {
    pub cpu: Duration,
    /// How often a thread has gone to sleep.
    pub sleeps: i64,
}

pub fn now() -> Usage {
    // SAFETY: all zeros is a valid `rusage`, and `getrusage` writes only to that struct.
    let usage = unsafe {
        let mut usage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_SELF, &mut usage), 0);
        usage
    };
    let time = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    Usage { cpu: time(usage.ru_utime) + time(usage.ru_stime), sleeps: usage.ru_nvcsw }
}
