//! The boundary between the core and the layers.
//!
//! A layer uses the crate's public API and the items that this file exports, and nothing else of
//! the core. The core calls into the layers only through the hooks at the end.

pub(crate) use crate::context::*;
pub(crate) use crate::group::outcome::*;
pub(crate) use crate::group::shared::{Admission, AnyGroup, Options, Shared};
pub(crate) use crate::group::{Group, Reason, Refused, TasksActive};
pub(crate) use crate::runtime::current::serving;
pub(crate) use crate::runtime::semaphore::{AcquireError, Request, Semaphore};
pub(crate) use crate::runtime::task::{self, Origin, TaskId};
pub(crate) use crate::runtime::waitlist::{Key, WaitList, Wakers};
pub(crate) use crate::runtime::{block, unwind};
pub(crate) use crate::sync;

// The hooks. Without the features that use them, they are empty.
pub(crate) use crate::layers::chain;
pub(crate) use crate::layers::coop::Budget;
pub(crate) use crate::layers::inherited::{Callback, Inherited, thread_body};
