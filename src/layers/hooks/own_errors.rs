//! The error types of the layers, for `chain`, which is below them all and so cannot name them.

use std::any::Any;
use std::error::Error;

use super::Layers;
use crate::layers::chain::{BoxError, Children, OwnErrors, View};

impl OwnErrors for Layers {
    fn view(error: &dyn Any) -> Option<&(dyn Error + 'static)> {
        const VIEWS: &[View] = &[
            #[cfg(feature = "policy")]
            crate::layers::chain::view_of::<crate::Errors>,
            #[cfg(feature = "policy")]
            crate::layers::chain::view_of::<crate::Panicked>,
            #[cfg(feature = "scope")]
            crate::layers::chain::view_of::<crate::TaskFailed>,
            #[cfg(feature = "service")]
            crate::layers::chain::view_of::<crate::service::CloseError>,
            #[cfg(feature = "throttle")]
            crate::layers::chain::view_of::<crate::AcquireError>,
            #[cfg(feature = "signal")]
            crate::layers::chain::view_of::<crate::Signal>,
        ];
        VIEWS.iter().find_map(|view| view(error))
    }

    fn members<'a>(_error: &'a (dyn Error + 'static)) -> Option<Children<'a>> {
        #[cfg(feature = "policy")]
        if let Some(members) = crate::Errors::members_of(_error) {
            return Some(members);
        }
        #[cfg(feature = "scope")]
        if let Some(failure) = _error.downcast_ref().and_then(crate::TaskFailed::failure) {
            // It was no cancellation when it happened, whatever it may look like now.
            return Some(Children { errors: vec![failure], other_failures: true });
        }
        #[cfg(feature = "service")]
        if let Some(report) = _error.downcast_ref::<crate::service::CloseError>() {
            // A service has left out its cancellations already.
            let errors = report.failures().map(|cause| cause as _).collect();
            return Some(Children { errors, other_failures: true });
        }
        None
    }

    fn clone_of(_error: &(dyn Error + 'static)) -> Option<BoxError> {
        #[cfg(feature = "signal")]
        if let Some(&signal) = _error.downcast_ref::<crate::Signal>() {
            return Some(signal.into());
        }
        None
    }
}
