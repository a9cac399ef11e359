use errgroup::{Context, scope};

fn main() {
    let _ = scope(&Context::background(), |s| {
        let local = String::from("freed when the body returns");
        let borrowed = &local;
        //^ error[E0597]: `local` does not live long enough
        s.go(move |_| Err(borrowed.len()));
        Ok(())
    });
}
