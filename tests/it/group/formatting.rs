//! What a group's types print.

use std::error::Error;
use std::time::Duration;

use errgroup::{Context, Group};

use super::fixtures::{Text, hold, limited, queue};
use crate::support::{Latch, watched};

/// Checks: RUN-6, LIM-6.
#[test]
fn a_group_shows_its_tasks_and_its_waiters() {
    watched(|| {
        let group = limited(2);
        assert_eq!(format!("{group:?}"), "Group { active: 0, waiting: 0, .. }");
        let held = [hold(&group, Ok(())), hold(&group, Ok(()))];
        let blocked = queue(&group, |spawner| spawner.go(|| Ok(())));
        assert_eq!(format!("{group:?}"), "Group { active: 2, waiting: 1, .. }");
        assert_eq!(format!("{:?}", group.try_set_limit(1)), "Err(TasksActive(2))");
        assert_eq!(format!("{:?}", group.spawner()), "Spawner { name: None, .. }");
        assert_eq!(
            format!("{:?}", group.spawner().named("a")),
            r#"Spawner { name: Some("a"), .. }"#
        );
        held.iter().for_each(Latch::open);
        blocked.join().unwrap().unwrap();
    });
}

/// Checks: RUN-2.
#[test]
fn a_refusal_is_an_error_that_says_why() {
    watched(|| {
        let (full, closed) = (limited(0), Group::<Text>::new().spawner());
        let expired = Context::background().with_timeout(Duration::ZERO);
        let task = || Ok(());
        for (answer, message, reason) in [
            (full.try_go(task), "the group is full", "Full"),
            (closed.go(task), "the group is closed", "Closed"),
            (full.go_until(&expired, task), "context deadline exceeded", "Done(DeadlineExceeded)"),
        ] {
            let error: Box<dyn Error + Send + Sync> = answer.unwrap_err().into();
            assert_eq!(error.to_string(), format!("task refused: {message}"));
            assert_eq!(format!("{error:?}"), format!("Refused {{ reason: {reason}, .. }}"));
        }
    });
}
