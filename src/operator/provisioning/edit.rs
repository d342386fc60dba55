//! Turns a card and a profile into a subscriber's documents, all in one commit.
//!
//! What an edit does not name stays as it is, down to single attributes.

use std::sync::{Arc, LazyLock};

use nudra_storage::Read;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::credentials::{Amf, Secret, Sqn, authentication_subscription};
use super::documents::{Addresses, Documents};
use super::own::{Own, OwnChange};
use super::profile::DEFAULT_NAME;
use super::profiles::{self, Chosen};
use super::summary;
use super::suspension::{self, Suspension};
use crate::base::contract::Cause;
use crate::base::data::{Commit, Data, DataError, Key, Space};
use crate::base::json::Json;
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::model::{
    Address, DEFAULT_PLMN, Document, Kind, Note, subscriber_entries,
};
use crate::functions::nudr::{self, Author};

/// About what a subscriber's documents come to.
pub const BYTES: usize = 1500;

pub static BUILT_IN: LazyLock<Arc<Chosen>> = LazyLock::new(Chosen::built_in);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Edit {
    pub k: Option<Secret>,
    pub opc: Option<Secret>,
    pub op: Option<Secret>,
    pub amf: Option<Amf>,
    pub sqn: Option<Sqn>,
    pub msisdns: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "OwnChange::is_empty")]
    pub own: OwnChange,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suspended: Option<bool>,
}

impl Edit {
    fn has_credentials(&self) -> bool {
        self.k.or(self.opc).or(self.op).is_some() || self.amf.is_some() || self.sqn.is_some()
    }
}

/// What holds for every subscriber of one request.
#[derive(Clone)]
pub struct Rules {
    /// Without one, a new subscriber gets the built-in profile and a known one keeps its data.
    pub profile: Option<Arc<Chosen>>,
    pub lower_sqn: bool,
}

impl Rules {
    fn profile_for(&self, is_new: bool) -> Option<&Chosen> {
        self.profile.as_deref().or(is_new.then(|| &**BUILT_IN))
    }
}

/// Returns whether the stored SQN was higher than the edit's, and stayed.
pub fn apply(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    supi: &str,
    edit: &Edit,
    rules: &Rules,
) -> Result<bool, Problem> {
    let is_new = is_new(commit.read(), supi)?;
    if is_new {
        // An earlier release, as a node of the same cluster, deletes a subscriber without them.
        subscriber_entries::delete_all(commit, supi)?;
    }
    // A consumer hears nothing of the rest if it suspends, and of all at once if it resumes.
    if edit.suspended == Some(true) {
        suspension::set(node, commit, supi, true)?;
    }
    let mut sqn_kept = false;
    if is_new || edit.has_credentials() {
        let address = Address::new(Kind::AuthenticationSubscription, &[supi]);
        let old = Document::get(commit.data, commit.read(), &address)?;
        let body = authentication(old.as_ref(), edit)?;
        sqn_kept = put_authentication(node, commit, &address, &body, rules.lower_sqn)?;
    }
    let profile = rules.profile_for(is_new);
    let mut own = Own::load(commit.data, commit.read(), supi)?;
    match profile {
        // The usual card of an import needs no document to be parsed.
        Some(profile) if is_new && !edit.own.touches_documents() => {
            let msisdns = edit.msisdns.as_deref().unwrap_or_default();
            for (address, text) in profile.service.documents(supi, DEFAULT_PLMN, msisdns) {
                put(node, commit, &address, &text)?;
            }
        }
        None if edit.msisdns.is_none() && !edit.own.touches_documents() => {}
        _ => plan(
            commit.data,
            commit.read(),
            supi,
            edit,
            rules,
            is_new,
            &mut own,
        )?
        .write(node, commit)?,
    }
    edit.own.iccid.apply(&mut own.iccid);
    own.store(commit, supi)?;
    if let Some(profile) = profile {
        profiles::choose(commit, supi, profile.name.as_deref())?;
    }
    if edit.suspended == Some(false) {
        suspension::set(node, commit, supi, false)?;
    }
    Ok(sqn_kept)
}

/// Fails if [`apply`] would refuse the edit's DNNs or addresses, or to resume.
pub fn check(
    data: &Data,
    shard: &dyn Read,
    supi: &str,
    edit: &Edit,
    rules: &Rules,
) -> Result<(), Problem> {
    if edit.suspended == Some(false)
        && let Some(suspension) = Suspension::load(data, shard, supi)?
    {
        suspension.require_no_swap(supi)?;
    }
    if edit.own.touches_dnns() {
        let mut own = Own::load(data, shard, supi)?;
        plan(
            data,
            shard,
            supi,
            edit,
            rules,
            is_new(shard, supi)?,
            &mut own,
        )?;
    }
    Ok(())
}

/// The kinds of setting that a stored subscriber loses by this change, without a new one in their place.
pub fn removals(
    data: &Data,
    shard: &dyn Read,
    supi: &str,
    change: &OwnChange,
) -> Result<Vec<&'static str>, DataError> {
    if is_new(shard, supi)? {
        return Ok(Vec::new());
    }
    let mut own = Own::load(data, shard, supi)?;
    let mut documents = Documents::read(data, shard, supi)?;
    let counts = |own: &Own, documents: &Documents| {
        let count =
            |of: fn(Addresses) -> usize| documents.addresses().map(|(_, all)| of(all)).sum();
        [
            ("AMBR", usize::from(own.ambr.is_some())),
            ("DNN", documents.dnn_names().len()),
            ("address", count(|all| all.static_ips.len())),
            ("route", count(|all| all.framed_routes.len())),
        ]
    };
    let before = counts(&own, &documents);
    // A refusal is for `check` to report.
    if change.apply(&mut own, &mut documents, false).is_err() {
        return Ok(Vec::new());
    }
    let pairs = before.into_iter().zip(counts(&own, &documents));
    let fewer = pairs.filter(|(before, after)| after.1 < before.1);
    Ok(fewer.map(|((name, _), _)| name).collect())
}

fn is_new(shard: &dyn Read, supi: &str) -> Result<bool, DataError> {
    let keys = Address::new(Kind::AuthenticationSubscription, &[supi]).key();
    let provisioned = Key::of_ue(Space::PROVISIONED, supi);
    Ok(shard.get(&keys)?.is_none() && shard.prefix(&provisioned).next().transpose()?.is_none())
}

/// The documents as the edit leaves them. It changes `own` to match.
fn plan(
    data: &Data,
    shard: &dyn Read,
    supi: &str,
    edit: &Edit,
    rules: &Rules,
    is_new: bool,
    own: &mut Own,
) -> Result<Documents, Problem> {
    let mut documents = Documents::read(data, shard, supi)?;
    own.follow(&documents);
    let earlier = documents.clone();
    if let Some(msisdns) = &edit.msisdns {
        let gpsis: Vec<_> = msisdns
            .iter()
            .map(|msisdn| format!("msisdn-{msisdn}"))
            .collect();
        documents.set_gpsis(&gpsis, |gpsi| !gpsi.starts_with("msisdn-"));
    }
    if let Some(profile) = rules.profile_for(is_new) {
        documents.give(&profile.service)?;
        own.lay(&mut documents);
        documents.carry_over(&earlier);
        own.keep_addresses(&earlier, &documents);
    }
    // Only the built-in profile's DNNs give way. Any others are what somebody has chosen.
    let drops_profile = edit.own.only_these_dnns
        && match rules.profile_for(is_new) {
            Some(profile) => profile.is_built_in,
            None => {
                let mut given = documents.clone();
                own.clone().lift(&mut given);
                given.dnn_names().is_empty()
                    || summary::has_profile(data, shard, supi, DEFAULT_NAME)?
            }
        };
    edit.own.apply(own, &mut documents, drops_profile)?;
    Ok(documents)
}

/// Stores documents that an import has for a subscriber, under its own settings.
pub fn put_under_own(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    supi: &str,
    imported: &[(Address<'_>, &str)],
) -> Result<(), Problem> {
    if imported.is_empty() {
        return Ok(());
    }
    let mut own = Own::load(commit.data, commit.read(), supi)?;
    let is_covered =
        |address: &Address<'_>| own.shows_in_documents() && Documents::holds(address.kind);
    let (covered, others): (Vec<_>, Vec<_>) = imported
        .iter()
        .partition(|(address, _)| is_covered(address));
    for (address, text) in others {
        put(node, commit, address, text)?;
    }
    if covered.is_empty() {
        return Ok(());
    }
    let mut documents = Documents::read(commit.data, commit.read(), supi)?;
    own.follow(&documents);
    let mut of_own_dnns = documents.clone();
    own.lift(&mut documents);
    for name in documents.dnn_names() {
        if let Some((slice, _)) = documents.dnn(name, None) {
            of_own_dnns.remove_dnn(&slice, name);
        }
    }
    for (address, text) in covered {
        documents.replace(address, parse(text)?);
    }
    own.lay(&mut documents);
    // The import knows nothing of the policy for a DNN that only the own settings have.
    documents.carry_over(&of_own_dnns);
    documents.write(node, commit)?;
    Ok(own.store(commit, supi)?)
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
