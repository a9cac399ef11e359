//! What an outcome reports to the tie with `proof/outcome.py`. Only loom builds have it.

use super::{First, State};
use crate::sync::observed::Snapshot;

impl<E> Snapshot for State<E> {
    const SYSTEM: &str = "outcome";

    fn snapshot(&self) -> String {
        let first = match self.first {
            First::None => "none",
            First::Claimed => "claimed",
            First::Stored { provisional: true, .. } => "provisional",
            First::Stored { provisional: false, .. } => "stored",
            First::InCause(_) => "in_cause",
        };
        let (later, panicked, context) = (self.later, self.panic.is_some(), self.context.is_some());
        format!(
            r#"{{"first":"{first}","later":{later},"panicked":{panicked},"has_context":{context}}}"#
        )
    }
}
