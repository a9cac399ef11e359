//! Telling the panics that a model predicts from all others.

use std::any::Any;
use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

thread_local! {
    /// How the message ends of the panic that this thread is about to provoke.
    static EXPECTED: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Keeps the predicted panics from the current hook, which still gets every other.
///
/// libFuzzer's hook aborts the process, even if the panic would have been caught.
pub fn excuse_predicted() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        let hook = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            let expected = EXPECTED.try_with(RefCell::take).ok().flatten();
            if !expected.is_some_and(|ending| text(info.payload()).ends_with(&ending)) {
                hook(info);
            }
        }));
    });
}

/// Gives the message of `call`'s panic. One whose message ends in `expected` is excused, once.
pub(super) fn catch<T>(expected: Option<String>, call: impl FnOnce() -> T) -> Result<T, String> {
    EXPECTED.set(expected);
    let result = panic::catch_unwind(AssertUnwindSafe(call));
    EXPECTED.set(None);
    result.map_err(|payload| text(&*payload).to_owned())
}

fn text(payload: &(dyn Any + Send)) -> &str {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    text.or_else(|| payload.downcast_ref().copied()).unwrap_or("a payload that is not text")
}
