//! The layers' side of the hooks that the core declares.

mod own_errors;

use std::any::Any;
use std::error::Error;
#[cfg(feature = "leak")]
use std::sync::Arc;

use super::chain::{self, BoxError};
use super::inherited::Inherited;
#[cfg(feature = "leak")]
use super::leak::registry;
use crate::context;
use crate::executor;
use crate::group::outcome::{self, Unseen};
use crate::protocol::task::{self, Body, Origin};

pub(crate) struct Layers;

/// A context's callback, with the leak checks that it was registered under.
pub(crate) struct Callback {
    body: Body<'static>,
    #[cfg(feature = "leak")]
    registered: (Option<Arc<registry::Registry>>, Origin),
}

impl executor::Hooks for Layers {
    type Inherited = Inherited;
    type Callback = Callback;

    #[inline]
    fn inherit(origin: &Origin, scoped: bool) -> Inherited {
        Inherited::capture(origin, scoped)
    }

    fn callback(f: impl FnOnce() + Send + 'static) -> Callback {
        Callback {
            body: task::body(|| Ok::<_, ()>(f())),
            #[cfg(feature = "leak")]
            registered: (registry::current(), Origin::here(None)),
        }
    }

    /// Those checks see the callback as a task from now until it has run.
    fn fall_due(callback: Callback) -> Body<'static> {
        let body = callback.body;
        #[cfg(feature = "leak")]
        let body = {
            let (registry, origin) = callback.registered;
            let registration = registry::Registration::new(registry, &origin);
            Box::new(move || registration.enter(body))
        };
        body
    }

    fn thread_body(main: impl FnOnce() + Send) -> impl FnOnce() + Send {
        #[cfg(all(feature = "leak", target_os = "linux", not(loom)))]
        let main = super::leak::threads::counted(main);
        main
    }

    #[inline]
    fn try_spend() -> bool {
        #[cfg(feature = "tokio")]
        return super::coop::try_spend();
        #[cfg(not(feature = "tokio"))]
        true
    }

    #[inline]
    fn unconstrained<T>(poll: impl FnOnce() -> T) -> T {
        #[cfg(feature = "tokio")]
        let poll = || super::coop::unconstrained(poll);
        poll()
    }
}

impl context::chain::Hooks for Layers {
    fn as_error(error: &dyn Any) -> Option<&(dyn Error + 'static)> {
        chain::as_error(error)
    }

    fn copy(error: &dyn Any, message: &str) -> Option<BoxError> {
        chain::copy_of(error, message)
    }
}

impl outcome::Hooks for Layers {
    const WARNS: bool = cfg!(feature = "tracing");

    fn unseen<E: Send + 'static>(_error: &E) {
        #[cfg(feature = "tracing")]
        super::tracing::warn_unseen(&chain::describe(_error), chain::as_error(_error));
    }

    fn unseen_in_context<E: std::fmt::Display + Send + 'static>(_unseen: Unseen<'_, E>) {
        #[cfg(feature = "tracing")]
        {
            let Unseen { error, ctx, policy: _policy } = _unseen;
            #[cfg(feature = "policy")]
            let is_cancellation =
                super::policy::rules::classifier(_policy).is_cancellation(error, ctx);
            #[cfg(not(feature = "policy"))]
            let is_cancellation =
                ctx.check().is_err_and(|end| format!("{error:#}").ends_with(end.message()));
            if !is_cancellation {
                super::tracing::warn_unseen(&error.to_string(), chain::as_error(error));
            }
        }
    }
}
