//! `nudra compact`

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use indicatif::HumanBytes;

use super::{target, terminal};
use crate::operator::backup;

#[derive(Args)]
pub struct CompactArgs {
    /// A data directory that no server has open
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The key that seals it, so that sealed values are converted too
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl CompactArgs {
    pub fn run(self) -> Result<()> {
        target::check_owner(&self.data)?;
        let done = backup::compact(&self.data, target::keyring(self.key_file.as_deref())?)?;
        if done.is_member {
            terminal::note("in a cluster, a document of format 1 is converted by its next write");
        } else if done.lacks_key {
            terminal::note("without --key-file, sealed keys of format 1 are not converted");
        }
        let [before, after] = done.bytes.map(HumanBytes);
        let dir = self.data.display();
        Ok(writeln!(
            io::stdout(),
            "compacted {dir} from {before} to {after}"
        )?)
    }
}
