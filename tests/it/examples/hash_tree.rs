//! The `hash_tree` example, end to end on real files.
#![cfg(target_os = "linux")] // Other systems refuse some of the names, or lack `sha256sum`.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Output};
use std::{io, thread};

use tempfile::{TempDir, tempdir};

use crate::support::{example, watched};

fn hash_tree(dir: &Path, args: &[&str]) -> Output {
    example("hash_tree").current_dir(dir).args(args).output().unwrap()
}

fn write(dir: &Path, name: &[u8], content: &[u8]) {
    let path = dir.join(OsStr::from_bytes(name));
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

#[track_caller]
fn assert_agrees_with_sha256sum(dir: &Path, args: &[&str], files: usize) {
    let script = r#"find "${1:-src}" -type f -print0 | LC_ALL=C sort -z | xargs -0r sha256sum"#;
    let mut shell = Command::new("sh");
    let expected = shell.current_dir(dir).args(["-c", script, "sh"]).args(args).output().unwrap();
    assert_eq!(expected.stdout.iter().filter(|&&byte| byte == b'\n').count(), files);
    let output = hash_tree(dir, args);
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let [actual, expected] = [output, expected].map(|ran| ran.stdout.escape_ascii().to_string());
    assert_eq!(actual, expected);
}

#[track_caller]
fn assert_fails(output: &Output, message: &str) {
    assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0), "{output:?}");
    assert_eq!(String::from_utf8_lossy(&output.stderr), format!("hash_tree: {message}\n"));
}

/// Hashes `tree` as a user other than root, since root ignores permissions.
fn hash_tree_unprivileged(dir: &TempDir) -> Output {
    // That user may be unable to reach the build directory. A copy made in this process could leak
    // its open file to another test's child, and then could not be executed.
    let copied =
        Command::new("cp").arg(example("hash_tree").get_program()).arg(dir.path()).status();
    assert!(copied.unwrap().success());
    let mut command = Command::new("sh");
    if dir.path().metadata().unwrap().uid() == 0 {
        assert!(
            Command::new("chown").args(["-R", "65534"]).arg(dir.path()).status().unwrap().success()
        );
        command.uid(65534).gid(65534);
    }
    // The limit ends a run that ignores its cancellation.
    command.current_dir(dir).args(["-c", "ulimit -t 30; exec ./hash_tree tree"]).output().unwrap()
}

/// Checks: RUN-1, WAIT-1.
#[test]
fn prints_what_sha256sum_prints_in_the_order_of_path_bytes() {
    watched(|| {
        let dir = tempdir().unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        // By components, `a/b` would come before `a-b` and `a.b`.
        let names = ["a/b", "a-b", "a.b", "a0", "B", ".hidden", "x/y/z/deep"];
        let sizes = [0, 1, 64, (1 << 20) - 1, 1 << 20, (1 << 20) + 1, 3 << 20];
        for (name, size) in names.iter().zip(sizes) {
            let mut content = vec![0; size];
            rng.fill(&mut content);
            write(dir.path(), format!("src/{name}").as_bytes(), &content);
        }
        for n in 0..300_u16 {
            write(dir.path(), format!("src/many/{}/{n}", n % 7).as_bytes(), &n.to_le_bytes());
        }
        for args in [&[][..], &["./src/"], &[dir.path().to_str().unwrap()]] {
            assert_agrees_with_sha256sum(dir.path(), args, 307);
        }
    });
}

#[test]
fn escapes_names_as_sha256sum_does() {
    watched(|| {
        let dir = tempdir().unwrap();
        let names: [&[u8]; 8] = [
            b"a\nb",
            b"a\\b",
            b"a\rb",
            b"a\tb",
            b" *a ",
            b"\xff\xfe",
            b"\xff\n\\/a",
            "é".as_bytes(),
        ];
        names.iter().for_each(|name| write(dir.path(), name, name));
        assert_agrees_with_sha256sum(dir.path(), &["."], names.len());
    });
}

#[test]
fn skips_all_but_regular_files() {
    watched(|| {
        let dir = tempdir().unwrap();
        write(dir.path(), b"outside/file", b"abc");
        let tree = dir.path().join("tree");
        fs::create_dir_all(tree.join("empty")).unwrap();
        for (n, target) in ["../outside", "../outside/file", ".", "nowhere"].iter().enumerate() {
            symlink(target, tree.join(n.to_string())).unwrap();
        }
        assert!(Command::new("mkfifo").arg(tree.join("fifo")).status().unwrap().success());
        assert_agrees_with_sha256sum(dir.path(), &["tree"], 0);
        write(&tree, b"file", b"abc");
        assert_agrees_with_sha256sum(dir.path(), &["tree"], 1);
    });
}

#[test]
fn names_a_root_that_is_no_directory_and_refuses_a_second() {
    watched(|| {
        let dir = tempdir().unwrap();
        write(dir.path(), b"file", b"");
        assert_fails(&hash_tree(dir.path(), &[]), "src: No such file or directory (os error 2)");
        assert_fails(&hash_tree(dir.path(), &["file"]), "file: Not a directory (os error 20)");
        let output = hash_tree(dir.path(), &[".", "."]);
        assert_eq!(output.status.code(), Some(2));
        assert!(output.stderr.starts_with(b"usage: "));
    });
}

/// Checks: ERR-5, ERR-6.
#[test]
fn an_unreadable_path_is_named_and_cancels_the_rest() {
    watched(|| {
        for locked in ["tree/sub/file", "tree/sub"] {
            let dir = tempdir().unwrap();
            write(dir.path(), b"tree/sub/file", b"");
            // A terabyte of holes, which is reached first and ends in time only if it is cancelled.
            // With one core the limit is 1, and the walk would wait for it.
            if thread::available_parallelism().unwrap().get() > 1 {
                File::create(dir.path().join("tree/huge")).unwrap().set_len(1 << 40).unwrap();
            }
            let chmod =
                |mode| fs::set_permissions(dir.path().join(locked), Permissions::from_mode(mode));
            chmod(0).unwrap();
            let output = hash_tree_unprivileged(&dir);
            chmod(0o700).unwrap();
            assert_fails(&output, &format!("{locked}: Permission denied (os error 13)"));
        }
    });
}

/// A walker whose tasks block in `go` deadlocks on a tree like this one.
#[test]
fn walks_a_tree_with_far_more_directories_than_the_limit() {
    watched(|| {
        let dir = tempdir().unwrap();
        for n in 0..1296 {
            let name = format!("src/{}/{}/{}/{}", n / 216, n / 36 % 6, n / 6 % 6, n % 6);
            write(dir.path(), name.as_bytes(), name.as_bytes());
        }
        assert_agrees_with_sha256sum(dir.path(), &[], 1296);
    });
}

#[cfg(feature = "signal")]
#[test]
fn ctrl_c_stops_it_with_an_error_and_no_partial_list() {
    use std::process::Stdio;
    watched(|| {
        let dir = tempdir().unwrap();
        write(dir.path(), b"small", b"abc");
        File::create(dir.path().join("huge")).unwrap().set_len(1 << 40).unwrap();
        // The limit ends a run that ignores its cancellation.
        let mut command = Command::new("sh");
        command.args(["-c", r#"ulimit -t 30; exec "$0" "$1""#]);
        command.arg(example("hash_tree").get_program()).arg(dir.path());
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        // It listens for the signal before it opens any file.
        crate::support::until(|| {
            let files = fs::read_dir(format!("/proc/{}/fd", child.id())).unwrap().flatten();
            files.flat_map(|file| fs::read_link(file.path())).any(|path| path.ends_with("huge"))
        });
        // SAFETY: `kill` takes no pointers. The child has not been waited for, so the id is its own.
        assert_eq!(unsafe { libc::kill(child.id().try_into().unwrap(), libc::SIGINT) }, 0);
        assert_fails(&child.wait_with_output().unwrap(), "received SIGINT");
    });
}

#[test]
fn a_closed_pipe_ends_it_quietly_but_a_full_disk_does_not() {
    watched(|| {
        let dir = tempdir().unwrap();
        // More output than a pipe holds, in case another test's child has the reader open briefly.
        (0..400).for_each(|n| write(dir.path(), format!("{n:0200}").as_bytes(), b""));
        let (_, writer) = io::pipe().unwrap();
        let output = example("hash_tree").arg(dir.path()).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");

        let full = File::options().write(true).open("/dev/full").unwrap();
        let output = example("hash_tree").arg(dir.path()).stdout(full).output().unwrap();
        assert_fails(&output, "No space left on device (os error 28)");
    });
}
