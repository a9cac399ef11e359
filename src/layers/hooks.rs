//! The layers' side of the hooks that the core declares.

#[cfg(feature = "leak")]
use std::sync::Arc;

use super::inherited::Inherited;
#[cfg(feature = "leak")]
use super::leak::registry;
use crate::executor;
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
