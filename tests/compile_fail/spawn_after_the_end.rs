use errgroup::{Context, scope};

fn main() {
    let mut kept = None;
    let _ = scope(&Context::background(), |s| {
        kept = Some(s.named("late"));
        //^ error[E0521]: borrowed data escapes outside of closure
        Ok::<_, String>(())
    });
    kept.unwrap().go(|_| Ok(()));
}
