//! Turns 3GPP's OpenAPI files into the table that nudra routes and validates by.
//!
//! ```text
//! cargo run -p nudra-contract-gen -- OPENAPI_DIRECTORY src/base/contract/table.txt
//! ```

mod files;
mod operations;
mod overlay;
mod types;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::files::Files;
use crate::types::Types;

const HEADER: &str = "\
# Facts from 3GPP's Release 19 OpenAPI files. Written by tools/contract; do not edit.
# docs/contract.md explains the lines.
";

fn main() -> Result<()> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [directory, output] = &arguments[..] else {
        bail!("usage: nudra-contract-gen OPENAPI_DIRECTORY OUTPUT_FILE");
    };
    let table = generate(directory)?;
    std::fs::write(output, table).with_context(|| format!("writing {}", output.display()))
}

fn generate(directory: &Path) -> Result<String> {
    let mut files = Files::read(directory)?;
    overlay::apply(&mut files)?;
    let types = Types::reachable(&files)?;
    Ok([HEADER, &types.lines()?, &operations::lines(&files, &types)?].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[ignore = "needs 3GPP's OpenAPI files"]
    fn the_committed_table_is_current() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
        let committed = std::fs::read_to_string(root.join("src/base/contract/table.txt")).unwrap();
        let files = std::env::var_os("NUDRA_OPENAPI_DIR").unwrap_or("../shared/openapi".into());
        let generated = generate(&root.join(files)).unwrap();
        assert!(
            committed == generated,
            "run the generator again, as docs/contract.md shows"
        );
    }
}
