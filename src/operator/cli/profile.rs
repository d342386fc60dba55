//! `nudra profile`

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::Subcommand;
use serde_json::Value;

use super::subscriber::Common;
use super::table::{self, cell, counted};
use super::target::Access;
use crate::base::message::hide_secrets;
use crate::base::message::uri::encode_segment;
use crate::operator::import::Text;
use crate::operator::provisioning::profile::Profile;

#[derive(Subcommand)]
pub enum Command {
    /// List the profiles
    List(Common),
    /// Show a profile; with --json, as `set` reads it
    Show {
        name: String,
        #[command(flatten)]
        common: Common,
    },
    /// Store a profile from a TOML or JSON file
    #[command(visible_alias = "add")]
    Set {
        name: String,
        /// The profile, or - for standard input
        file: PathBuf,
        /// Also rewrite the subscribers that have this profile
        #[arg(long)]
        apply: bool,
        #[command(flatten)]
        common: Common,
    },
    /// Delete a profile that no subscriber has
    Delete {
        name: String,
        #[command(flatten)]
        common: Common,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        let path = |name: &str| format!("/profiles/{}", encode_segment(name));
        match self {
            Self::List(common) => {
                let profiles = common.target.call(Access::Read, "GET", "/profiles", &[])?;
                if common.json {
                    table::print_json(&profiles)
                } else {
                    list(&profiles)
                }?;
            }
            Self::Show { name, common } => {
                let profile = common.target.call(Access::Read, "GET", &path(&name), &[])?;
                if common.json {
                    table::print_json(&profile)
                } else {
                    show(&profile)
                }?;
            }
            Self::Set {
                name,
                file,
                apply,
                common,
            } => {
                let body = serde_json::to_vec(&read(&file)?)?;
                let path = format!("{}?apply={apply}", path(&name));
                let answer = common.target.call(Access::Create, "PUT", &path, &body)?;
                let rewritten = counted(answer["subscribers"].as_u64().unwrap_or(0), "subscriber");
                match (common.json, apply) {
                    (true, _) => table::print_json(&answer)?,
                    (false, true) => writeln!(
                        io::stdout(),
                        "stored profile {name}, and applied it to {rewritten}"
                    )?,
                    (false, false) => writeln!(io::stdout(), "stored profile {name}")?,
                }
            }
            Self::Delete { name, common } => {
                common
                    .target
                    .call(Access::Change, "DELETE", &path(&name), &[])?;
                match common.json {
                    true => table::print_json(&serde_json::json!({"name": name}))?,
                    false => writeln!(io::stdout(), "deleted profile {name}")?,
                }
            }
        }
        Ok(())
    }
}

pub fn read(file: &Path) -> Result<Profile> {
    let text = super::open_input(file).and_then(|input| io::read_to_string(Text::new(input)?));
    let profile = text
        .map_err(Into::into)
        .and_then(|text| Profile::parse(&text).map_err(|cause| anyhow!(hide_secrets(&cause))));
    profile.with_context(|| format!("profile {}", file.display()))
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

pub fn ambr(ambr: &Value) -> String {
    match ambr {
        Value::Null => cell(ambr),
        _ => format!(
            "{} up, {} down",
            cell(&ambr["uplink"]),
            cell(&ambr["downlink"])
        ),
    }
}

pub fn snssai(slice: &Value) -> String {
    let sd = slice["sd"]
        .as_str()
        .map(|sd| format!("-{sd}"))
        .unwrap_or_default();
    format!(
        "{}{sd}{}",
        slice["sst"],
        if slice["default"] == true {
            " (default)"
        } else {
            ""
        }
    )
}

fn list(profiles: &Value) -> io::Result<()> {
    let row = |(name, profile): (&String, &Value)| {
        let slices: Value = items(&profile["slices"]).map(snssai).collect();
        let dnns = items(&profile["slices"]).flat_map(|slice| items(&slice["dnns"]));
        let dnns: Value = dnns.map(|dnn| dnn["name"].clone()).collect();
        vec![
            name.clone(),
            ambr(&profile["ambr"]),
            cell(&slices),
            cell(&dnns),
        ]
    };
    table::print(
        &["NAME", "AMBR", "SLICES", "DNNS"],
        profiles.as_object().into_iter().flatten().map(row),
    )
}

fn show(profile: &Value) -> io::Result<()> {
    writeln!(io::stdout(), "AMBR  {}\n", ambr(&profile["ambr"]))?;
    let rows = items(&profile["slices"]).flat_map(|slice| {
        items(&slice["dnns"]).map(move |dnn| {
            let cells = [
                &dnn["name"],
                &dnn["sessionType"],
                &dnn["5qi"],
                &dnn["arp"]["priorityLevel"],
            ];
            [
                &[snssai(slice)][..],
                &cells.map(cell),
                &[ambr(&dnn["ambr"])],
            ]
            .concat()
        })
    });
    table::print(
        &["SLICE", "DNN", "TYPE", "5QI", "ARP", "SESSION AMBR"],
        rows,
    )
}
