//! Copies a directory tree, a few files at a time: `copy_tree SRC DST`.
//!
//! The scope's body walks the tree, and its tasks copy the files. The first error stops the walk.
//! Once the scope has returned nothing is still writing, so the partial copy can be removed.

use std::fs::{self, Permissions};
#[cfg(unix)]
use std::os::unix::fs::symlink;
#[cfg(windows)]
use std::os::windows::fs::symlink_file as symlink;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, Result, bail, ensure};
use errgroup::{Builder, Context, Scope};

/// How many files are copied at once.
const LIMIT: usize = 8;

fn main() -> ExitCode {
    let paths: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [src, dst] = &paths[..] else {
        eprintln!("usage: copy_tree SRC DST");
        return ExitCode::from(2);
    };
    if let Err(error) = copy_tree(src, dst) {
        eprintln!("copy_tree: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn copy_tree(src: &Path, dst: &Path) -> Result<()> {
    // This fails if `dst` exists, so the clean-up can only remove what this program made.
    fs::create_dir(dst).with_context(|| cannot("create", dst))?;
    fill(src, dst).inspect_err(|_| {
        if let Err(error) = fs::remove_dir_all(dst) {
            eprintln!("copy_tree: {}: {error}", cannot("remove", dst));
        }
    })
}

fn fill(src: &Path, dst: &Path) -> Result<()> {
    let root = src.canonicalize().with_context(|| cannot("read", src))?;
    ensure!(!dst.canonicalize()?.starts_with(root), "cannot copy {} into itself", src.display());

    let made = Builder::new().limit(LIMIT).scope(&Context::background(), |s| walk(s, src, dst))?;

    // Last, and children first, because a directory may be read-only.
    made.into_iter().rev().try_for_each(|(dir, permissions)| {
        fs::set_permissions(&dir, permissions).with_context(|| cannot("set the mode of", &dir))
    })
}

/// Starts a task for each file. Returns the new directories, each with the permissions to give it.
fn walk(
    s: &Scope<'_, '_, anyhow::Error>,
    src: &Path,
    dst: &Path,
) -> Result<Vec<(PathBuf, Permissions)>> {
    let (mut to_visit, mut made) = (vec![(src.to_owned(), dst.to_owned())], Vec::new());
    while let Some((src, dst)) = to_visit.pop() {
        let unreadable = || cannot("read", &src);
        for entry in fs::read_dir(&src).with_context(unreadable)? {
            s.context().check()?;
            let entry = entry.with_context(unreadable)?;
            let (from, to) = (entry.path(), dst.join(entry.file_name()));
            let kind = entry.file_type().with_context(|| cannot("read", &from))?;
            if kind.is_dir() {
                fs::create_dir(&to).with_context(|| cannot("create", &to))?;
                to_visit.push((from, to));
            } else if kind.is_symlink() {
                let linked = fs::read_link(&from).and_then(|target| symlink(target, &to));
                linked.with_context(|| cannot("copy", &from))?;
            } else if kind.is_file() {
                // This blocks at the limit, so the walk never runs far ahead of the copying.
                s.go(move |_| fs::copy(&from, to).map(drop).with_context(|| cannot("copy", &from)));
            } else {
                bail!("{}: not a file, a directory or a link", cannot("copy", &from));
            }
        }
        made.push((dst, fs::metadata(&src).with_context(unreadable)?.permissions()));
    }
    Ok(made)
}

fn cannot(verb: &str, path: &Path) -> String {
    format!("cannot {verb} {}", path.display())
}
