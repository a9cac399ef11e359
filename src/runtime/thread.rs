//! Starting one of the library's threads.

use std::io;

use crate::seam;
use crate::sync::{self, JoinHandle};

/// Every thread of the library starts here, so that a leak check can tell it from the user's.
pub(super) fn spawn(
    name: &str,
    stack_size: Option<usize>,
    main: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle> {
    sync::spawn(name, stack_size, seam::thread_body(main))
}
