# What the shell scripts share. A script sources this file, which moves it to the repository's root.
set -euo pipefail
script=$(cd "$(dirname "$0")" && pwd)/${0##*/}
cd "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD

# The commit of the last release, which today's library must stay compatible with.
release=351c9b2

# Downloaded toolchains and installed tools go here, so that they outlive a clone. It is safe to delete.
cache=${XDG_CACHE_HOME:-$HOME/.cache}/errgroup

# fail MESSAGE: ends the script with an error.
fail() {
  echo "${0##*/}: $*" >&2
  exit 1
}

# usage: prints the comment at the top of the script, and ends it.
usage() {
  sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$script" >&2
  exit 2
}

# need_tool CRATE VERSION: makes a Cargo subcommand available. A copy on PATH is used as it is.
# Otherwise VERSION is installed into the cache, unoptimised, because that builds much faster.
need_tool() {
  command -v "$1" >/dev/null && return
  local home=$cache/$1-$2
  [[ -x $home/bin/$1 ]] ||
    CARGO_PROFILE_DEV_DEBUG=false cargo install --locked --debug --root "$home" --version "$2" "$1"
  export PATH=$home/bin:$PATH
}

# copy_worktree FOLDER: replaces FOLDER with a copy of the files that git does not ignore.
copy_worktree() {
  rm -rf "$1"
  mkdir -p "$1"
  git ls-files --cached --others --exclude-standard |
    while IFS= read -r file; do [[ ! -e $file ]] || echo "$file"; done |
    tar -c -T - | tar -x -m -C "$1"
}

# copy_release FOLDER: replaces FOLDER with the files of the last release.
copy_release() {
  git cat-file -e "$release^{commit}" 2>/dev/null ||
    fail "this clone lacks commit $release: run 'git fetch --unshallow'"
  rm -rf "$1"
  mkdir -p "$1"
  git archive "$release" | tar -x -m -C "$1"
}

# replace FILE OLD NEW: replaces each OLD in FILE, and fails if there is none. Both are plain text.
replace() {
  local text
  text=$(<"$1")
  [[ $text == *"$2"* ]] || fail "$1 no longer contains: $2"
  text=${text//"$2"/"$3"}
  printf '%s\n' "$text" >"$1"
}

# allow_unstable: lets Cargo and rustc take -Z flags, which the sanitizers need. It selects rustup's
# nightly toolchain if that is installed, and otherwise unlocks the default one.
allow_unstable() {
  if [[ $(rustup toolchain list 2>/dev/null) =~ (^|$'\n')nightly-[a-z] ]]; then
    export RUSTUP_TOOLCHAIN=nightly
  else
    export RUSTC_BOOTSTRAP=1
  fi
}

# copy_for_tests FOLDER PATH...: as copy_worktree, but the copy keeps only the dev-dependencies that
# the Rust files under PATH use. That saves minutes where every dependency must be built anew.
copy_for_tests() {
  local used
  copy_worktree "$1"
  used=$(grep -rhoE --include='*.rs' --exclude-dir=target '[a-z0-9_]+::' "${@:2}" | sort -u | tr '\n' ' ')
  awk -v used=" $used" '
    /^\[/ { dev = /dev-dependencies/ }
    dev && $2 == "=" { name = $1; gsub("-", "_", name); if (!index(used, " " name "::")) next }
    { print }
  ' Cargo.toml >"$1/Cargo.toml"
}
