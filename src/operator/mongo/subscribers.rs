//! The collection `subscribers`: nudra's own, by the digits of their IMSIs.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::error::{Code, Error, Result};
use super::filter::Candidates;
use super::merge::merge;
use super::update::{Step, Update, tree};
use crate::base::data::{Commit, Data, Key, KeyParts, Space};
use crate::base::json::{Json, merge_patch};
use crate::base::node::Node;
use crate::functions::nudr::model::{
    Address, DEFAULT_PLMN, Document, Kind, StoredDocument, is_suspended, subscriber_entries,
    supis_of,
};
use crate::functions::nudr::{self, Author, Draft};
use crate::operator::import::open5gs::{Reader, plain};
use crate::operator::open5gs::{projection, remainder};
use crate::operator::provisioning::notes::Notes;
use crate::operator::provisioning::profile::Profile;
use crate::operator::provisioning::service::{self, Service};
use crate::operator::provisioning::{edit, identity};

pub const SQN_PATH: &str = "security.sqn";
const SQN_MAX: i64 = (1 << 48) - 1;

pub fn supi(imsi: &str) -> String {
    ["imsi-", imsi].concat()
}

pub fn is_imsi(text: &str) -> bool {
    identity::supi(text).is_ok_and(|supi| supi.strip_prefix("imsi-") == Some(text))
}

pub fn candidates(data: &'static Data, path: &str, value: Json<'_>) -> Candidates {
    let imsis = match (path, value.as_str()) {
        ("imsi", imsi) => Vec::from_iter(imsi.filter(|imsi| is_imsi(imsi)).map(String::from)),
        ("msisdn", Some(msisdn)) => match identity::msisdn_or_extension(&msisdn) {
            Ok(digits) => supis_of(&data.reader(), &format!("msisdn-{digits}"))?
                .iter()
                .filter_map(|supi| supi.strip_prefix("imsi-").map(String::from))
                .collect(),
            Err(_) => Vec::new(),
        },
        _ => return Ok(None),
    };
    Ok(Some(imsis))
}

/// The first `count` IMSIs above `after`, from all shards.
pub fn imsis_after(data: &'static Data, after: &str, count: usize) -> Result<Vec<String>> {
    const SPACES: [Space; 3] = [
        Space::AUTHENTICATION,
        Space::OPEN5GS_REMAINDER,
        Space::PROVISIONED,
    ];
    let reader = data.reader();
    let mut imsis = BTreeSet::<String>::new();
    for shard in data.store.shards() {
        for space in SPACES {
            let from = Key::of_ue(space, &supi(after)).end_of_prefix();
            let to = Key::of_ue(space, "msisdn-");
            for entry in reader.shard(shard)?.range(&from, &to) {
                let mut imsi = KeyParts(&entry?.0[1..]).identity().unwrap_or_default();
                let imsi = imsi.split_off(imsi.len().min("imsi-".len()));
                if imsis.len() == count && imsis.last().is_some_and(|last| *last <= imsi) {
                    break;
                }
                if imsis.insert(imsi) && imsis.len() > count {
                    imsis.pop_last();
                }
            }
        }
    }
    Ok(imsis.into_iter().collect())
}

/// Changes the SQN alone, also downwards. Returns whether it differs, or `None` if the subscriber
/// has no keys.
pub fn step_sqn(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    imsi: &str,
    step: &Step,
) -> Result<Option<bool>> {
    let supi = supi(imsi);
    let address = Address::new(Kind::AuthenticationSubscription, &[&supi]);
    let Some(stored) = Document::get(commit.data, commit.read(), &address)? else {
        return Ok(None);
    };
    let stored = stored.into_owned();
    let old = stored.json().pointer("/sequenceNumber/sqn");
    let old = old.and_then(|old| i64::from_str_radix(&old.as_str()?, 16).ok());
    let old = old.unwrap_or(0);
    let new = match (step, step.on_integer(old)) {
        // Open5GS masks the sum by its next command, but Nudr has no room for it meanwhile.
        (Step::Add(..), Some(sum @ 0..)) => sum & SQN_MAX,
        (_, Some(new @ 0..=SQN_MAX)) => new,
        _ => return Err(invalid(format!("{SQN_PATH} must be 0 to {SQN_MAX}"))),
    };
    if new != old {
        let patch = format!(r#"{{"sequenceNumber":{{"sqn":"{new:012x}"}}}}"#);
        let text = merge_patch(stored.json(), Json::new(&patch));
        let author = Author::operator(node);
        nudr::store(
            commit,
            &author,
            &address,
            Some(&stored),
            &text,
            &stored.note,
        )?;
    }
    Ok(Some(new != old))
}

fn invalid(cause: String) -> Error {
    Code::DocumentValidationFailure.because(cause)
}

/// Replaces the document `old`, which is null for a new subscriber. Only what has changed touches
/// the Nudr documents. Returns what the mapping had to leave out of them, or to mend.
pub fn put(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    imsi: &str,
    old: &Value,
    mut new: Value,
    update: Option<&Update>,
) -> Result<Notes> {
    let supi = supi(imsi);
    if let Some(name) = remainder::remove_stray_keys(&mut new) {
        return Err(invalid(format!(
            "{name} seems to hold a key, which belongs in security.k, security.opc or security.op"
        )));
    }
    let sets = |path| update.is_some_and(|update| update.step_at(path).is_some());
    let has_op = new["security"]["op"]
        .as_str()
        .is_some_and(|op| !op.is_empty());
    // The OPc that is there has been derived from the former OP, or is to give way.
    if has_op && sets("security.op") && !sets("security.opc") {
        new["security"]["opc"] = Value::Null;
    }
    // A look-up of a suspended subscriber has no keys, and may be written back.
    if new["security"].is_null()
        && old["security"].is_object()
        && is_suspended(commit.read(), &supi)?
    {
        new["security"] = old["security"].clone();
    }

    let mut edit = Edit {
        node,
        commit,
        supi: &supi,
        old: &plain(old.clone()),
        new: &plain(new.clone()),
        notes: Notes::default(),
    };
    let is_sqn_kept = edit.security()?;
    edit.service()?;
    let notes = edit.notes;

    let projected = projection::read(commit.data, commit.read(), &supi)?;
    let projected = projected.unwrap_or_else(|| projection::of(imsi, &Default::default()));
    let projected = Json::new(&projected);
    if let Some(sqn) = projected.pointer("/security/sqn").filter(|_| is_sqn_kept) {
        new["security"]["sqn"] = tree(sqn)?;
    }
    let remainder = remainder::split(Json::new(&new.to_string()), projected);
    subscriber_entries::write(commit, Space::OPEN5GS_REMAINDER, &supi, Some(&remainder))?;
    Ok(notes)
}

struct Edit<'e, 'c, 't> {
    node: &'static Node,
    commit: &'e mut Commit<'c, 't>,
    supi: &'e str,
    old: &'e Value,
    new: &'e Value,
    notes: Notes,
}

impl Edit<'_, '_, '_> {
    fn has_changed(&self, member: &str) -> bool {
        self.old[member] != self.new[member]
    }

    /// Returns whether the stored SQN was higher than the document's, and stayed.
    fn security(&mut self) -> Result<bool> {
        if !self.has_changed("security") {
            return Ok(false);
        }
        let address = Address::new(Kind::AuthenticationSubscription, &[self.supi]);
        let stored = Document::get(self.commit.data, self.commit.read(), &address)?;
        let stored = stored.map(Document::into_owned);
        let before = Reader::new(self.supi, &mut Notes::default()).authentication(self.old);
        let after = Reader::new(self.supi, &mut self.notes).authentication(self.new);
        let body = match (stored, before, after.map_err(invalid)?) {
            (Some(stored), Ok(Some(before)), Some(after)) => {
                merged(&stored, Some(&before), &after)?
            }
            (_, _, Some(after)) => after,
            (Some(stored), Ok(Some(_)), None) => {
                nudr::remove(self.commit, &Author::operator(self.node), &address, &stored)?;
                return Ok(false);
            }
            (_, _, None) => return Ok(false),
        };
        Ok(edit::put_authentication(
            self.node,
            self.commit,
            &address,
            &body,
            false,
        )?)
    }

    fn service(&mut self) -> Result<()> {
        if !["msisdn", "ambr", "slice"]
            .iter()
            .any(|name| self.has_changed(name))
        {
            return Ok(());
        }
        let with_slices = self.has_changed("slice");
        let read = |document, notes: &mut Notes| {
            let mut reader = Reader::new(self.supi, notes);
            let mut slices = Ok(Vec::new());
            if with_slices {
                slices = reader.slices(document);
            }
            (reader.msisdns(document), reader.ambr(document), slices)
        };
        let (old_msisdns, ambr, slices) = read(self.old, &mut Notes::default());
        let slices = slices.unwrap_or_default();
        let before = Service::of(&Profile { ambr, slices });
        let (msisdns, ambr, slices) = read(self.new, &mut self.notes);
        let slices = slices.map_err(invalid)?;
        let after = Service::of(&Profile { ambr, slices });

        let identities = |msisdns: &[String]| {
            let gpsis: Value = msisdns
                .iter()
                .map(|digits| format!("msisdn-{digits}"))
                .collect();
            Some(json!({"gpsiList": gpsis}).to_string())
        };
        let am_data = |service: &Service, msisdns| Some(service.am_data(msisdns));
        for (kind, before, after) in [
            (
                Kind::AmData,
                am_data(&before, &old_msisdns),
                am_data(&after, &msisdns),
            ),
            (
                Kind::IdentityData,
                identities(&old_msisdns),
                identities(&msisdns),
            ),
            (
                Kind::SmfSelectionData,
                before.smf_selection,
                after.smf_selection,
            ),
            (Kind::SmData, before.sm_data, after.sm_data),
            (Kind::AmPolicyData, Some("{}".into()), Some("{}".into())),
            (Kind::SmPolicyData, before.sm_policy, after.sm_policy),
        ] {
            self.change(kind, before.as_deref(), after.as_deref())?;
        }
        Ok(())
    }

    /// Changes each document of a kind, since one serving PLMN's own would hide the default's.
    fn change(&mut self, kind: Kind, before: Option<&str>, after: Option<&str>) -> Result<()> {
        let prefix = Address::new(kind, &[self.supi]).key();
        let stored = StoredDocument::under(self.commit.data, self.commit.read(), &prefix)?;
        let stored: Vec<_> = stored.into_iter().map(StoredDocument::into_owned).collect();
        if let Some(after) = after.filter(|_| stored.is_empty() && kind != Kind::IdentityData) {
            let address = service::address(kind, self.supi, DEFAULT_PLMN);
            let text = Draft::check_body(self.node, kind, after.as_bytes())?;
            edit::put(self.node, self.commit, &address, &text)?;
        }
        let author = Author::operator(self.node);
        for StoredDocument { address, document } in stored.iter().filter(|_| before != after) {
            let Some(after) = after else {
                nudr::remove(self.commit, &author, address, document)?;
                continue;
            };
            let text = merged(document, before, after)?;
            let text = Draft::check_body(self.node, kind, text.as_bytes())?;
            nudr::store(
                self.commit,
                &author,
                address,
                Some(document),
                &text,
                &document.note,
            )?;
        }
        Ok(())
    }
}

fn merged(stored: &Document<'_>, before: Option<&str>, after: &str) -> Result<String> {
    let before = edit::parse(before.unwrap_or("null"))?;
    Ok(merge(edit::parse(&stored.text)?, &before, &edit::parse(after)?).to_string())
}
