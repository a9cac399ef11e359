use errgroup::Scope;

// A shorter `'scope` would let tasks borrow what is freed before they are joined.
fn shrink<'short, 'scope: 'short, 'env>(s: Scope<'scope, 'env, u8>) -> Scope<'short, 'env, u8> {
    s
    //^ error: lifetime may not live long enough
}

fn main() {}
