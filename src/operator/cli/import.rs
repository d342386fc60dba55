//! `nudra import`

use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::client::{self, Client};
use super::table::{self, counted};
use super::target::{Access, Target, TargetArgs};
use super::terminal;
use crate::base::message::uri::encode_segment;
use crate::base::node::Node;
use crate::operator::admin::{OP_HEADER, TRANSPORT_KEY_HEADER};
use crate::operator::import::{
    self, Cipher, Import, Options, ProfileSource, Report, Text, Transport,
};
use crate::operator::provisioning::credentials::Secret;
use crate::operator::provisioning::profile;

#[derive(Args)]
pub struct ImportArgs {
    /// A table of cards (CSV, .xlsx, a vendor's output file), an export or dump of Open5GS or free5GC, JSON Lines, or - for standard input
    #[arg(value_name = "FILE|DIR")]
    input: PathBuf,
    /// The profile for the cards of a table [default for new subscribers: default]
    #[arg(long, value_name = "NAME|FILE")]
    profile: Option<PathBuf>,
    /// File with the operator's OP, for cards that have neither OP nor OPc
    #[arg(long, value_name = "FILE")]
    op_file: Option<PathBuf>,
    /// File with the key, in hex, under which the vendor has encrypted the cards' keys
    #[arg(long, value_name = "FILE")]
    transport_key_file: Option<PathBuf>,
    /// The cipher of the transport key
    #[arg(long, value_name = "NAME", ignore_case = true)]
    transport_cipher: Option<Cipher>,
    /// The IV for CBC [default: zeros]
    #[arg(long, value_name = "HEX")]
    transport_iv: Option<String>,
    /// Check and report, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// Import the subscribers that have no fault, even if others do
    #[arg(long)]
    skip_errors: bool,
    /// Take the file's SQNs even where the stored ones are higher
    #[arg(long)]
    lower_sqn: bool,
    /// Let a card replace a stored subscriber that has other keys
    #[arg(long)]
    replace_keys: bool,
    /// Remove every stored subscriber that the input lacks, unless the input has an error
    #[arg(long)]
    prune: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetArgs,
}

struct Input {
    name: String,
    /// Unknown for a pipe.
    size: Option<u64>,
    reader: Box<dyn Read>,
}

impl ImportArgs {
    pub fn run(mut self) -> Result<()> {
        let options = Options {
            profile: self.profile.as_deref().map(profile_source).transpose()?,
            op: self.op_file.as_deref().map(read_op).transpose()?,
            transport: self.transport()?,
            dry_run: self.dry_run,
            skip_errors: self.skip_errors,
            lower_sqn: self.lower_sqn,
            replace_keys: self.replace_keys,
            prune: self.prune,
        };
        let (mut inputs, unread) = inputs(&self.input)?;
        let bar = progress_bar(inputs.iter().map(|input| input.size).sum());
        for input in &mut inputs {
            input.reader = Box::new(
                bar.wrap_read(std::mem::replace(&mut input.reader, Box::new(io::empty()))),
            );
        }
        // A dry run makes no data directory, so it checks against an empty one elsewhere.
        let is_new = self.target.directory()?.is_some_and(|dir| {
            fs::read_dir(dir).map_or(!dir.exists(), |mut entries| entries.next().is_none())
        });
        let scratch = (self.dry_run && is_new)
            .then(tempfile::tempdir)
            .transpose()?;
        if let Some(scratch) = &scratch {
            self.target.data = Some(scratch.path().into());
        }
        let access = if self.dry_run && !is_new {
            Access::Read
        } else {
            Access::Create
        };
        let report = self.target.with(access, |target| match target {
            Target::Offline(node) => offline(node, inputs, options, &bar),
            Target::Live(client) => live(client, inputs, &options, &bar),
        });
        bar.finish_and_clear();
        let mut report = report?;
        if !unread.is_empty() {
            let names = unread.join(", ");
            report.notes.push(format!(
                "these files are no collection of subscribers, and are not read: {names}"
            ));
        }
        self.print(&report)
    }

    /// The flags may come from a configuration file, whose values clap does not check together.
    fn transport(&self) -> Result<Option<Transport>> {
        let iv = self.transport_iv.as_deref();
        match (&self.transport_key_file, self.transport_cipher) {
            (None, None) if iv.is_none() => Ok(None),
            (Some(file), Some(cipher)) => Transport::new(cipher, &read_text(file)?, iv)
                .map(Some)
                .map_err(anyhow::Error::msg),
            _ => bail!("a transport key needs both --transport-key-file and --transport-cipher"),
        }
    }

    fn print(&self, report: &Report) -> Result<()> {
        let mut what = counted(report.subscribers, "subscriber");
        if report.other_documents > 0 {
            what += &format!(" and {}", counted(report.other_documents, "other document"));
        }
        let faults = counted(report.fault_count, "error");
        let failed = report.fault_count > 0 && !self.skip_errors;
        if self.json {
            table::print_json(&serde_json::to_value(report)?)?;
        } else {
            report.faults.iter().for_each(terminal::remark);
            if let more @ 1.. = report.fault_count - report.faults.len() as u64 {
                terminal::remark(format_args!("and {more} more"));
            }
            report.notes.iter().for_each(terminal::note);
            if report.sqns_kept > 0 {
                terminal::note(format_args!(
                    "a higher stored SQN stays for {}; --lower-sqn overrides that",
                    counted(report.sqns_kept, "subscriber")
                ));
            }
            let skipped = if report.fault_count > 0 {
                format!(", leaving out what has {faults}")
            } else {
                String::new()
            };
            if report.imported {
                writeln!(io::stdout(), "imported {what}{skipped}")?;
            } else if !failed {
                writeln!(io::stdout(), "dry run: would import {what}{skipped}")?;
            }
            if report.pruned {
                let removed = counted(report.lacking_subscribers, "subscriber");
                writeln!(io::stdout(), "removed {removed} that the input lacks")?;
            }
        }
        ensure!(
            !failed,
            "{faults}; {}",
            if report.imported {
                "the rest is imported"
            } else {
                "nothing was imported"
            }
        );
        Ok(())
    }
}

fn offline(
    node: &'static Node,
    inputs: Vec<Input>,
    options: Options,
    bar: &ProgressBar,
) -> Result<Report> {
    let mut import = Import::new(node, options)?;
    for input in inputs {
        import.read(&input.name, input.reader)?;
    }
    Ok(import.finish(|done, total| {
        if done == 1 {
            bar.reset();
            bar.set_length(total);
            bar.set_style(style(
                "writing {wide_bar} {human_pos}/{human_len} subscribers, {eta} left",
            ));
        }
        bar.set_position(done);
    })?)
}

fn live(
    client: &Client,
    inputs: Vec<Input>,
    options: &Options,
    bar: &ProgressBar,
) -> Result<Report> {
    // A refusal reads better before the upload than in the middle of it.
    client.call("GET", "/profiles/default", &[])?;
    let mut target = format!(
        "/import?dry-run={}&skip-errors={}&lower-sqn={}&replace-keys={}",
        options.dry_run, options.skip_errors, options.lower_sqn, options.replace_keys
    );
    // An older server refuses a parameter that it does not know.
    if options.prune {
        target += "&prune=true";
    }
    match &options.profile {
        Some(ProfileSource::StoredDocument(name)) => target += &format!("&profile={name}"),
        Some(ProfileSource::Given(profile)) => {
            target += &format!(
                "&profile={}",
                encode_segment(&serde_json::to_string(profile)?)
            )
        }
        None => {}
    }
    for Input { name, size, .. } in &inputs {
        target += &format!(
            "&file={}:{}",
            encode_segment(name),
            size.map_or("-".into(), |size| size.to_string())
        );
    }
    let mut secrets = Vec::from_iter(options.op.map(|op| (OP_HEADER, op.to_hex())));
    if let Some(transport) = &options.transport {
        secrets.push((TRANSPORT_KEY_HEADER, hex::encode(&transport.key)));
        target += &format!("&transport-cipher={}", transport.cipher.name());
        if let Some(iv) = &transport.iv {
            target += &format!("&transport-iv={}", hex::encode(iv));
        }
    }
    let response = client.send("POST", &target, &secrets, |body| {
        inputs
            .into_iter()
            .try_for_each(|mut input| io::copy(&mut input.reader, body).map(drop))?;
        bar.set_style(style("{spinner} the server is writing ({elapsed})"));
        bar.enable_steady_tick(std::time::Duration::from_millis(200));
        Ok(())
    })?;
    let report = match response.status().as_u16() {
        422 => client::json(response.into_body())?["report"].take(),
        _ => client::json(client::successful(response)?)?,
    };
    serde_json::from_value(report).context("the server's answer is no report")
}

/// Also gives the names of a folder's other files.
fn inputs(path: &Path) -> Result<(Vec<Input>, Vec<String>)> {
    let open = |path: &Path| -> Result<Input> {
        let is_stdin = path == Path::new("-");
        let name = if is_stdin {
            "standard input".into()
        } else {
            path.display().to_string()
        };
        let reader = super::open_input(path).with_context(|| format!("cannot read {name}"))?;
        let size = fs::metadata(path)
            .ok()
            .filter(|found| found.is_file() && !is_stdin)
            .map(|found| found.len());
        Ok(Input { name, size, reader })
    };
    if !path.is_dir() {
        return Ok((vec![open(path)?], Vec::new()));
    }
    let (collections, others): (Vec<_>, Vec<_>) = entries(&database_folder(path)?)?
        .into_iter()
        .partition(|file| is_collection(file));
    let unread = others
        .iter()
        .filter_map(|file| Some(file.file_name()?.to_string_lossy().into_owned()))
        .filter(|name| !name.contains(".metadata.json") && !name.starts_with("prelude.json"));
    let inputs = collections.iter().map(|file| open(file));
    Ok((inputs.collect::<Result<_>>()?, unread.collect()))
}

/// The folder itself, or the one below it that holds collections, as `mongodump` makes one for each database.
fn database_folder(path: &Path) -> Result<PathBuf> {
    let has_collection = |folder: &Path| {
        entries(folder).is_ok_and(|files| files.iter().any(|file| is_collection(file)))
    };
    if has_collection(path) {
        return Ok(path.into());
    }
    let mut databases = entries(path)?;
    databases.retain(|folder| has_collection(folder));
    match &databases[..] {
        [one] => Ok(one.clone()),
        [] => bail!(
            "{} holds no free5GC collection and no subscribers.bson of Open5GS; import other files one by one",
            path.display()
        ),
        [first, second, ..] => bail!(
            "both {} and {} hold subscribers; import them one by one",
            first.display(),
            second.display()
        ),
    }
}

fn is_collection(file: &Path) -> bool {
    file.is_file() && import::is_collection(&file.to_string_lossy())
}

fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).and_then(|entries| {
        entries
            .map(|entry| Ok(entry?.path()))
            .collect::<io::Result<Vec<_>>>()
    });
    let mut entries = entries.with_context(|| format!("cannot read {}", folder.display()))?;
    entries.sort();
    Ok(entries)
}

/// What can be a profile's name is one, so a file has a dot or a slash in its path.
fn profile_source(given: &Path) -> Result<ProfileSource> {
    match given
        .to_str()
        .filter(|name| profile::check_name(name).is_ok())
    {
        Some(name) => Ok(ProfileSource::StoredDocument(name.to_owned())),
        None => super::profile::read(given).map(ProfileSource::Given),
    }
}

fn read_text(path: &Path) -> Result<String> {
    let text = fs::File::open(path).and_then(|file| io::read_to_string(Text::new(file)?));
    text.with_context(|| format!("cannot read {}", path.display()))
}

fn read_op(path: &Path) -> Result<Secret> {
    read_text(path)?
        .parse()
        .map_err(|cause| anyhow!("the OP in {} {cause}", path.display()))
}

/// It shows only on a terminal.
fn progress_bar(bytes: Option<u64>) -> ProgressBar {
    match bytes {
        Some(bytes) => ProgressBar::new(bytes).with_style(style(
            "reading {wide_bar} {bytes}/{total_bytes}, {eta} left",
        )),
        None => ProgressBar::no_length().with_style(style("{spinner} reading: {bytes}")),
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the template is valid")
}
