//! Libraries for `LD_PRELOAD`, through which a test fails the calls of one child process.

use std::path::{Path, PathBuf};

use crate::Program;

/// Builds the Rust file `source` as `library`.
pub fn build_preload(source: &str, library: &Path) -> PathBuf {
    // Another run of the tests may have the old file loaded.
    let fresh = tempfile::tempdir_in(library.parent().unwrap()).unwrap();
    let built = fresh.path().join("library.so");
    Program::new("rustc")
        .args(["--edition=2024", "--crate-type=cdylib", source, "-o"])
        .arg(&built)
        .run()
        .expect_success();
    std::fs::rename(built, library).unwrap();
    library.to_owned()
}
