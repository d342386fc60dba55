//! `nudra subscriber`

use std::io::{self, Write};

use anyhow::{Result, bail};
use clap::{ArgGroup, Args, Subcommand};
use serde_json::{Value, json};

use super::config::Implied;
use super::table::{self, cell, counted};
use super::target::{Access, Target, TargetArgs};
use super::terminal::{self, printable};
use crate::base::message::uri::encode_segment;
use crate::operator::provisioning::summary::PAGE_MAX;

#[derive(Subcommand)]
pub enum Command {
    /// Add a subscriber, or a range of them
    #[command(mut_arg("k", |k| k.required(true)))]
    #[command(group(ArgGroup::new("operator_key").args(["opc", "op"]).required(true).multiple(true)))]
    Add(ChangeArgs),
    /// Show a subscriber, without its keys
    Show {
        /// A SUPI, with or without imsi-
        supi: String,
        #[command(flatten)]
        common: Common,
    },
    /// List subscribers in the order of their SUPIs
    List {
        /// Only SUPIs that begin like this
        #[arg(long)]
        prefix: Option<String>,
        /// Begin after this SUPI
        #[arg(long, value_name = "SUPI")]
        after: Option<String>,
        /// At most this many [default: all]
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
        #[command(flatten)]
        common: Common,
    },
    /// Change what is given of a subscriber, or of a range
    Set(ChangeArgs),
    /// Show a subscriber's requests, answers and notifications as they happen, without keys
    Trace(super::trace::TraceArgs),
    /// Delete a subscriber, or a range, with all its data
    Delete {
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(Args)]
pub struct Range {
    /// A SUPI, with or without imsi-
    supi: String,
    /// This many subscribers, counting the SUPI and the MSISDN up
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

#[derive(Args)]
pub struct Common {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub target: TargetArgs,
}

// Keys stay text here, because clap would print one that fails to parse.
#[derive(Args)]
pub struct ChangeArgs {
    #[command(flatten)]
    range: Range,
    /// The permanent key, 32 hex digits
    #[arg(long, visible_alias = "ki", alias = "key", value_name = "HEX")]
    k: Option<String>,
    /// OPc, 32 hex digits
    #[arg(long, value_name = "HEX")]
    opc: Option<String>,
    /// The operator's OP, from which OPc is derived
    #[arg(long, value_name = "HEX")]
    op: Option<String>,
    /// Phone numbers in international form; an empty value removes them
    #[arg(long, value_name = "DIGITS", value_delimiter = ',')]
    msisdn: Option<Vec<String>>,
    /// A stored profile [default for a new subscriber: default]
    #[arg(long, value_name = "NAME")]
    profile: Option<String>,
    /// Authentication management field [default for a new subscriber: 8000]
    #[arg(long, value_name = "HEX")]
    amf: Option<String>,
    /// Sequence number, 12 hex digits
    #[arg(long, value_name = "HEX")]
    sqn: Option<String>,
    /// Take --sqn even if the stored one is higher
    #[arg(long, requires = "sqn")]
    lower_sqn: bool,
    #[command(flatten)]
    common: Common,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Add(change) => change.send(Access::Create, "added"),
            Self::Set(change) => change.send(Access::Change, "changed"),
            Self::Trace(trace) => trace.run(),
            Self::Show { supi, common } => {
                let path = format!("/subscribers/{}", encode_segment(&supi));
                let subscriber = common.target.call(Access::Read, "GET", &path, &[])?;
                Ok(if common.json {
                    table::print_json(&subscriber)
                } else {
                    show(&subscriber)
                }?)
            }
            Self::List {
                prefix,
                after,
                limit,
                common,
            } => common.target.with(Access::Read, |target| {
                list(
                    target,
                    &prefix.unwrap_or_default(),
                    after,
                    limit,
                    common.json,
                )
            }),
            Self::Delete { range, common } => {
                let path = format!(
                    "/subscribers/{}?{}",
                    encode_segment(&range.supi),
                    range.query()
                );
                let answer = common.target.call(Access::Change, "DELETE", &path, &[])?;
                let count = answer["count"].as_u64().unwrap_or(1);
                match common.json {
                    true => table::print_json(&json!({"count": count}))?,
                    false => writeln!(io::stdout(), "deleted {}", counted(count, "subscriber"))?,
                }
                Ok(())
            }
        }
    }
}

impl Range {
    fn query(&self) -> String {
        self.count
            .map(|count| format!("count={count}"))
            .unwrap_or_default()
    }
}

impl ChangeArgs {
    /// Keys that were exported for an `add` must not replace those of whoever is changed next. So
    /// `set` takes them from a variable or the file only if it changes nothing else, or for `--k`.
    /// An exported K that has its own OPc or OP is another card's than the one of `--opc` or `--op`.
    pub fn drop_implied_keys(&mut self, implied: &mut Implied) {
        let changes_more = self.msisdn.is_some()
            || self.profile.is_some()
            || self.amf.is_some()
            || self.sqn.is_some();
        let is_named = |flag, key: &Option<String>| key.is_some() && !implied.contains(flag);
        let overrides_card = (is_named("opc", &self.opc) || is_named("op", &self.op))
            && ["opc", "op"].into_iter().any(Implied::has_variable);
        let reason = match (changes_more, overrides_card) {
            _ if is_named("k", &self.k) => return,
            (true, _) => "`set` takes it only when it changes nothing but keys",
            (_, true) => "the command line has another OPc or OP than the one exported with it",
            _ => return,
        };
        for (flag, key) in [
            ("k", &mut self.k),
            ("opc", &mut self.opc),
            ("op", &mut self.op),
        ] {
            if let Some(source) = implied.remove(flag) {
                *key = None;
                terminal::note(format_args!("ignoring --{flag} from {source}: {reason}"));
            }
        }
    }

    fn send(self, access: Access, done: &str) -> Result<()> {
        let msisdns = self.msisdn.map(|all| {
            all.into_iter()
                .filter(|one| !one.is_empty())
                .collect::<Vec<_>>()
        });
        let mut body = json!({
            "k": self.k, "opc": self.opc, "op": self.op, "amf": self.amf, "sqn": self.sqn,
            "msisdns": msisdns, "profile": self.profile,
        });
        if body
            .as_object()
            .is_some_and(|members| members.values().all(Value::is_null))
        {
            bail!("nothing to change: give --profile, --msisdn, --k, --opc, --op, --amf or --sqn");
        }
        let query = format!("lower-sqn={}&{}", self.lower_sqn, self.range.query());
        let (method, path) = match access {
            Access::Create => ("POST", format!("/subscribers?{query}")),
            _ => (
                "PATCH",
                format!("/subscribers/{}?{query}", encode_segment(&self.range.supi)),
            ),
        };
        body["supi"] = self.range.supi.into();
        let answer = self
            .common
            .target
            .call(access, method, &path, body.to_string().as_bytes())?;
        if answer["sqnsKept"].as_u64().is_some_and(|kept| kept > 0) {
            terminal::note("the stored SQN is higher and stays; --lower-sqn overrides that");
        }
        for note in answer["notes"].as_array().into_iter().flatten() {
            terminal::note(cell(note));
        }
        match (access, &self.k, self.opc.or(self.op)) {
            (Access::Create, ..) | (_, _, None) => {}
            (_, Some(_), _) => terminal::note("the keys K and OPc are replaced"),
            (_, None, _) => terminal::note("the key OPc is replaced"),
        }
        match answer["count"].as_u64() {
            _ if self.common.json => table::print_json(&answer)?,
            Some(count) => {
                let first = cell(&answer["first"]);
                let last = cell(&answer["last"]);
                writeln!(
                    io::stdout(),
                    "{done} {}, {first} to {last}",
                    counted(count, "subscriber")
                )?;
            }
            None => writeln!(io::stdout(), "{done} {}", cell(&answer["supi"]))?,
        }
        Ok(())
    }
}

fn show(subscriber: &Value) -> io::Result<()> {
    let fields = [
        ("SUPI", "supi"),
        ("MSISDN", "msisdns"),
        ("Profile", "profile"),
        ("Authentication", "authenticationMethod"),
        ("AMF", "amf"),
        ("SQN", "sqn"),
    ];
    let mut rows: Vec<_> = fields
        .map(|(label, member)| vec![label.to_owned(), cell(&subscriber[member])])
        .into();
    rows.push(vec![
        "AMBR".into(),
        super::profile::ambr(&subscriber["ambr"]),
    ]);
    for slice in subscriber["slices"].as_array().into_iter().flatten() {
        rows.push(vec![
            format!("Slice {}", super::profile::snssai(slice)),
            cell(&slice["dnns"]),
        ]);
    }
    table::print(&[], rows)
}

/// Prints page by page, so that memory does not grow with the store.
fn list(
    target: &Target,
    prefix: &str,
    mut after: Option<String>,
    limit: Option<usize>,
    json: bool,
) -> Result<()> {
    let mut out = io::stdout();
    let mut listed = 0;
    let limit = limit.unwrap_or(usize::MAX);
    while listed < limit {
        let path = format!(
            "/subscribers?prefix={}&after={}&limit={}",
            encode_segment(prefix),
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
                ["supi", "sqn", "msisdns", "profile"]
                    .map(|member| cell(&subscriber[member]))
                    .into()
            };
            let header: &[&str] = if listed == 0 {
                &["SUPI", "SQN", "MSISDN", "PROFILE"]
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
