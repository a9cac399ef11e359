use errgroup::{Context, scope};

fn main() {
    let mut kept = None;
    let _ = scope(&Context::background(), |s| {
        kept = Some(s.named("late"));
        Ok::<_, String>(())
    });
    kept.unwrap().go(|_| Ok(()));
}
