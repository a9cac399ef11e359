//! Repeats `--cfg loom` for rustdoc, which `RUSTFLAGS` does not reach.
//!
//! Doctests run outside any model, so they cannot use the loom build. `src/lib.rs` hides them
//! when it sees the flag.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var_os("CARGO_CFG_LOOM").is_some() {
        println!("cargo::rustc-cfg=loom");
    }
}
