//! `examples/copy_tree.rs`, on real files.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{fails, run};
use crate::support::{example, watched};

/// A temporary directory, a tree in it, and a free name beside that.
fn tree() -> (TempDir, PathBuf, PathBuf) {
    let home = tempfile::tempdir().unwrap();
    let (src, dst) = (home.path().join("src"), home.path().join("dst"));
    fs::create_dir_all(src.join("a/b/empty")).unwrap();
    for n in 0..60 {
        fs::write(src.join(["", "a", "a/b"][n % 3]).join(n.to_string()), vec![n as u8; n]).unwrap();
    }
    (home, src, dst)
}

/// The type and mode of each path under `root`, with a file's contents or a link's target.
fn listing(root: &Path) -> BTreeMap<PathBuf, (u32, Vec<u8>)> {
    let (mut to_visit, mut listing) = (vec![root.to_owned()], BTreeMap::new());
    while let Some(path) = to_visit.pop() {
        let metadata = path.symlink_metadata().unwrap();
        let contents = if metadata.is_dir() {
            to_visit.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            Vec::new()
        } else if metadata.is_symlink() {
            path.read_link().unwrap().as_os_str().as_bytes().into()
        } else {
            fs::read(&path).unwrap()
        };
        let name = path.strip_prefix(root).unwrap().into();
        listing.insert(name, (metadata.permissions().mode(), contents));
    }
    listing
}

#[test]
fn files_modes_and_links_are_copied() {
    watched(|| {
        let (_home, src, dst) = tree();
        for (link, target) in [("to file", "0"), ("a/loop", ".."), ("dangling", "nowhere")] {
            symlink(target, src.join(link)).unwrap();
        }
        if cfg!(target_os = "linux") {
            fs::write(src.join(OsStr::from_bytes(b"not \xff utf-8")), "text").unwrap();
        }
        for (path, mode) in [("0", 0o751), ("3", 0o400), ("a", 0o700), ("a/b/empty", 0o500)] {
            fs::set_permissions(src.join(path), Permissions::from_mode(mode)).unwrap();
        }
        assert_eq!(run(example("copy_tree").args([&src, &dst])), (0, "".into(), "".into()));
        assert_eq!(listing(&dst), listing(&src));
    });
}

#[test]
fn bad_arguments_change_nothing() {
    watched(|| {
        let (home, src, dst) = tree();
        let [taken, link, missing] =
            ["taken", "link", "missing"].map(|name| home.path().join(name));
        fs::create_dir_all(taken.join("precious")).unwrap();
        symlink("nowhere", &link).unwrap();
        let before = listing(home.path());
        for (src, dst, reason) in [
            (&src, &taken, format!("cannot create {}: File exists", taken.display())),
            (&src, &link, format!("cannot create {}: File exists", link.display())),
            (&src, &src, format!("cannot create {}: File exists", src.display())),
            (&src, &src.join("a/inside"), format!("cannot copy {} into itself", src.display())),
            (&missing, &dst, format!("cannot read {}: No such file", missing.display())),
            (&src.join("0"), &dst, format!("cannot read {}/0: Not a directory", src.display())),
        ] {
            fails(example("copy_tree").args([src, dst]), 1, &reason);
            assert_eq!(listing(home.path()), before, "{reason}");
        }
        fails(example("copy_tree").arg(&src), 2, "usage: copy_tree SRC DST");
    });
}

#[test]
fn a_failure_of_the_walk_removes_the_partial_copy() {
    watched(|| {
        let (_home, src, dst) = tree();
        let socket = src.join("a/b/socket");
        drop(UnixListener::bind(&socket).unwrap());
        let reason = format!("cannot copy {}: not a file", socket.display());
        fails(example("copy_tree").args([&src, &dst]), 1, &reason);
        assert!(!dst.exists());
    });
}

#[test]
fn a_failure_of_a_task_removes_the_partial_copy() {
    watched(|| {
        let (_home, src, dst) = tree();
        let large = src.join("a/large");
        fs::write(&large, vec![1; 1 << 20]).unwrap();
        // A cap on the size of files makes a write fail, even for the superuser.
        let mut capped = Command::new("sh");
        capped.args(["-c", r#"trap "" XFSZ; ulimit -f 8; exec "$@""#, "sh"]);
        capped.arg(example("copy_tree").get_program()).args([&src, &dst]);
        fails(&mut capped, 1, &format!("cannot copy {}: File too large", large.display()));
        assert!(!dst.exists());
    });
}
