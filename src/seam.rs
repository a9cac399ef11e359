//! The boundary between the core and the layers.
//!
//! A layer uses the crate's public API and the items that this file exports, and nothing else of
//! the core. The core calls into the layers only through the hooks at the end.

pub(crate) use crate::context::*;
pub(crate) use crate::executor::block;
pub(crate) use crate::executor::current::serving;
pub(crate) use crate::group::outcome::*;
pub(crate) use crate::group::shared::{Admission, Options, Shared};
pub(crate) use crate::group::{Group, Reason, Refused, TasksActive};
pub(crate) use crate::protocol::task::{self, Inherit, Origin};
pub(crate) use crate::protocol::waitlist::{Key, WaitList, Wakers};
pub(crate) use crate::protocol::{Semaphore, TaskId};
pub(crate) use crate::sync;
pub(crate) mod unwind {
    pub(crate) use crate::executor::report;
    pub(crate) use crate::protocol::unwind::*;
}

pub(crate) fn thread_body(main: impl FnOnce() + Send) -> impl FnOnce() + Send {
    <crate::Layers as crate::executor::Hooks>::thread_body(main)
}
pub(crate) use crate::layers::chain;
pub(crate) use crate::layers::inherited::Inherited;
