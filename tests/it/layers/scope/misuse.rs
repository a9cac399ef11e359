//! What the compiler must refuse.
//!
//! Each program of `tests/compile_fail` pins its errors in `//^` comments, under the lines at fault.
//! Only the line and the headline are compared, as the rest changes with the compiler's version.

use std::fs;
use std::path::Path;
use std::process::Command;

/// There is no watchdog, as this runs Cargo.
///
/// Checks: SCOPE-7.
#[test]
fn unsound_programs_do_not_compile() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let user = Path::new(env!("CARGO_TARGET_TMPDIR")).join("compile_fail");
    fs::create_dir_all(user.join("src")).unwrap();
    let manifest = format!(
        "[package]\nname = 'user'\nedition = '2024'\n\
         [dependencies]\nerrgroup.path = {root:?}\n[workspace]\n"
    );
    fs::write(user.join("Cargo.toml"), manifest).unwrap();
    fs::copy(root.join("Cargo.lock"), user.join("Cargo.lock")).unwrap();

    let programs = Vec::from_iter(fs::read_dir(root.join("tests/compile_fail")).unwrap());
    assert!(!programs.is_empty());
    for program in programs.into_iter().map(|entry| entry.unwrap().path()) {
        let source = fs::read_to_string(&program).unwrap();
        fs::write(user.join("src/main.rs"), &source).unwrap();
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["check", "--offline", "--color=never", "--message-format=short"]);
        let output = cargo.arg("--target-dir=target").current_dir(&user).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();

        // Counted from 0, a comment has the number that the compiler gives the line above it.
        let pins = source.lines().enumerate();
        let pins =
            Vec::from_iter(pins.filter_map(|(at, line)| Some((at, line.split_once("//^ ")?.1))));
        let errors = Vec::from_iter(said.lines().filter(|line| line.contains(": error")));
        assert!(!pins.is_empty() && errors.len() == pins.len(), "{}:\n{said}", program.display());
        for (error, (line, headline)) in errors.into_iter().zip(pins) {
            let pinned = error.contains(&format!("main.rs:{line}:")) && error.contains(headline);
            assert!(pinned, "{}:\n{said}", program.display());
        }
    }
}
