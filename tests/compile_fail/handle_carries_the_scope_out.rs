use errgroup::{Context, scope};

fn main() {
    let _handle = scope(&Context::background(), |s| Ok::<_, String>(s.spawn(move |_| Ok(s))));
    //^ error: lifetime may not live long enough
}
