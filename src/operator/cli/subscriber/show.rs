//! `nudra subscriber show` and `list`

use std::io::{self, Write};

use anyhow::Result;
use clap::Args;
use serde_json::Value;

use super::{Common, path_of, print_notes};
use crate::base::message::uri::encode_segment;
use crate::operator::cli::profile::{ambr, snssai};
use crate::operator::cli::table::{self, cell};
use crate::operator::cli::target::{Access, Target};
use crate::operator::cli::terminal::printable;
use crate::operator::provisioning::selection::PAGE_MAX;

#[derive(Args)]
pub struct ListArgs {
    /// Only SUPIs that begin like this
    #[arg(long)]
    prefix: Option<String>,
    /// Only those that have this profile
    #[arg(long, value_name = "NAME")]
    profile: Option<String>,
    /// Only those that an AMF has registered
    #[arg(long)]
    registered: bool,
    /// Only those that are suspended
    #[arg(long)]
    suspended: bool,
    /// Begin after this SUPI
    #[arg(long, value_name = "SUPI")]
    after: Option<String>,
    /// At most this many [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    #[command(flatten)]
    common: Common,
}

fn state(subscriber: &Value) -> &'static str {
    match (
        subscriber["suspended"] == true,
        subscriber["registration"].is_object(),
    ) {
        (true, _) => "suspended",
        (_, true) => "registered",
        _ => "active",
    }
}

/// The members that are there, with commas between them.
fn joined(object: &Value, members: &[&str]) -> String {
    cell(
        &members
            .iter()
            .filter_map(|name| object.get(name))
            .cloned()
            .collect(),
    )
}

pub fn show(id: &str, common: &Common) -> Result<()> {
    let subscriber = common.target.call(Access::Read, "GET", &path_of(id), &[])?;
    print_notes(&subscriber);
    if common.json {
        return Ok(table::print_json(&subscriber)?);
    }
    let items = |member: &str| subscriber[member].as_array().into_iter().flatten();
    let by_dnn = |member: &str| subscriber[member].as_object().into_iter().flatten();
    let mut rows = Vec::new();
    let mut row = |label: &str, text: String| rows.push(vec![label.to_owned(), text]);
    for (label, member) in [("SUPI", "supi"), ("MSISDN", "msisdns"), ("ICCID", "iccid")] {
        row(label, cell(&subscriber[member]));
    }
    let replaced = subscriber["replacedBy"]
        .as_str()
        .map(|new| format!(", swapped for {new}"));
    row(
        "State",
        state(&subscriber).to_owned() + &replaced.unwrap_or_default(),
    );
    for (label, member) in [
        ("Profile", "profile"),
        ("Authentication", "authenticationMethod"),
        ("AMF", "amf"),
        ("SQN", "sqn"),
    ] {
        row(label, cell(&subscriber[member]));
    }
    let own = if subscriber["ambrIsOwn"] == true {
        " (its own)"
    } else {
        ""
    };
    row("AMBR", ambr(&subscriber["ambr"]) + own);
    for slice in items("slices") {
        row(&format!("Slice {}", snssai(slice)), cell(&slice["dnns"]));
    }
    for (name, service) in by_dnn("dnns") {
        let values = service.as_object().into_iter().flatten();
        let values = values.map(|(member, value)| match &**member {
            "ambr" => ambr(value),
            _ => format!("{member} {}", cell(value)),
        });
        row(&format!("Own DNN {name}"), cell(&values.collect()));
    }
    for (name, addresses) in by_dnn("staticIps") {
        row(
            &format!("Address in {name}"),
            joined(addresses, &["ipv4", "ipv6"]),
        );
    }
    for (name, routes) in by_dnn("framedRoutes") {
        row(&format!("Routes in {name}"), cell(routes));
    }
    row(
        "Serving AMF",
        joined(
            &subscriber["registration"],
            &["amfInstanceId", "ratType", "registrationTime"],
        ),
    );
    row("Device", cell(&subscriber["pei"]));
    for session in items("sessions") {
        let text = format!(
            "{}, slice {}, SMF {}",
            cell(&session["dnn"]),
            snssai(&session["singleNssai"]),
            joined(session, &["smfInstanceId", "registrationTime"])
        );
        row(&format!("Session {}", session["pduSessionId"]), text);
    }
    let last = &subscriber["lastAuthentication"];
    let failed = if last["success"] == false {
        " (failed)"
    } else {
        ""
    };
    row(
        "Last authentication",
        joined(last, &["timeStamp", "servingNetworkName"]) + failed,
    );
    Ok(table::print(&[], rows)?)
}

impl ListArgs {
    pub fn run(&self) -> Result<()> {
        self.common
            .target
            .with(Access::Read, |target| self.print(target))
    }

    /// Prints page by page, so that memory does not grow with the store.
    fn print(&self, target: &Target) -> Result<()> {
        let filters = [
            ("prefix", self.prefix.as_deref()),
            ("profile", self.profile.as_deref()),
            ("registered", self.registered.then_some("true")),
            ("suspended", self.suspended.then_some("true")),
        ];
        let filters = filters
            .into_iter()
            .filter_map(|(name, value)| Some(format!("{name}={}", encode_segment(value?))));
        let filters = filters.collect::<Vec<_>>().join("&");
        let json = self.common.json;
        let mut after = self.after.clone();
        let mut out = io::stdout();
        let mut listed = 0;
        let limit = self.limit.unwrap_or(usize::MAX);
        while listed < limit {
            let path = format!(
                "/subscribers?{filters}&after={}&limit={}",
                encode_segment(after.as_deref().unwrap_or_default()),
                PAGE_MAX.min(limit - listed),
            );
            let page = target.call("GET", &path, &[])?;
            let subscribers = page["subscribers"].as_array().map_or(&[][..], |all| all);
            if json {
                for (at, subscriber) in subscribers.iter().enumerate() {
                    write!(
                        out,
                        "{}\n  {}",
                        if listed + at == 0 { "[" } else { "," },
                        printable(&subscriber.to_string())
                    )?;
                }
            } else {
                let row = |subscriber: &Value| {
                    let cells = ["supi", "sqn", "msisdns", "profile"]
                        .map(|member| cell(&subscriber[member]));
                    cells
                        .into_iter()
                        .chain([state(subscriber).into()])
                        .collect()
                };
                let header: &[&str] = if listed == 0 {
                    &["SUPI", "SQN", "MSISDN", "PROFILE", "STATE"]
                } else {
                    &[]
                };
                table::print(header, subscribers.iter().map(row))?;
            }
            listed += subscribers.len();
            after = page["next"].as_str().map(str::to_owned);
            if after.is_none() {
                break;
            }
        }
        if json {
            writeln!(out, "{}", if listed == 0 { "[]" } else { "\n]" })?;
        }
        Ok(())
    }
}
