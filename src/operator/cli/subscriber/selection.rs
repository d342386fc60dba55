//! Runs a change over a selection of subscribers: page by page, first as a check and then in earnest.

use std::io::{self, BufRead, Write};

use anyhow::{Result, anyhow, bail, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::{Common, path_of, print_notes};
use crate::base::message::uri::encode_segment;
use crate::operator::cli::config::Implied;
use crate::operator::cli::table::{self, cell, counted};
use crate::operator::cli::target::{Access, Target};
use crate::operator::cli::terminal;
use crate::operator::provisioning::identity;

/// Subscribers to a request, and so to a step of the progress bar.
const PAGE: usize = 4000;
/// How much of a request's URI a list of SUPIs takes.
const LISTED_BYTES_MAX: usize = 7 << 10;

#[derive(Args)]
pub struct SelectionArgs {
    /// A SUPI, with or without imsi-; or - to read one SUPI a line from standard input
    supi: Option<String>,
    /// The subscribers among this many SUPIs, counting up from that one
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Instead of a SUPI: the subscribers that have this profile
    #[arg(long, value_name = "NAME")]
    from_profile: Option<String>,
    /// Instead of a SUPI: those whose SUPIs begin like this
    #[arg(long, value_name = "DIGITS")]
    prefix: Option<String>,
    /// Check and count, but change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    common: Common,
}

pub struct Job {
    pub method: &'static str,
    pub query: String,
    pub body: String,
    /// What it does, and what it has done.
    pub verbs: [&'static str; 2],
}

impl SelectionArgs {
    /// A variable that was set for `list` does not stand against a SUPI.
    pub fn drop_implied_filters(&mut self, implied: &mut Implied) {
        for (flag, filter) in [
            ("prefix", &mut self.prefix),
            ("from-profile", &mut self.from_profile),
        ] {
            if self.supi.is_some() && implied.remove(flag).is_some() {
                *filter = None;
            }
        }
    }

    /// Calls `on_change` if it has changed a subscriber.
    pub fn run(&self, job: &Job, on_change: impl FnOnce()) -> Result<()> {
        let paths = self.paths()?;
        let is_single = self.count.is_none() && self.supi.as_ref().is_some_and(|supi| supi != "-");
        let access = if self.dry_run {
            Access::Read
        } else {
            Access::Change
        };
        let mut answer = self.common.target.with(access, |target| {
            if is_single && !self.dry_run {
                return job.send(target, &paths[0], &[]);
            }
            let bar = ProgressBar::no_length()
                .with_style(style("{spinner} checking: {human_pos} subscribers"));
            let checked = job.pass(target, &paths, &bar, true)?;
            let count = checked["count"].as_u64().unwrap_or(0);
            ensure!(
                count > 0 || self.supi.is_none(),
                "no subscriber has any of these SUPIs"
            );
            if self.dry_run {
                return Ok(checked);
            }
            let bar = ProgressBar::new(count).with_style(style(
                "{wide_bar} {human_pos}/{human_len} subscribers, {eta} left",
            ));
            job.pass(target, &paths, &bar, false)
        })?;
        // A deletion of one has no body.
        if answer.is_null() {
            answer = json!({"count": 1});
        }
        if self.dry_run {
            answer["dryRun"] = true.into();
            return report(
                &answer,
                &format!("would {}", job.verbs[0]),
                self.common.json,
            );
        }
        on_change();
        report(&answer, job.verbs[1], self.common.json)
    }

    fn paths(&self) -> Result<Vec<String>> {
        let filters = [("prefix", &self.prefix), ("profile", &self.from_profile)];
        let mut query = String::new();
        for (name, value) in filters {
            if let Some(value) = value {
                // The server would take an empty filter for none, and select more.
                ensure!(!value.is_empty(), "the {name} is empty");
                query += &format!("&{name}={}", encode_segment(value));
            }
        }
        Ok(match (self.supi.as_deref(), self.count, query.is_empty()) {
            (None, None, false) => vec![format!("/subscribers?{}", &query[1..])],
            (Some("-"), None, true) => listed(io::stdin().lock())?,
            (Some(""), ..) => bail!("the SUPI is empty"),
            (Some(supi), None, true) => vec![path_of(supi)],
            (Some(supi), Some(count), true) if supi != "-" => {
                vec![format!("{}?count={count}", path_of(supi))]
            }
            _ => bail!(
                "select subscribers in one way: SUPI [--count N], --from-profile NAME, --prefix DIGITS, or - for standard input"
            ),
        })
    }
}

fn listed(input: impl BufRead) -> Result<Vec<String>> {
    let mut supis = Vec::new();
    for (number, line) in (1..).zip(input.lines()) {
        let line = line?;
        let text = line.trim_start_matches('\u{feff}').trim();
        if !text.is_empty() {
            let supi = identity::supi(text);
            supis.push(
                supi.map_err(|cause| anyhow!("standard input, line {number}: the SUPI {cause}"))?,
            );
        }
    }
    ensure!(!supis.is_empty(), "standard input has no SUPI");
    supis.sort_unstable();
    supis.dedup();
    let mut paths: Vec<String> = Vec::new();
    for supi in supis {
        let supi = encode_segment(&supi);
        match paths
            .last_mut()
            .filter(|path| path.len() < LISTED_BYTES_MAX)
        {
            Some(path) => *path += &format!("&supi={supi}"),
            None => paths.push(format!("/subscribers?supi={supi}")),
        }
    }
    Ok(paths)
}

impl Job {
    fn send(&self, target: &Target, path: &str, more: &[&str]) -> Result<Value> {
        let mut path = path.to_owned();
        for query in more
            .iter()
            .chain([&&*self.query])
            .filter(|query| !query.is_empty())
        {
            path.push(if path.contains('?') { '&' } else { '?' });
            path.push_str(query);
        }
        target.call(self.method, &path, self.body.as_bytes())
    }

    /// Gives the sum of all the pages' answers.
    fn pass(
        &self,
        target: &Target,
        paths: &[String],
        bar: &ProgressBar,
        dry_run: bool,
    ) -> Result<Value> {
        let mut sum = json!({"count": 0});
        let outcome = paths.iter().try_for_each(|path| {
            let mut after = Some(String::new());
            while let Some(cursor) = after {
                let paging = format!(
                    "dry-run={dry_run}&limit={PAGE}&after={}",
                    encode_segment(&cursor)
                );
                let page = self.send(target, path, &[&paging])?;
                bar.inc(page["count"].as_u64().unwrap_or(0));
                after = page["next"].as_str().map(str::to_owned);
                add(&mut sum, &page);
            }
            anyhow::Ok(())
        });
        bar.finish_and_clear();
        match (outcome, sum["last"].as_str()) {
            (Err(error), Some(last)) if !dry_run => Err(error.context(format!(
                "all up to {last} are {}, and the rest may not be",
                self.verbs[1]
            ))),
            (outcome, _) => outcome.map(|()| sum),
        }
    }
}

/// Of each kind of note, the first page's stays.
fn add(sum: &mut Value, page: &Value) {
    for counter in ["count", "missing", "sqnsKept"] {
        if let Some(more) = page[counter].as_u64() {
            sum[counter] = (sum[counter].as_u64().unwrap_or(0) + more).into();
        }
    }
    if !page["last"].is_null() {
        if sum.get("first").is_none() {
            sum["first"] = page["first"].clone();
        }
        sum["last"] = page["last"].clone();
    }
    let kind = |note: &Value| note.as_str()?.split(':').next().map(str::to_owned);
    for note in page["notes"].as_array().into_iter().flatten() {
        let mut notes = sum["notes"].as_array().cloned().unwrap_or_default();
        if !notes.iter().any(|known| kind(known) == kind(note)) {
            notes.push(note.clone());
        }
        sum["notes"] = notes.into();
    }
}

/// It shows only on a terminal.
fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the template is valid")
}

/// Prints the answer to a change of one subscriber or of many.
pub fn report(answer: &Value, done: &str, as_json: bool) -> Result<()> {
    if answer["sqnsKept"].as_u64().is_some_and(|kept| kept > 0) {
        terminal::note("the stored SQN is higher and stays; --lower-sqn overrides that");
    }
    print_notes(answer);
    if as_json {
        return Ok(table::print_json(answer)?);
    }
    let mut line = match answer["count"].as_u64() {
        Some(count) => format!("{done} {}", counted(count, "subscriber")),
        None => format!("{done} {}", cell(&answer["supi"])),
    };
    match (answer["first"].as_str(), answer["last"].as_str()) {
        (Some(first), Some(last)) if first != last => line += &format!(", {first} to {last}"),
        (Some(only), _) => line += &format!(", {only}"),
        _ => {}
    }
    if let Some(missing) = answer["missing"].as_u64() {
        line += &format!("; {} not in use", counted(missing, "SUPI"));
    }
    Ok(writeln!(io::stdout(), "{}", terminal::printable(&line))?)
}
