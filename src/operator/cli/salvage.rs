//! `--skip-errors` of `export` and `backup`

use anyhow::Result;
use clap::Args;

use super::table::counted;
use super::target::Access;
use super::terminal;
use crate::operator::backup::Purpose;
use crate::operator::import::OnDamage;

#[derive(Args)]
pub struct Salvage {
    /// Save all that can be read of damaged data, name what is lost, and then exit with 3
    #[arg(long)]
    skip_errors: bool,
    #[arg(skip)]
    losses: u64,
}

/// Ends a command whose result is usable, but lacks something.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Incomplete(pub String);

impl Incomplete {
    pub const EXIT_STATUS: u8 = 3;
}

impl Salvage {
    pub fn on_damage(&self) -> OnDamage {
        OnDamage::skip_if(self.skip_errors)
    }

    pub fn access(&self, needs_key: bool) -> Access {
        Access::Inspect(Purpose::Read {
            needs_key,
            salvages: self.skip_errors,
        })
    }

    /// The target of the request to a server.
    pub fn target(&self, path: &str) -> String {
        let query = if self.skip_errors { "?skip-errors" } else { "" };
        format!("{path}{query}")
    }

    /// A server that meets damage has sent its status already, and can only stop.
    pub fn explain(&self, error: impl Into<anyhow::Error>) -> anyhow::Error {
        let error = error.into();
        if self.skip_errors || !error.to_string().contains("broken off") {
            return error;
        }
        error.context("the server stopped sending, and its log says why; if its data is damaged, --skip-errors saves all that can be read")
    }

    pub fn note_loss(&mut self, what: &str) {
        self.losses += 1;
        terminal::remark(format_args!("lost: {what}"));
    }

    pub fn finish(self, result: &str) -> Result<()> {
        if self.losses == 0 {
            return Ok(());
        }
        let places = counted(self.losses, "place");
        Err(Incomplete(format!(
            "the {result} is incomplete, since the data is damaged in {places}"
        ))
        .into())
    }
}
