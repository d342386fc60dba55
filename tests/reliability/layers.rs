//! The modules of `src/` import one way: each uses only what its own comment allows, and that
//! comes before it in the order in which `lib.rs` and the layers declare them.

use regex::Regex;

use super::*;

/// A layer and a module in it.
type Module = (String, String);

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn captures(pattern: &str, text: &str) -> Vec<String> {
    let pattern = Regex::new(pattern).unwrap();
    pattern
        .captures_iter(text)
        .map(|found| found[1].to_owned())
        .collect()
}

fn declared_in(file: PathBuf) -> Vec<String> {
    captures(
        r"(?m)^(?:pub )?mod (\w+);",
        &fs::read_to_string(file).unwrap(),
    )
}

fn modules_in_order() -> Vec<Module> {
    let layers = declared_in(source().join("lib.rs"));
    assert!(
        layers.is_sorted(),
        "the folder tree must show the order of the layers"
    );
    let modules_of = |layer: String| {
        let modules = declared_in(source().join(&layer).join("mod.rs"));
        modules
            .into_iter()
            .map(move |module| (layer.clone(), module))
    };
    layers.into_iter().flat_map(modules_of).collect()
}

/// The modules that `text` names by `crate::layer::module` or `crate::layer::{module, …}`.
fn imports_of(text: &str) -> Vec<Module> {
    let mut imports = Vec::new();
    for path in captures(r"\bcrate::(\w*:*(?:\w+|\{[^;]*)?)", text) {
        let (layer, rest) = path.split_once("::").unwrap_or((&path, ""));
        let modules = captures(r"(?:^|[{,])\s*(\w+)", rest);
        assert!(
            !modules.is_empty(),
            "crate::{path} must name a layer and a module"
        );
        imports.extend(modules.into_iter().map(|module| (layer.to_owned(), module)));
    }
    imports
}

#[test]
fn each_module_uses_only_earlier_ones_that_its_comment_allows() {
    let modules = modules_in_order();
    let mut imports_checked = 0;
    for (place, own @ (layer, name)) in modules.iter().enumerate() {
        let folder = source().join(layer).join(name);
        let (root, files) = match folder.is_dir() {
            true => (folder.join("mod.rs"), files_below(&folder)),
            false => (
                folder.with_extension("rs"),
                vec![folder.with_extension("rs")],
            ),
        };
        let rule = captures(
            r"//! It may use ([^.]*)",
            &fs::read_to_string(&root).unwrap(),
        );
        assert_eq!(rule.len(), 1, "{} must say what it may use", root.display());
        let allowed = captures(r"`(\w+)`", &rule[0]);
        for file in files
            .iter()
            .filter(|file| file.extension() == Some("rs".as_ref()))
        {
            let text = fs::read_to_string(file).unwrap();
            for used in imports_of(&text).into_iter().filter(|used| used != own) {
                let is_allowed = allowed.contains(&used.0) || allowed.contains(&used.1);
                let is_earlier = modules[..place].contains(&used);
                assert!(
                    is_allowed && is_earlier,
                    "{} may not use {used:?}",
                    file.display()
                );
                imports_checked += 1;
            }
            let depth = file.strip_prefix(&folder).map_or(0, |inner| {
                inner.components().count() - usize::from(inner.ends_with("mod.rs"))
            });
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let way_out = "super::".repeat(depth + 1);
            assert!(
                !code.contains(&way_out),
                "{} leaves its module by `super`",
                file.display()
            );
        }
    }
    assert!(imports_checked > 100);
}
