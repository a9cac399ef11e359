//! What a context's types print.

use std::error::Error;
use std::time::Instant;

use errgroup::{Context, ContextError};

use crate::group::fixtures::DAY;
use crate::support::watched;

/// Checks: CTX-6.
#[test]
fn errors_and_causes_print_their_message_and_can_be_padded() {
    watched(|| {
        assert_eq!(format!("{:>17}", ContextError::Canceled), " context canceled");
        assert_eq!(ContextError::DeadlineExceeded.to_string(), "context deadline exceeded");

        let [plain, given] = [(); 2].map(|()| Context::background().with_cancel());
        plain.1.cancel();
        given.1.cancel_with("disk full");
        for (ctx, message) in [(plain.0, "context canceled"), (given.0, "disk full")] {
            let cause: Box<dyn Error + Send + Sync> = ctx.cause().unwrap().into();
            assert_eq!(format!("{cause:>20}"), format!("{message:>20}"));
            assert_eq!(format!("{cause:?}"), format!("Cause({message:?})"));
        }
    });
}

/// Checks: CTX-6, CTX-7.
#[test]
fn a_context_shows_its_cause_and_deadline() {
    watched(|| {
        let background = Context::background();
        assert_eq!(format!("{background:?}"), "Context { cause: None, deadline: None, .. }");
        let deadline = Instant::now() + DAY;
        let (ctx, canceller) = background.with_deadline(deadline).with_cancel();
        canceller.cancel_with(404);
        assert_eq!(
            format!("{ctx:?}"),
            format!(r#"Context {{ cause: Some(Cause("404")), deadline: Some({deadline:?}), .. }}"#)
        );
        assert_eq!(format!("{:?}", ctx.done()), "Done { .. }");
        assert_eq!(format!("{:?}", ctx.after(|| {})), "After { .. }");
        assert_eq!(format!("{canceller:?}"), "Canceller { .. }");
        assert_eq!(format!("{:?}", canceller.on_drop()), "CancelGuard(Canceller { .. })");
    });
}
