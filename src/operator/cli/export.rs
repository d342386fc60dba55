//! `nudra export` and `nudra generate`, which print JSON Lines.

use std::io::{self, BufWriter, StdoutLock, Write};

use anyhow::Result;

use super::target::{Access, Target, TargetArgs};
use crate::operator::import::{self, Error, write_line};
use crate::operator::provisioning::generated;

pub fn export(target: &TargetArgs) -> Result<()> {
    let mut out = output();
    target.with(Access::Read, |target| match target {
        Target::Offline(node) => {
            import::export(&node.data, &mut out).map_err(|error| match error {
                Error::Io(error) => error.into(),
                other => other.into(),
            })
        }
        Target::Live(client) => Ok(io::copy(&mut client.download("/export")?, &mut out).map(drop)?),
    })?;
    Ok(out.flush()?)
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
