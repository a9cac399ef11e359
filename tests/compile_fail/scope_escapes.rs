use errgroup::{Context, scope};

fn main() {
    let _escaped = scope(&Context::background(), |s| Ok::<_, String>(s));
    //^ error: lifetime may not live long enough
}
