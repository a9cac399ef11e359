use std::rc::Rc;

use errgroup::{Context, scope};

fn main() {
    let counted = Rc::new(1);
    let _ = scope(&Context::background(), |s| {
        s.go(move |_| Err(*counted));
        //^ error[E0277]: `Rc<i32>` cannot be sent between threads safely
        Ok(())
    });
}
