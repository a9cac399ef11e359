//! Builds the library as for a model, with shuttle behind the shim. See `src/sync/mod.rs`.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=loom");
    println!("cargo::rustc-cfg=errgroup_shuttle");
}
