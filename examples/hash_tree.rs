//! Prints the SHA-256 of every regular file under DIR (default `src`) as `sha256sum` would, sorted
//! by path: `cargo run --release --features signal --example hash_tree -- [DIR]`.
//!
//! Each directory and each file is a task. Symlinks are not followed. The first failure cancels the
//! other tasks, and so does Ctrl-C if the feature `signal` is on.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, Sender};

use anyhow::{Context as _, Error, Result};
use errgroup::{Builder, Context, Scope};
use sha2::{Digest, Sha256};

type Hashed = (PathBuf, String);

fn main() -> ExitCode {
    let mut args = std::env::args_os().skip(1);
    let (root, None) = (args.next().unwrap_or("src".into()), args.next()) else {
        eprintln!("usage: hash_tree [DIR]");
        return ExitCode::from(2);
    };
    match hash_tree(root.into()).and_then(|hashes| Ok(print(hashes)?)) {
        Err(error) if error.downcast_ref().map(io::Error::kind) != Some(ErrorKind::BrokenPipe) => {
            eprintln!("hash_tree: {error:#}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn hash_tree(root: PathBuf) -> Result<Vec<Hashed>> {
    let ctx = Context::background();
    #[cfg(all(unix, feature = "signal"))]
    let ctx = ctx.with_signals(&[errgroup::Signal::Interrupt])?;
    let (found, hashes) = mpsc::channel();
    let cores = std::thread::available_parallelism().map_or(4, usize::from);
    Builder::new().limit(cores).scope(&ctx, |s| walk(s, root, &found))?;
    Ok(hashes.try_iter().collect())
}

/// Queues a task for each entry of `dir`. `go_queued` never blocks, so tasks can call it at a limit.
fn walk<'s>(s: &'s Scope<'s, '_, Error>, dir: PathBuf, found: &'s Sender<Hashed>) -> Result<()> {
    s.context().check_cause()?;
    for entry in fs::read_dir(&dir).with_context(|| dir.display().to_string())? {
        let entry = entry.and_then(|entry| Ok((entry.path(), entry.file_type()?)));
        let (path, kind) = entry.with_context(|| dir.display().to_string())?;
        if kind.is_dir() {
            s.go_queued(move |_| walk(s, path, found));
        } else if kind.is_file() {
            s.go_queued(move |ctx| Ok(found.send(hash_file(ctx, path)?)?));
        }
    }
    Ok(())
}

/// Reads in pieces, so that even a huge file stops soon after a cancellation.
fn hash_file(ctx: &Context, path: PathBuf) -> Result<Hashed> {
    ctx.check_cause()?;
    let name = || path.display().to_string();
    let (file, mut hasher) = (File::open(&path).with_context(name)?, Sha256::new());
    while io::copy(&mut (&file).take(1 << 20), &mut hasher).with_context(name)? > 0 {
        ctx.check_cause()?;
    }
    Ok((path, format!("{:x}", hasher.finalize())))
}

fn print(mut hashes: Vec<Hashed>) -> io::Result<()> {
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
