//! `nudra subscriber trace`

use std::io::{self, BufRead, BufReader, Write};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use serde_json::Value;

use super::subscriber::Common;
use super::table::cell;
use super::target::{Access, Target};
use super::terminal::printable;
use crate::base::message::uri::encode_segment;
use crate::operator::admin::TRACE_SECONDS_MAX;

const NEEDS_SERVER: &str = "a trace needs a running server; name it with --admin URL";

#[derive(Args)]
pub struct TraceArgs {
    /// A SUPI, with or without imsi-
    supi: String,
    /// Stop after this long
    #[arg(long, value_name = "N", default_value_t = TRACE_SECONDS_MAX)]
    seconds: u64,
    #[command(flatten)]
    common: Common,
}

impl TraceArgs {
    pub fn run(self) -> Result<()> {
        let Common { json, target } = self.common;
        ensure!(target.directory()?.is_none(), NEEDS_SERVER);
        let supi = encode_segment(&self.supi);
        let path = format!("/subscribers/{supi}/trace?seconds={}", self.seconds);
        target.with(Access::Read, |target| {
            let Target::Live(client) = target else {
                bail!(NEEDS_SERVER);
            };
            for line in BufReader::new(client.download(&path)?).lines() {
                match line? {
                    line if line.is_empty() => {}
                    line if json => print_line(&line)?,
                    line => {
                        print_event(&serde_json::from_str(&line).context("the trace is not JSON")?)?
                    }
                }
            }
            Ok(())
        })
    }
}

fn print_event(event: &Value) -> io::Result<()> {
    let field = |name| cell(&event[name]);
    let id = field("id");
    let text = match event["event"].as_str().unwrap_or_default() {
        "start" => format!("tracing {}", field("identities")),
        "request" => format!(
            "#{id} {} {} from {} ({})",
            field("method"),
            field("target"),
            field("peer"),
            field("userAgent")
        ),
        "notification" => format!("#{id} notification to {}", field("target")),
        "answer" => format!("#{id} answer {}", field("status")),
        "failure" => format!("#{id} no answer: {}", field("reason")),
        "lost" => format!(
            "{} events are lost: the trace is read too slowly",
            field("count")
        ),
        _ => event.to_string(),
    };
    print_line(&format!("{} {text}", field("time")))?;
    match (&event["body"], event["bodyBytes"].as_u64()) {
        (Value::Null, Some(bytes @ 1..)) => print_line(&format!("    ({bytes} bytes, not shown)")),
        (Value::Null, _) => Ok(()),
        (body, _) => print_line(&format!("    {body}")),
    }
}

/// Consumers wrote most of the text.
fn print_line(line: &str) -> io::Result<()> {
    writeln!(io::stdout(), "{}", printable(line))
}
