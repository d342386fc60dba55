//! `/subscribers/{supi}/trace`: what this node hears and says of one subscriber, as JSON Lines.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep, timeout_at};

use super::provisioning::read_supi;
use super::query::{self, Query};
use super::stream::{self, BodyWriter, StreamedBody};
use crate::base::data::Timestamp;
use crate::base::message::uri::decode_segment;
use crate::base::message::{Problem, hide_secrets, without_keys};
use crate::base::node::Node;
use crate::base::node::trace::{Event, Message, Trace};
use crate::functions::nudr::model::{StoredDocument, gpsis_of};

pub const CONTENT_TYPE: &str = "application/jsonl";
/// A forgotten trace must not slow the SBI for ever.
pub const TRACE_SECONDS_MAX: u64 = 86_400;
/// After this long without an event an empty line is sent, so that the client does not give up.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(30);

pub fn traced_supi(path: &str) -> Option<&str> {
    path.strip_prefix("/subscribers/")?.strip_suffix("/trace")
}

/// The subscriber need not exist: that may be just what is wrong.
pub fn start(node: &'static Node, supi: &str, query: &str) -> Result<StreamedBody, Problem> {
    let seconds = Query::parse(query, &["seconds"])?.number("seconds", 1..=TRACE_SECONDS_MAX)?;
    let seconds = seconds.ok_or_else(|| query::invalid("seconds", "is missing"))?;
    let identities = identities(node, read_supi(&decode_segment(supi))?)?;
    let trace = node.traces.start(&identities)?;
    let first =
        json!({"time": Timestamp::now().to_rfc3339(), "event": "start", "identities": identities});
    let (writer, body) = stream::channel(Handle::current());
    let end = Instant::now() + Duration::from_secs(seconds);
    tokio::spawn(async move {
        let _ = timeout_at(end, relay(trace, &writer, first)).await;
        writer.end().await;
    });
    Ok(body)
}

/// The SUPI, and the GPSIs that it has now.
fn identities(node: &'static Node, supi: String) -> Result<Vec<String>, Problem> {
    let reader = node.data.reader();
    let mut identities = vec![supi.clone()];
    for stored in StoredDocument::of_ue(&node.data, reader.shard_of(&supi)?, &supi)? {
        for gpsi in gpsis_of(stored.address.kind, stored.document.json()) {
            // free5GC's console stores `msisdn-` for a subscriber without a number.
            if gpsi.len() > "msisdn-".len() && !identities.iter().any(|known| *known == gpsi) {
                identities.push(gpsi.into());
            }
        }
    }
    Ok(identities)
}

async fn relay(mut trace: Trace, writer: &BodyWriter, first: Value) {
    let mut lines = format!("{first}\n");
    while writer.push(lines.into()).await {
        lines = tokio::select! {
            event = trace.events.recv() => match event {
                Some(event) => format!("{}\n", describe(event)),
                None => return,
            },
            () = sleep(KEEPALIVE_INTERVAL) => "\n".into(),
            () = writer.closed() => return,
        };
        if let count @ 1.. = trace.take_lost() {
            let lost =
                json!({"time": Timestamp::now().to_rfc3339(), "event": "lost", "count": count});
            lines += &format!("{lost}\n");
        }
    }
}

fn describe(event: Event) -> Value {
    let mut line = match event.message {
        Message::Request {
            peer,
            user_agent,
            method,
            target,
        } => json!({
            "event": "request",
            "peer": peer,
            "userAgent": user_agent,
            "method": method,
            "target": hide_secrets(&target),
        }),
        Message::Notification { target } => json!({"event": "notification", "target": target}),
        Message::Answer { status } => json!({"event": "answer", "status": status}),
        Message::NoAnswer { reason } => json!({"event": "failure", "reason": reason}),
    };
    line["time"] = event.time.to_rfc3339().into();
    line["id"] = event.id.into();
    line["bodyBytes"] = event.body_bytes.into();
    if let Some(body) = shown_body(&event.body) {
        line["body"] = body;
    }
    line
}

/// Only JSON is shown. A key may also have been sent under a wrong name, so long hex is hidden.
fn shown_body(body: &[u8]) -> Option<Value> {
    let text = without_keys(body).unwrap_or_else(|| String::from_utf8_lossy(body).into());
    let value = serde_json::from_str::<Value>(&text).ok()?;
    let hidden = hide_secrets(&value.to_string());
    Some(serde_json::from_str(&hidden).unwrap_or(Value::String(hidden)))
}
