//! Prints the SHA-256 of every regular file under a directory as `sha256sum` would, sorted by path.
//!
//! ```text
//! cargo run --release --example hash_tree -- [DIR]
//! ```
//!
//! DIR defaults to `src`. Symlinks under it are not followed. The first failure cancels the rest.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc;
use std::{env, thread};

use errgroup::{Context, Group};
use sha2::{Digest, Sha256};

fn main() -> ExitCode {
    let mut args = env::args_os().skip(1);
    let root = args.next().unwrap_or("src".into());
    if args.next().is_some() {
        eprintln!("usage: hash_tree [DIR]");
        return ExitCode::from(2);
    }
    match hash_tree(root.as_ref()).and_then(print) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            eprintln!("hash_tree: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

/// Each file under `root` with its hash, or the first failure.
fn hash_tree(root: &Path) -> io::Result<Vec<(PathBuf, String)>> {
    let (group, ctx) = Group::<io::Error>::with_context(&Context::background());
    group.set_limit(thread::available_parallelism().map_or(4, usize::from));
    let (sender, hashes) = mpsc::channel();

    let mut dirs = vec![root.to_owned()];
    // An early return drops the group, which cancels and joins its tasks.
    'walk: while let Some(dir) = dirs.pop() {
        for entry in fs::read_dir(&dir).map_err(naming(&dir))? {
            let entry = entry.map_err(naming(&dir))?;
            let path = entry.path();
            let kind = entry.file_type().map_err(naming(&path))?;
            if kind.is_dir() {
                dirs.push(path);
            } else if kind.is_file() {
                let (task_ctx, sender) = (ctx.clone(), sender.clone());
                let task = move || {
                    let hash = hash_file(&task_ctx, &path).map_err(naming(&path))?;
                    sender.send((path, hash)).map_err(io::Error::other)
                };
                // Blocks while the group is full, and refuses once a task has failed.
                if group.go_until(&ctx, task).is_err() {
                    break 'walk;
                }
            }
        }
    }
    group.wait()?;
    Ok(hashes.try_iter().collect())
}

/// Reads in pieces, so that even a huge file stops soon after a cancellation.
fn hash_file(ctx: &Context, path: &Path) -> io::Result<String> {
    let (mut file, mut hasher) = (File::open(path)?, Sha256::new());
    while io::copy(&mut Read::take(&mut file, 1 << 20), &mut hasher)? > 0 {
        ctx.check()?;
    }
    Ok(format!("{:x}", hasher.finalize()))
}

/// Puts `path` in front of an error's message.
fn naming(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::other(format!("{}: {error}", path.display()))
}

fn print(mut hashes: Vec<(PathBuf, String)>) -> io::Result<()> {
    hashes.sort_by(|(a, _), (b, _)| a.as_os_str().cmp(b.as_os_str())); // By bytes, not components.
    let mut out = BufWriter::new(io::stdout().lock());
    for (path, hash) in hashes {
        let name = path.as_os_str().as_encoded_bytes();
        let escaped: Vec<u8> = name.iter().flat_map(escape).copied().collect();
        // A leading backslash marks a line whose name has escapes.
        write!(out, "{}{hash}  ", if escaped == name { "" } else { "\\" })?;
        out.write_all(&escaped)?;
        writeln!(out)?;
    }
    out.flush()
}

fn escape(byte: &u8) -> &[u8] {
    match byte {
        b'\\' => br"\\",
        b'\n' => br"\n",
        b'\r' => br"\r",
        _ => std::slice::from_ref(byte),
    }
}
