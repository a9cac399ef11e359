//! A plain `loom::model` around code that uses `Group` and `Context`.
#![cfg(loom)]

use errgroup::Context;
use errgroup_user::upload_all;

#[test]
fn two_uploads_cannot_both_take_the_last_of_the_quota() {
    loom::model(|| {
        let result = upload_all(&Context::background(), 10, &[6, 6]);
        assert_eq!(result, Err("over quota".into()), "a charge was lost");
    });
}
