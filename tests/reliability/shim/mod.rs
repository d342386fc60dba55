//! Faults inside one child process, through a preloaded library.

use std::sync::LazyLock;

use nudra_testkit::TempDir;

use super::*;

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let source = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/reliability/shim/preload.rs"
    );
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join("libpreload.so");
    nudra_testkit::build_preload(source, &library)
});

/// Each order strikes once. `file` and `thread` are parts of a name.
pub struct Faults(TempDir);

impl Faults {
    pub fn new() -> Self {
        Self(temp_dir())
    }

    pub fn server(&self) -> ServerBuilder {
        server()
            .env("LD_PRELOAD", &*LIBRARY)
            .env("FAULTS", self.0.path())
    }

    pub fn program(&self, program: Program) -> Program {
        program
            .env("LD_PRELOAD", &*LIBRARY)
            .env("FAULTS", self.0.path())
    }

    /// SIGKILL in the place of a sync, after letting `passed` of them through.
    pub fn kill_at_sync(&self, file: &str, passed: u32) {
        self.order("kill-at-sync", format!("{file} {passed}"));
    }

    pub fn fail_sync(&self, file: &str) {
        self.order("fail-sync", format!("{file} 0"));
    }

    /// Fails the write that ends a commit of LMDB, which goes to the first two pages of its file.
    pub fn fail_header_write(&self) {
        self.order("fail-header-write", "data.mdb 0".into());
    }

    /// The standard library panics when a clock fails. `clock` is `wall` or `steady`.
    pub fn panic_at_clock(&self, clock: &str, thread: &str) {
        self.order(&format!("fail-{clock}-clock"), format!("{thread} 0"));
    }

    /// Sets the wall clock this far from the machine's, until further notice.
    pub fn offset_clock(&self, seconds: i64) {
        self.order("clock-offset", seconds.to_string());
    }

    pub fn have_all_struck(&self) -> bool {
        files_below(self.0.path()).is_empty()
    }

    fn order(&self, name: &str, text: String) {
        let draft = self.0.path().join("draft");
        fs::write(&draft, text).unwrap();
        fs::rename(draft, self.0.path().join(name)).unwrap();
    }
}
