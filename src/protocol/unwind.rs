//! Running user code that may panic.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// What a panic carries.
pub(crate) type Payload = Box<dyn Any + Send>;

/// Catches a panic. No invariant of this crate is broken while user code runs.
pub(crate) fn catch<T>(user_code: impl FnOnce() -> T) -> Result<T, Payload> {
    catch_unwind(AssertUnwindSafe(user_code))
}

/// Runs user code whose panic has nobody to go to. The panic hook has reported it.
pub(crate) fn ignore_panic(user_code: impl FnOnce()) {
    if let Err(payload) = catch(user_code) {
        // A payload's own `Drop` may panic, and so may the next one's.
        std::mem::forget(catch(|| drop(payload)));
    }
}

/// The text of a panic, as the default hook prints it.
pub(crate) fn message(payload: &Payload) -> &str {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    text.or_else(|| payload.downcast_ref().copied()).unwrap_or("Box<dyn Any>")
}
