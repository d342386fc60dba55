//! `nudra subscriber`

mod change;
mod selection;
mod show;

use std::io::{self, Write};

use anyhow::{Result, ensure};
use clap::{ArgGroup, Args, Subcommand};
use serde_json::{Value, json};

use self::change::ChangeArgs;
use self::selection::{Job, SelectionArgs};
use super::config::Implied;
use super::table::{self, cell};
use super::target::{Access, TargetArgs};
use super::terminal;
use crate::base::message::uri::encode_segment;

#[derive(Subcommand)]
pub enum Command {
    /// Add a subscriber, or a range of them
    #[command(mut_arg("k", |k| k.required(true)))]
    #[command(group(ArgGroup::new("operator_key").args(["opc", "op"]).required(true).multiple(true)))]
    Add {
        /// A SUPI, with or without imsi-
        supi: String,
        /// This many subscribers, counting the SUPI, the MSISDN and the addresses up
        #[arg(long, value_name = "N")]
        count: Option<u64>,
        #[command(flatten)]
        change: ChangeArgs,
        #[command(flatten)]
        common: Common,
    },
    /// Show a subscriber with its addresses, registration and sessions, without its keys
    Show {
        /// A SUPI with or without imsi-, or msisdn-DIGITS, or iccid-DIGITS
        supi: String,
        #[command(flatten)]
        common: Common,
    },
    /// List subscribers in the order of their SUPIs
    List(show::ListArgs),
    /// Change what is given of the selected subscribers
    Set {
        #[command(flatten)]
        change: ChangeArgs,
        #[command(flatten)]
        selection: SelectionArgs,
    },
    /// Refuse the selected subscribers' authentication and provisioned data, which stay stored
    Suspend(SelectionArgs),
    /// Serve suspended subscribers again
    Resume(SelectionArgs),
    /// Move a subscriber's number, profile and own settings to another card, and suspend the old one
    Swap {
        /// The SUPI of the card that is given up
        old: String,
        /// The SUPI of a stored card that takes its place
        new: String,
        #[command(flatten)]
        common: Common,
    },
    /// Show a subscriber's requests, answers and notifications as they happen, without keys
    Trace(super::trace::TraceArgs),
    /// Delete the selected subscribers with all their data
    Delete(SelectionArgs),
}

#[derive(Args)]
pub struct Common {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub target: TargetArgs,
}

impl Command {
    pub fn changes_data(&self) -> bool {
        !matches!(self, Self::Show { .. } | Self::List(_) | Self::Trace(_))
    }

    /// Leaves out what a variable or the file meant for another command.
    pub fn drop_implied(&mut self, implied: &mut Implied) {
        match self {
            Self::Set { change, selection } => {
                change.drop_implied_keys(implied);
                selection.drop_implied_filters(implied);
            }
            Self::Suspend(selection) | Self::Resume(selection) | Self::Delete(selection) => {
                selection.drop_implied_filters(implied);
            }
            _ => {}
        }
    }

    pub fn run(self) -> Result<()> {
        let patch = |verbs, body: Value| Job {
            method: "PATCH",
            query: String::new(),
            body: body.to_string(),
            verbs,
        };
        match self {
            Self::Add {
                supi,
                count,
                change,
                common,
            } => {
                let mut body = change.body()?;
                body["supi"] = supi.into();
                let count = count.map(|count| format!("&count={count}"));
                let path = format!(
                    "/subscribers?{}{}",
                    change.query(),
                    count.unwrap_or_default()
                );
                let answer = common.target.call(
                    Access::Create,
                    "POST",
                    &path,
                    body.to_string().as_bytes(),
                )?;
                selection::report(&answer, "added", common.json)
            }
            Self::Set { change, selection } => {
                let body = change.body()?;
                ensure!(
                    body != json!({}),
                    "nothing to change: --help lists what can be set"
                );
                let job = Job {
                    query: change.query(),
                    ..patch(["change", "changed"], body)
                };
                selection.run(&job, || change.note_replaced_keys())
            }
            Self::Suspend(selection) => selection.run(
                &patch(["suspend", "suspended"], json!({"suspended": true})),
                || {},
            ),
            Self::Resume(selection) => selection.run(
                &patch(["resume", "resumed"], json!({"suspended": false})),
                || {},
            ),
            Self::Delete(selection) => {
                let job = Job {
                    method: "DELETE",
                    query: String::new(),
                    body: String::new(),
                    verbs: ["delete", "deleted"],
                };
                selection.run(&job, || {})
            }
            Self::Swap { old, new, common } => swap(&old, &new, &common),
            Self::Show { supi, common } => show::show(&supi, &common),
            Self::List(list) => list.run(),
            Self::Trace(trace) => trace.run(),
        }
    }
}

fn path_of(supi: &str) -> String {
    format!("/subscribers/{}", encode_segment(supi))
}

fn print_notes(answer: &Value) {
    for note in answer["notes"].as_array().into_iter().flatten() {
        terminal::note(cell(note));
    }
}

fn swap(old: &str, new: &str, common: &Common) -> Result<()> {
    let path = format!("{}/swap", path_of(old));
    let body = json!({"to": new}).to_string();
    let answer = common
        .target
        .call(Access::Change, "POST", &path, body.as_bytes())?;
    print_notes(&answer);
    if common.json {
        return Ok(table::print_json(&answer)?);
    }
    let line = format!(
        "{} takes the place of {old}, which is suspended",
        cell(&answer["supi"])
    );
    Ok(writeln!(io::stdout(), "{}", terminal::printable(&line))?)
}
