//! A context's values: an immutable list that children share with their parents.

use std::any::Any;
use std::sync::Arc;

#[derive(Clone, Default)]
pub(super) struct Values(Option<Arc<Link>>);

struct Link {
    value: Box<dyn Any + Send + Sync>,
    rest: Values,
}

impl Values {
    pub(super) fn with(&self, value: impl Any + Send + Sync) -> Self {
        Self(Some(Arc::new(Link { value: Box::new(value), rest: self.clone() })))
    }

    pub(super) fn get<T: 'static>(&self) -> Option<&T> {
        std::iter::successors(self.0.as_deref(), |link| link.rest.0.as_deref())
            .find_map(|link| link.value.downcast_ref())
    }
}

/// Frees the links in a loop. The derived drop would recurse once for each.
impl Drop for Values {
    fn drop(&mut self) {
        while let Some(mut link) = self.0.take().and_then(Arc::into_inner) {
            self.0 = link.rest.0.take();
        }
    }
}
