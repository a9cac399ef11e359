use errgroup::{Context, scope};

fn main() {
    let _escaped = scope(&Context::background(), |s| Ok::<_, String>(s));
}
