//! `nudra export` and `nudra generate`, which print JSON Lines.

use std::io::{self, BufRead, BufReader, BufWriter, StdoutLock, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use serde_json::Value;

use super::salvage::Salvage;
use super::target::{self, Access, Target, TargetArgs};
use crate::base::message::uri::encode_segment;
use crate::operator::import::{self, Error, write_line};
use crate::operator::provisioning::{generated, identity};
use crate::operator::{admin, backup};

#[derive(Args)]
pub struct ExportArgs {
    /// Only this subscriber: a SUPI, msisdn-DIGITS or iccid-DIGITS
    #[arg(value_name = "SUPI", conflicts_with = "skip_errors")]
    subscriber: Option<String>,
    /// Take the subscriber, by its SUPI, from this backup; a sealed one needs --key-file
    #[arg(long, value_name = "FILE", requires = "subscriber")]
    from_backup: Option<PathBuf>,
    #[command(flatten)]
    salvage: Salvage,
    #[command(flatten)]
    target: TargetArgs,
}

impl ExportArgs {
    pub fn run(mut self) -> Result<()> {
        let mut out = output();
        match (&self.subscriber, &self.from_backup) {
            (Some(supi), Some(file)) => self
                .extract(supi, file, &mut out)
                .with_context(|| format!("cannot export from {}", file.display()))?,
            (Some(id), None) => {
                let path = format!("/subscribers/{}/export", encode_segment(id));
                self.target.with(Access::Read, |target| match target {
                    Target::Offline(node) => Ok(
                        out.write_all(&admin::provisioning::serve(node, "GET", &path, &[])?.body)?
                    ),
                    Target::Live(client) => {
                        Ok(io::copy(&mut client.download(&path)?, &mut out).map(drop)?)
                    }
                })?;
            }
            (None, _) => export(&self.target, &mut self.salvage, &mut out)?,
        }
        out.flush()?;
        self.salvage.finish("export")
    }

    fn extract(&self, supi: &str, file: &Path, out: &mut impl Write) -> Result<()> {
        let supi = identity::supi(supi).map_err(|cause| anyhow!("the SUPI {cause}"))?;
        let keyring = target::keyring(self.target.key_file.as_deref())?;
        backup::export_subscriber(
            BufReader::new(super::open_input(file)?),
            &supi,
            keyring,
            out,
        )
    }
}

fn export(target: &TargetArgs, salvage: &mut Salvage, out: &mut impl Write) -> Result<()> {
    target.with(salvage.access(true), |target| match target {
        Target::Offline(node) => {
            let exported = import::export(&node.data, out, salvage.on_damage(), |_, what| {
                salvage.note_loss(what);
                Ok(())
            });
            exported.map_err(|error| match error {
                Error::Io(error) => error.into(),
                other => other.into(),
            })
        }
        Target::Live(client) => {
            let download = client.download(&salvage.target("/export"))?;
            copy_lines(BufReader::new(download), out, salvage)
                .map_err(|error| salvage.explain(error))
        }
    })
}

/// A server names each loss in a line among the others.
fn copy_lines(
    mut from: impl BufRead,
    to: &mut impl Write,
    salvage: &mut Salvage,
) -> io::Result<()> {
    let mut line = Vec::new();
    while from.read_until(b'\n', &mut line)? > 0 {
        if line.starts_with(br#"{"lost":"#) {
            let note: Value = serde_json::from_slice(&line)?;
            salvage.note_loss(note["lost"].as_str().unwrap_or_default());
        } else {
            to.write_all(&line)?;
        }
        line.clear();
    }
    Ok(())
}

pub fn generate(count: u64) -> Result<()> {
    let mut out = output();
    for supi in (1..=count).map(generated::supi) {
        for (address, body) in generated::documents(&supi) {
            write_line(&mut out, &address.path(), body.as_bytes())?;
        }
    }
    Ok(out.flush()?)
}

fn output() -> BufWriter<StdoutLock<'static>> {
    BufWriter::with_capacity(64 << 10, io::stdout().lock())
}
