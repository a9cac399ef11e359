use errgroup::{Context, scope};

fn main() {
    let _ = scope(&Context::background(), |outer| {
        scope(outer.context(), |inner| {
            outer.go(move |_| Ok(inner.go(|_| Err("after the inner scope's end"))));
            //^ error[E0521]: borrowed data escapes outside of closure
            Ok(())
        })
    });
}
