# What .ci/run and scripts/verify share. Sourcing it moves the shell to the repository's root.
set -euo pipefail
script=$(cd "$(dirname "$0")" && pwd)/${0##*/}
cd "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD

# The commit of the last release, which today's library must stay compatible with.
release=eb81eb6

# The Rust for other targets and for a rebuilt std: the newest for which conda-forge has every part.
cross_rust=1.94.0

# Downloaded toolchains and installed tools go here, so that they outlive a clone. It is safe to delete.
cache=${XDG_CACHE_HOME:-$HOME/.cache}/errgroup

# Many tests panic on purpose, and printing a backtrace can take longer than the pool takes to stall.
export RUST_BACKTRACE=0

fail() {
  echo "${0##*/}: $*" >&2
  exit 1
}

# run_step STEP [ARGUMENT...]: runs the function step_STEP. Given an option, it prints the script's usage.
run_step() {
  if [[ $1 == -* ]]; then
    sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$script" >&2
    exit 2
  fi
  declare -F "step_$1" >/dev/null || fail "there is no step '$1': see --list"
  "step_$1" "${@:2}"
}

loom() { RUSTFLAGS="--cfg loom" CARGO_TARGET_DIR=target/loom "$@"; }

# The features of Cargo.toml, but `default`.
features() { awk '/^\[/ { inside = $0 == "[features]" } inside && $2 == "=" && $1 != "default" { print $1 }' Cargo.toml; }

# need_crate CRATE VERSION: puts a Cargo subcommand on PATH. It is built unoptimised, which is much quicker.
need_crate() {
  local home=$cache/$1-$2
  [[ -x $home/bin/$1 ]] ||
    CARGO_PROFILE_DEV_DEBUG=false cargo install --locked --debug --root "$home" --version "$2" "$1"
  export PATH=$home/bin:$PATH
}

# need_pypi PACKAGE VERSION: puts the programs of a PyPI package on PATH.
need_pypi() {
  local home=$cache/$1-$2
  if [[ ! -e $home/installed ]]; then
    python3 -m venv --clear "$home"
    "$home/bin/pip" install --quiet --disable-pip-version-check "$1==$2"
    touch "$home/installed"
  fi
  export PATH=$home/bin:$PATH
}

need_z3() { need_pypi z3-solver 5.5.0.0; }

# need_debian PACKAGE...: installs the packages that are missing, which takes root.
need_debian() {
  dpkg -s "$@" >/dev/null 2>&1 && return
  { apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@"; } ||
    fail "install these Debian packages: $*"
}

# use_rust VERSION [PART...]: selects that Rust. A PART is a target, or `src` for the source of std.
# It is rustup's toolchain if that has every part, and otherwise conda-forge's.
use_rust() {
  local version=$1 home part packages
  shift
  if home=$(RUSTUP_AUTO_INSTALL=0 rustup run "$version" rustc --print sysroot 2>/dev/null) &&
    (cd "$home/lib/rustlib" && ls -d . "$@") >/dev/null 2>&1; then
    export RUSTUP_TOOLCHAIN=$version
    return
  fi
  home=$cache/$(IFS=+ && echo "rust-$version${*:++}$*")
  if [[ ! -e $home/installed ]]; then
    command -v micromamba >/dev/null || fail "install micromamba, or with rustup Rust $version and: ${*:-its std}"
    packages=(rust "rust-std-$(rustc --print host-tuple)")
    for part; do [[ $part == src ]] && packages+=(rust-src) || packages+=("rust-std-$part"); done
    micromamba create --quiet --yes --no-deps --prefix "$home" --channel conda-forge "${packages[@]/%/=$version}"
    touch "$home/installed"
  fi
  export PATH=$home/bin:$PATH
}

# copy_release FOLDER: replaces FOLDER with the files of the last release.
copy_release() {
  git cat-file -e "$release^{commit}" 2>/dev/null || fail "this clone lacks commit $release: run 'git fetch --unshallow'"
  rm -rf "$1"
  mkdir -p "$1"
  git archive "$release" | tar -x -m -C "$1"
}

# enter_copy NAME [PATH...]: moves to a fresh copy of the library in target/NAME, which builds there too.
# It has no helper crates, and only the dev-dependencies that the Rust files under PATH use. That saves
# minutes where every dependency must be built anew.
enter_copy() {
  local used=
  export CARGO_TARGET_DIR=$root/target/$1
  rm -rf "$CARGO_TARGET_DIR/crate"
  mkdir -p "$CARGO_TARGET_DIR/crate"
  git ls-files --cached --others --exclude-standard | tar -c --ignore-failed-read -T - | tar -x -C "$CARGO_TARGET_DIR/crate"
  cd "$CARGO_TARGET_DIR/crate"
  (($# == 1)) || used=$(grep -rhoE --include='*.rs' '[a-z0-9_]+::' "${@:2}" | sort -u | tr '\n' ' ')
  awk -v used=" $used" '
    /^\[/ { dev = /dev-dependencies/; skip = /shuttle/ }
    /^members/, /\]/ { next }
    dev && $2 == "=" { name = $1; gsub("-", "_", name); if (!index(used, " " name "::")) next }
    !skip
  ' "$root/Cargo.toml" >Cargo.toml
}

# some_tests COMMAND...: runs a command that filters tests, and fails if that left none.
some_tests() {
  local log=$root/target/tests-$$.log
  mkdir -p "$root/target"
  "$@" | tee "$log" || fail "a test failed"
  grep -q '^test result: ok\. [1-9]' "$log" || fail "no test ran"
  rm "$log"
}
