//! What the compiler must refuse.

/// There is no watchdog, as this runs Cargo. The expected errors are those of the stable compiler;
/// `TRYBUILD=overwrite` writes them anew.
///
/// Checks: SCOPE-7.
#[test]
fn unsound_programs_do_not_compile() {
    trybuild::TestCases::new().compile_fail("tests/compile_fail/*.rs");
}
