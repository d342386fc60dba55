use super::*;

/// `docs/reliability.md` gives the reason for each of those in the binary.
const ALLOWED: [&str; 9] = [
    "net/src/server/socket.rs",
    "net/tests/net/allocations.rs",
    "src/base/json/block.rs",
    "src/base/json/scan.rs",
    "storage/src/table/map.rs",
    "storage/src/table/writer.rs",
    "tests/allocations/main.rs",
    "tests/cluster/shim/preload.rs",
    "tests/reliability/shim/preload.rs",
];

/// The compiler denies `unsafe`, and Clippy a block without its reason. This shows that every
/// package asks them to, and that only the named modules are excused.
#[test]
fn unsafe_code_is_confined_to_named_modules() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut excused = Vec::new();
    for file in files_below(root) {
        let name = file.strip_prefix(root).unwrap().to_string_lossy();
        let text = || fs::read_to_string(&file).unwrap();
        if name.ends_with("Cargo.toml") {
            let rule = match text().contains("[workspace]") {
                true => "unsafe_code = \"deny\"",
                false => "[lints]\nworkspace = true",
            };
            assert!(text().contains(rule), "{name} does not deny unsafe code");
        } else if name.ends_with(".rs") && !name.starts_with("tests/reliability/")
            || name.contains("/shim/")
        {
            excused.extend(text().contains("unsafe_code").then(|| name.into_owned()));
        }
    }
    assert_eq!(excused, ALLOWED);
}
