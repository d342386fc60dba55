//! Turns a card and a profile into a subscriber's documents, all in one commit.
//!
//! What an edit does not name stays as it is, down to single attributes.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::credentials::{Amf, Secret, Sqn, authentication_subscription};
use super::profile::Profile;
use super::profiles::{self, Chosen};
use super::service;
use crate::base::contract::Cause;
use crate::base::data::{Commit, DataError, Key, Space};
use crate::base::json::Json;
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::model::{Address, DEFAULT_PLMN, Document, Kind, Note, StoredDocument};
use crate::functions::nudr::{self, Author};

/// About what a subscriber's documents come to.
pub const BYTES: usize = 1500;

pub static BUILT_IN: LazyLock<Arc<Chosen>> = LazyLock::new(|| Chosen::unnamed(&Profile::default()));

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Edit {
    pub k: Option<Secret>,
    pub opc: Option<Secret>,
    pub op: Option<Secret>,
    pub amf: Option<Amf>,
    pub sqn: Option<Sqn>,
    pub msisdns: Option<Vec<String>>,
}

/// What holds for every subscriber of one request.
#[derive(Clone)]
pub struct Rules {
    /// Without one, a new subscriber gets the built-in profile and a known one keeps its data.
    pub profile: Option<Arc<Chosen>>,
    pub lower_sqn: bool,
}

/// Returns whether the stored SQN was higher than the edit's, and stayed.
pub fn apply(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    supi: &str,
    edit: &Edit,
    rules: &Rules,
) -> Result<bool, Problem> {
    let prefix = Key::new(Space::PROVISIONED).identity(supi);
    let stored = StoredDocument::under(commit.data, commit.read(), &prefix)?;
    let stored = stored.into_iter().map(StoredDocument::into_owned).collect();
    let mut subscriber = Subscriber {
        node,
        commit,
        supi,
        stored,
    };

    let address = Address::new(Kind::AuthenticationSubscription, &[supi]);
    let old =
        Document::get(&node.data, subscriber.commit.read(), &address)?.map(Document::into_owned);
    let is_new = old.is_none() && subscriber.stored.is_empty();
    let mut sqn_kept = false;
    if is_new
        || edit.k.or(edit.opc).or(edit.op).is_some()
        || edit.amf.is_some()
        || edit.sqn.is_some()
    {
        let body = authentication(old.as_ref(), edit)?;
        sqn_kept = put_authentication(node, subscriber.commit, &address, &body, rules.lower_sqn)?;
    }
    if let Some(profile) = rules.profile.as_ref().or(is_new.then(|| &*BUILT_IN)) {
        subscriber.give(profile, edit.msisdns.as_deref())?;
    }
    if let Some(msisdns) = edit.msisdns.as_deref().filter(|_| !is_new) {
        subscriber.renumber(msisdns)?;
    }
    Ok(sqn_kept)
}

/// Stores a subscriber's document, which must fit its schema, and notifies of it.
pub fn put(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    address: &Address<'_>,
    text: &str,
) -> Result<(), Problem> {
    let old = Document::get(commit.data, commit.read(), address)?.map(Document::into_owned);
    let note = Note::default().encode(address);
    nudr::store(
        commit,
        &Author::operator(node),
        address,
        old.as_ref(),
        text,
        &note,
    )
    .map(drop)
}

/// Stores an authentication subscription, but with the stored SQN if that is higher: a USIM
/// refuses a challenge that it has seen. Returns whether it was.
pub fn put_authentication(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    address: &Address<'_>,
    body: &str,
    lower_sqn: bool,
) -> Result<bool, Problem> {
    let old = Document::get(commit.data, commit.read(), address)?.filter(|_| !lower_sqn);
    let Some(higher) = old
        .and_then(|old| sqn_of(old.json()))
        .filter(|old| Some(*old) > sqn_of(Json::new(body)))
    else {
        put(node, commit, address, body)?;
        return Ok(false);
    };
    let mut body = parse(body)?;
    body["sequenceNumber"]["sqn"] = higher.to_string().into();
    put(node, commit, address, &body.to_string())?;
    Ok(true)
}

fn sqn_of(authentication: Json<'_>) -> Option<Sqn> {
    Sqn::from_hex(&authentication.get("sequenceNumber")?.get("sqn")?.as_str()?).ok()
}

/// The permanent key and the OPc of an authentication subscription, in lower case.
pub fn keys_of(authentication: Json<'_>) -> [Option<String>; 2] {
    ["encPermanentKey", "encOpcKey"]
        .map(|name| Some(authentication.get(name)?.as_str()?.to_ascii_lowercase()))
}

fn authentication(old: Option<&Document<'_>>, edit: &Edit) -> Result<String, Problem> {
    let missing_k = || Problem::invalid(Cause::MandatoryIeMissing, "/k", "is missing");
    let opc_for = |k: Secret| {
        k.choose_opc(edit.opc, edit.op)
            .map_err(|cause| Problem::invalid(Cause::MandatoryIeIncorrect, "/opc", &cause))
    };
    let Some(old) = old else {
        let k = edit.k.ok_or_else(missing_k)?;
        return Ok(authentication_subscription(
            k,
            opc_for(k)?,
            edit.amf.unwrap_or_default(),
            edit.sqn.unwrap_or(Sqn::FIRST),
        ));
    };
    let mut body = parse(&old.text)?;
    let old_k = body["encPermanentKey"]
        .as_str()
        .and_then(|k| k.parse().ok());
    // OPc follows from the key, so another key needs another OPc.
    if edit.opc.or(edit.op).is_some() || edit.k.is_some_and(|k| Some(k) != old_k) {
        let k = edit.k.or(old_k).ok_or_else(missing_k)?;
        body["encPermanentKey"] = k.to_hex().into();
        body["encOpcKey"] = opc_for(k)?.to_hex().into();
    }
    if let Some(amf) = edit.amf {
        body["authenticationManagementField"] = amf.to_string().into();
    }
    if let Some(sqn) = edit.sqn {
        body["sequenceNumber"]["sqn"] = sqn.to_string().into();
    }
    Ok(body.to_string())
}

pub fn parse(document: &str) -> Result<Value, DataError> {
    serde_json::from_str(document).map_err(|_| DataError::Damaged("document"))
}

struct Subscriber<'a, 'c, 't> {
    node: &'static Node,
    commit: &'a mut Commit<'c, 't>,
    supi: &'a str,
    /// What was provisioned before this edit.
    stored: Vec<StoredDocument<'static>>,
}

impl Subscriber<'_, '_, '_> {
    fn give(&mut self, profile: &Chosen, msisdns: Option<&[String]>) -> Result<(), Problem> {
        let service = &profile.service;
        let am_data = service.am_data(msisdns.unwrap_or_default());
        self.write(Kind::AmData, Some(&am_data), |old, new| {
            take(old, new, &["subscribedUeAmbr", "nssai"])
        })?;
        self.write(
            Kind::SmfSelectionData,
            service.smf_selection.as_deref(),
            |old, new| take(old, new, &["subscribedSnssaiInfos"]),
        )?;
        self.write(Kind::SmData, service.sm_data.as_deref(), |old, mut new| {
            keep_addresses(old, &mut new);
            *old = new;
        })?;
        self.write(Kind::AmPolicyData, Some("{}"), |_, _| {})?;
        self.write(
            Kind::SmPolicyData,
            service.sm_policy.as_deref(),
            |old, new| take(old, new, &["smPolicySnssaiData"]),
        )?;
        Ok(profiles::choose(
            self.commit,
            self.supi,
            profile.name.as_deref(),
        )?)
    }

    /// Merges `new` into each document of its kind, since one serving PLMN's own would hide the default's.
    fn write(
        &mut self,
        kind: Kind,
        new: Option<&str>,
        merge: impl Fn(&mut Value, Value),
    ) -> Result<(), Problem> {
        let Some(new) = new else {
            return Ok(());
        };
        let mut existing = self
            .stored
            .iter()
            .filter(|stored| stored.address.kind == kind)
            .peekable();
        if existing.peek().is_none() {
            let address = service::address(kind, self.supi, DEFAULT_PLMN);
            return put(self.node, self.commit, &address, new);
        }
        for StoredDocument { address, document } in existing {
            let mut body = parse(&document.text)?;
            merge(&mut body, parse(new)?);
            put(self.node, self.commit, address, &body.to_string())?;
        }
        Ok(())
    }

    /// Replaces the MSISDNs wherever they stand, and keeps external identifiers.
    fn renumber(&mut self, msisdns: &[String]) -> Result<(), Problem> {
        let lists = |stored: &StoredDocument<'static>| match stored.address.kind {
            Kind::AmData => Some((stored.address.clone(), "gpsis")),
            Kind::IdentityData => Some((stored.address.clone(), "gpsiList")),
            _ => None,
        };
        let mut places: Vec<(Address<'_>, _)> = self.stored.iter().filter_map(lists).collect();
        if !places
            .iter()
            .any(|(address, _)| address.kind == Kind::AmData)
        {
            places.push((
                Address::new(Kind::AmData, &[self.supi, DEFAULT_PLMN]),
                "gpsis",
            ));
        }
        for (address, member) in places {
            // Read again, since a profile may just have changed it.
            let document = Document::get(self.commit.data, self.commit.read(), &address)?;
            let mut body = document.map_or(Ok(json!({})), |document| parse(&document.text))?;
            let old = body[member]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str);
            let others = old
                .filter(|gpsi| !gpsi.starts_with("msisdn-"))
                .map(str::to_owned);
            let gpsis: Vec<_> = msisdns
                .iter()
                .map(|msisdn| format!("msisdn-{msisdn}"))
                .chain(others)
                .collect();
            take(
                &mut body,
                if gpsis.is_empty() {
                    json!({})
                } else {
                    json!({member: gpsis})
                },
                &[member],
            );
            put(self.node, self.commit, &address, &body.to_string())?;
        }
        Ok(())
    }
}

/// Makes these members of `old` what they are in `new`, be that absent.
fn take(old: &mut Value, mut new: Value, members: &[&str]) {
    let Value::Object(old) = old else {
        return;
    };
    for &member in members {
        match new.get_mut(member) {
            Some(value) => old.insert(member.into(), value.take()),
            None => old.shift_remove(member),
        };
    }
}

/// Carries a subscriber's own addresses over to the same DNN of the same slice.
fn keep_addresses(old: &Value, new: &mut Value) {
    let same_slice = |a: &Value, b: &Value| {
        let sd = |slice: &Value| {
            slice["singleNssai"]["sd"]
                .as_str()
                .map(str::to_ascii_lowercase)
        };
        a["singleNssai"]["sst"] == b["singleNssai"]["sst"] && sd(a) == sd(b)
    };
    let old = old.get("individualSmSubsData").unwrap_or(old).as_array();
    for slice in new.as_array_mut().into_iter().flatten() {
        let before = old.and_then(|old| old.iter().find(|before| same_slice(before, slice)));
        let Some(before) = before.and_then(|before| before["dnnConfigurations"].as_object()) else {
            continue;
        };
        for (dnn, configuration) in slice["dnnConfigurations"]
            .as_object_mut()
            .into_iter()
            .flatten()
        {
            if let Some((_, before)) = before
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(dnn))
            {
                take(
                    configuration,
                    before.clone(),
                    &[
                        "staticIpAddress",
                        "ipv4FrameRouteList",
                        "ipv6FrameRouteList",
                    ],
                );
            }
        }
    }
}
