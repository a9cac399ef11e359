//! Holds SPEC.md and the checks together.
//!
//! A check cites clauses in doc comment lines that start with `Checks:`, directly above it. The test
//! also writes `target/tmp/clauses.md`, which lists the checks of each clause.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// The clauses of a specification, and whether each needs a model.
fn clauses(spec: &str) -> Vec<(&str, bool)> {
    let starts = spec.lines().filter_map(|line| line.strip_prefix("- **")?.split_once("**"));
    starts.map(|(id, rest)| (id, rest.starts_with('†'))).collect()
}

struct Check {
    place: String,
    name: String,
    is_model: bool,
    cites: Vec<String>,
}

/// The tests and fuzz targets in a source file, and complaints about citations that are on neither.
fn checks(path: &str, source: &str, problems: &mut Vec<String>) -> Vec<Check> {
    let (mut found, mut cites, mut is_test) = (Vec::new(), Vec::new(), false);
    for (line, number) in source.lines().map(str::trim).zip(1..) {
        let comment = line.strip_prefix("//").map(|text| text.trim_start_matches(['/', '!', ' ']));
        if let Some(list) = comment.and_then(|text| text.strip_prefix("Checks:")) {
            cites.extend(list.split(',').map(|id| id.trim_matches([' ', '.']).to_owned()));
        } else if line.starts_with("#[") {
            is_test |= line == "#[test]" || line.starts_with("#[tokio::test");
            if line.starts_with("#[ignore") {
                problems.push(format!("{path}:{number} is ignored"));
            }
        } else if comment.is_none() {
            let (place, cites) = (format!("{path}:{number}"), std::mem::take(&mut cites));
            if std::mem::take(&mut is_test) || line.starts_with("fuzz_target!") {
                let name = line.split('(').next().unwrap().rsplit(' ').next().unwrap().to_owned();
                found.push(Check { place, name, is_model: path.starts_with("loom-tests"), cites });
            } else if !cites.is_empty() {
                problems.push(format!("{place} cites clauses but is not a test"));
            }
        }
    }
    found
}

fn audit(spec: &str, sources: &[(String, String)]) -> Vec<String> {
    let mut problems = Vec::new();
    let mut cited = BTreeMap::new();
    for (id, _) in clauses(spec) {
        if cited.insert(id, (false, false)).is_some() {
            problems.push(format!("{id} is defined twice"));
        }
    }
    for (path, source) in sources {
        for check in checks(path, source, &mut problems) {
            if check.is_model && check.cites.is_empty() {
                problems.push(format!("{} is a model that cites nothing", check.place));
            }
            for id in &check.cites {
                match cited.get_mut(id.as_str()) {
                    Some((checked, modelled)) => {
                        (*checked, *modelled) = (true, *modelled || check.is_model)
                    }
                    None => {
                        problems.push(format!("{} cites {id}, which does not exist", check.place))
                    }
                }
            }
        }
    }
    for (id, needs_model) in clauses(spec) {
        match cited[id] {
            (false, _) => problems.push(format!("{id} has no check")),
            (_, false) if needs_model => problems.push(format!("{id} has no loom model")),
            _ => {}
        }
    }
    problems
}

/// A Markdown list of the checks under each clause.
fn listing(spec: &str, sources: &[(String, String)]) -> String {
    let all = sources.iter().flat_map(|(path, source)| checks(path, source, &mut Vec::new()));
    let (all, mut page) = (Vec::from_iter(all), String::from("# Clauses and their checks\n"));
    for (id, needs_model) in clauses(spec) {
        page += &format!("\n## {id}{}\n\n", if needs_model { "†" } else { "" });
        for check in all.iter().filter(|check| check.cites.iter().any(|cited| cited == id)) {
            let kind = if check.is_model { "model" } else { "test" };
            page += &format!("- {kind} `{}` at {}\n", check.name, check.place);
        }
    }
    page
}

/// The Rust files under `folder`, but not those of a crate of its own.
fn rust_files(folder: &Path, files: &mut Vec<PathBuf>) {
    for path in fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path()) {
        if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        } else if !path.join("Cargo.toml").exists() {
            rust_files(&path, files);
        }
    }
}

#[test]
fn every_clause_has_a_check_and_every_citation_a_clause() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut files = Vec::new();
    for folder in ["src", "tests", "loom-tests", "fuzz/fuzz_targets"] {
        rust_files(&root.join(folder), &mut files);
    }
    let read = |path: &PathBuf| {
        (path.strip_prefix(root).unwrap().display().to_string(), fs::read_to_string(path).unwrap())
    };
    let docs = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap());
    let layers = docs.filter(|entry| entry.file_name().to_string_lossy().starts_with("spec-"));
    let pages = layers.map(|entry| entry.path()).chain([root.join("SPEC.md")]);
    let spec: String = pages.map(|page| fs::read_to_string(page).unwrap()).collect();
    assert!(clauses(&spec).len() > 50, "the format of SPEC.md has changed");
    files.sort();
    let sources = Vec::from_iter(files.iter().map(read));
    let page = Path::new(env!("CARGO_TARGET_TMPDIR")).join("clauses.md");
    fs::write(page, listing(&spec, &sources)).unwrap();
    let problems = audit(&spec, &sources);
    assert!(problems.is_empty(), "\n{}", problems.join("\n"));
}

#[test]
fn the_audit_finds_each_kind_of_gap() {
    let spec = "- **A-1** Plain.\n- **A-2**† Concurrent.\n- **A-3** Unchecked.\n- **A-1** Again.";
    let test = "/// Checks: A-1, A-2, A-9.\n#[test]\nfn a() {}\n/// Checks: A-3.\nfn helper() {}";
    let model = "#[test]\n#[ignore]\nfn b() {}";
    let sources = [("tests/a.rs", test), ("loom-tests/b.rs", model)];
    assert_eq!(
        audit(spec, &sources.map(|(path, source)| (path.into(), source.into()))),
        [
            "A-1 is defined twice",
            "tests/a.rs:5 cites clauses but is not a test",
            "tests/a.rs:3 cites A-9, which does not exist",
            "loom-tests/b.rs:2 is ignored",
            "loom-tests/b.rs:3 is a model that cites nothing",
            "A-2 has no loom model",
            "A-3 has no check",
        ]
    );
}
