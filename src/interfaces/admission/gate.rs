//! What a request on the SBI must pass before its query and its body are looked at.

use super::certificate::Proxies;
use super::known_consumers::note_consumer;
use super::nf_types::check_nf_type;
use super::oauth::Authorizer;
use super::overload::{Overload, Urgency};
use super::partition;
use crate::base::contract::Operation;
use crate::base::message::{Answer, Headers, Problem};
use crate::base::node::{Call, Identity};
use crate::base::settings::Settings;

#[derive(Default)]
pub struct Gate {
    pub authorizer: Option<Authorizer>,
    pub overload: Overload,
    proxies: Proxies,
}

/// The headers that the gate reads, found in one pass.
#[derive(Default)]
pub struct GateHeaders<'r> {
    pub authorization: Option<&'r [u8]>,
    pub priority: Option<&'r [u8]>,
    pub max_response_time: Option<&'r [u8]>,
    pub sender_timestamp: Option<&'r [u8]>,
    pub peer_info: Option<&'r [u8]>,
    pub overload_report: Option<&'r [u8]>,
}

impl<'r> GateHeaders<'r> {
    fn of(headers: &Headers<'r>) -> Self {
        let mut found = Self::default();
        for (name, value) in headers.fields() {
            let slot = match name.strip_prefix(b"3gpp-sbi-") {
                None if *name == b"authorization" => &mut found.authorization,
                Some(b"message-priority") => &mut found.priority,
                Some(b"max-rsp-time") => &mut found.max_response_time,
                Some(b"sender-timestamp") => &mut found.sender_timestamp,
                Some(b"nf-peer-info") => &mut found.peer_info,
                Some(b"oci") => &mut found.overload_report,
                _ => continue,
            };
            slot.get_or_insert(value);
        }
        found
    }
}

pub enum Admission {
    Admitted(Urgency),
    /// Shed or redirected.
    TurnedAway(Answer<'static>),
}

impl Gate {
    /// `write_queue` is the number of writes that one shard holds.
    pub fn new(
        settings: &Settings,
        identity: &Identity,
        write_queue: usize,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            authorizer: Authorizer::load(&settings.oauth, identity, settings.compat)?,
            overload: Overload::new(&settings.overload, identity, write_queue),
            proxies: Proxies::new(settings),
        })
    }

    /// What only some requests need is kept out of line, where its locals take no stack here.
    #[inline]
    pub fn admit(&self, call: &Call<'_>, operation: &Operation) -> Result<Admission, Problem> {
        let settings = &call.node.settings;
        let headers = GateHeaders::of(&call.request.headers);
        let urgency = Urgency::of(&headers, &settings.overload)?;
        if let Some(refusal) = self.overload.shed_early(call, urgency) {
            return Ok(Admission::TurnedAway(refusal));
        }
        let certificate = || self.proxies.consumer_certificate(call.request.peer);
        let subject = match &self.authorizer {
            Some(authorizer) => {
                authorizer.check(headers.authorization, certificate(), call, operation)?
            }
            None => None,
        };
        if !settings.oauth.allow_nf.is_empty() {
            check_nf_type(&settings.oauth.allow_nf, call, subject, certificate())?;
        }
        if !settings.partition.partition_peer.is_empty()
            && let Some(redirect) = partition::redirect(&settings.partition, call)
        {
            return Ok(Admission::TurnedAway(redirect));
        }
        if let Some(peer_info) = headers.peer_info {
            note_consumer(call.node, call.route.resource.api, peer_info);
        }
        if headers.overload_report.is_some() {
            for report in call.request.headers.values("3gpp-sbi-oci") {
                call.node.consumer_overload.note(report, None);
            }
        }
        Ok(Admission::Admitted(urgency))
    }
}
