//! DataRestorationNotification (TS 29.504 §5.2.2.9).
//!
//! An event is stored first, as the NRF may be away. Once the consumers' URIs are found, one
//! commit turns it into notifications, which are delivered at least once.

mod notice;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use nudra_storage::Read;
use serde::{Deserialize, Serialize};

use self::notice::Notice;
use super::discovery::{default_callback, discover, profile_of};
use crate::base::contract::Cause;
use crate::base::data::facts::{OWNER, RESTORED_FILE, facts_shard, read_fact, write_fact};
use crate::base::data::outbox::{Callback, Notification, Subscriber};
use crate::base::data::{Commit, DataError};
use crate::base::message::{Answer, Incoming, JSON, Problem};
use crate::base::node::{Node, Work};
use crate::base::outbound::{Nrf, NrfError};
use crate::interfaces::admission::known_consumers;

/// Where the operator announces a restoration, on the admin listener.
pub const ADMIN_PATH: &str = "/data-restoration";
const FACT: &str = "restoration-events";
const EVENTS_MAX: usize = 64;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// After an outage of a whole site, the consumers may be back at the NRF later than nudra.
const SEARCH_TIME: Duration = Duration::from_secs(600);
const SEARCH_PAUSE_MAX: Duration = Duration::from_secs(15);
const CONSUMER_TYPES: [&str; 3] = ["UDM", "PCF", "NEF"];
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Event {
    notification: serde_json::Value,
    /// Always set. A node of the first release tells every possible consumer only then.
    from_backup: bool,
}

/// The admin call. Its body, if any, holds members of the notification.
pub fn announce(node: &'static Node, call: &Incoming<'_>) -> Result<Work<'static>, Problem> {
    if call.method != "POST" {
        return Err(Problem::method_not_allowed(["POST"]));
    }
    if !can_notify(node) {
        let detail = "nobody can be told without --nrf or --restoration-callback";
        return Err(Problem::new(Cause::Conflict, detail));
    }
    let event = Event::new(node, Notice::parse(call.body)?);
    Ok(Work::write(facts_shard(&node.data), move |commit| {
        event.store(node, commit).map(|()| Answer::empty(202))
    }))
}

fn can_notify(node: &Node) -> bool {
    node.settings.nrf.nrf.is_some() || !node.settings.nrf.restoration_callback.is_empty()
}

impl Event {
    fn new(node: &Node, notice: Notice) -> Self {
        Self {
            notification: notice.complete(&node.settings.partition),
            from_backup: true,
        }
    }

    fn store(&self, node: &Node, commit: &mut Commit<'_, '_>) -> Result<(), Problem> {
        let mut events = stored_events(node, commit.read())?;
        if events.len() >= EVENTS_MAX {
            return Err(Problem::congestion(
                "earlier restorations still wait for the NRF",
            ));
        }
        events.push(self.clone());
        write_fact(commit, FACT, &events);
        Ok(())
    }
}

/// Announces a start from restored data, then every event that is stored.
pub async fn run(node: &'static Node, nrf: Option<Arc<Nrf>>) {
    if !can_notify(node) {
        return;
    }
    let mut has_looked_for_restore = false;
    let mut has_warned = false;
    let mut searching_since = None;
    loop {
        let step = async {
            if !has_looked_for_restore {
                store_restore(node).await?;
                has_looked_for_restore = true;
            }
            notify_first_event(node, nrf.as_deref(), &mut searching_since).await
        };
        match step.await {
            Ok(()) => has_warned = false,
            Err(error) if !std::mem::replace(&mut has_warned, true) => {
                tracing::warn!("cannot announce the data restoration yet: {error:#}");
            }
            Err(_) => {}
        }
        let searched = searching_since.map_or(Duration::ZERO, |since| since.elapsed());
        tokio::time::sleep((searched / 4).clamp(POLL_INTERVAL, SEARCH_PAUSE_MAX)).await;
    }
}

async fn store_restore(node: &'static Node) -> anyhow::Result<()> {
    let path = node.data.store.dir().join(RESTORED_FILE);
    if !path.exists() {
        return Ok(());
    }
    let event = Event::new(node, Notice::default());
    node.data
        .write_async(facts_shard(&node.data), move |commit| {
            event.store(node, commit)
        })
        .await?;
    if let Err(error) = std::fs::remove_file(&path) {
        let path = path.display();
        tracing::warn!("the next start will announce the restoration again: {path}: {error}");
    }
    Ok(())
}

/// `searching_since` is set while the NRF knows nobody to tell.
async fn notify_first_event(
    node: &'static Node,
    nrf: Option<&Nrf>,
    searching_since: &mut Option<Instant>,
) -> anyhow::Result<()> {
    let shard = facts_shard(&node.data);
    if !node.data.store.is_leader(shard) {
        *searching_since = None;
        return Ok(());
    }
    let (event, known) = {
        let snapshot = node.data.store.snapshot(shard)?;
        let Some(event) = stored_events(node, &snapshot)?.into_iter().next() else {
            return Ok(());
        };
        (event, known_consumers(node, &snapshot)?)
    };
    let mut uris = BTreeSet::from_iter(node.settings.nrf.restoration_callback.clone());
    if let Some(nrf) = nrf {
        uris.extend(callbacks(nrf, known).await.context("the NRF")?);
    }
    if uris.is_empty() && searching_since.get_or_insert_with(Instant::now).elapsed() < SEARCH_TIME {
        anyhow::bail!("the NRF has no URI for it");
    }
    *searching_since = None;
    let count = uris.len();
    let body = event.notification.to_string();
    node.data
        .write_async(shard, move |commit| {
            let mut events = stored_events(node, commit.read())?;
            events.retain(|stored| *stored != event);
            write_fact(commit, FACT, &events);
            for uri in &uris {
                commit.notify(&Notification {
                    callback: Callback::DataRestoration,
                    uri,
                    subscriber: Subscriber::Uri,
                    owner: OWNER,
                    resources: &[],
                    headers: &[("content-type", JSON)],
                    body: body.as_bytes(),
                });
            }
            Ok::<_, Problem>(())
        })
        .await?;
    match count {
        0 => tracing::warn!(
            "announced the data restoration to 0 consumers: the NRF has no URI for it"
        ),
        _ => tracing::info!("announced the data restoration to {count} consumers"),
    }
    Ok(())
}

/// The URIs of all that could be consumers, since not each of them says who it is, and of the
/// `known` consumers of other types.
async fn callbacks(nrf: &Nrf, known: Vec<uuid::Uuid>) -> Result<Vec<String>, NrfError> {
    let mut missing = BTreeSet::from_iter(known);
    let uri_of = |profile: &serde_json::Value| {
        default_callback(profile, "DATA_RESTORATION_NOTIFICATION").map(String::from)
    };
    let mut uris = Vec::new();
    for nf_type in CONSUMER_TYPES {
        for profile in discover(nrf, nf_type).await? {
            let id = profile["nfInstanceId"]
                .as_str()
                .and_then(|id| id.parse().ok());
            if let Some(id) = id {
                missing.remove(&id);
            }
            uris.extend(uri_of(&profile));
        }
    }
    for id in missing {
        uris.extend(uri_of(&profile_of(nrf, id).await?));
    }
    Ok(uris)
}

fn stored_events(node: &Node, shard: &dyn Read) -> Result<Vec<Event>, DataError> {
    read_fact(&node.data, shard, FACT)
}
