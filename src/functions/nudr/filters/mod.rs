//! Query parameters that narrow one document. They work on the stored text, without a tree.

mod recent;
mod session_management;

use std::borrow::Cow;

use smallvec::SmallVec;

use super::features;
use super::model::slice::{Snssai, plmn_key};
use super::model::{Address, Document, Kind, terms_of};
use super::views::collections::criteria_of;
use crate::base::contract::Query;
use crate::base::data::{DataError, Reader};
use crate::base::json::{Json, Object};
use crate::base::message::{Origin, Validators};
use crate::base::node::Call;

/// `None` when nothing is left.
type Narrowed<'t> = Option<Cow<'t, str>>;

pub struct Narrowing<'n> {
    query: &'n Query,
    reader: &'n Reader<'n>,
    /// Whether sm-data may refer to shared data, rather than have it put in.
    keeps_shared_ids: bool,
}

impl<'n> Narrowing<'n> {
    pub fn of(call: &'n Call<'_>, reader: &'n Reader<'n>) -> Self {
        let keeps_shared_ids = call.origin() == Origin::Admin
            || features::query_has(&call.query, features::SHARED_SM_DATA);
        Self::new(&call.query, reader, keeps_shared_ids)
    }

    pub fn new(query: &'n Query, reader: &'n Reader<'n>, keeps_shared_ids: bool) -> Self {
        Self {
            query,
            reader,
            keeps_shared_ids,
        }
    }

    /// Shared data that is put in is added to `validators`.
    pub fn apply<'t>(
        &self,
        address: &Address<'_>,
        text: Cow<'t, str>,
        validators: &mut Validators,
    ) -> Result<Narrowed<'t>, DataError> {
        let query = self.query;
        if let kind @ (Kind::SmData | Kind::SmPolicyData) = address.kind {
            return self.remembering(kind, text, validators, |text, validators| match kind {
                Kind::SmData => self.sm_data(text, validators),
                _ => Ok(session_management::sm_policy_data(query, text)),
            });
        }
        if query.is_empty() {
            return Ok(Some(text));
        }
        let document = Json::new(&text);
        let matches = match address.kind {
            Kind::AmData => return Ok(Some(adjacent_plmns(query, text))),
            Kind::UserConsentData => {
                let purpose = query.text("uc-purpose").or_else(|| query.text("ucPurpose"));
                return Ok(Some(keep_keys(
                    text,
                    "userConsentPerPurposeList",
                    purpose.as_slice(),
                )));
            }
            Kind::VnGroupPpProfile => return Ok(Some(groups(query, text, "allowedMtcProviders"))),
            Kind::MbsGroupPpProfile => return Ok(Some(groups(query, text, "allowedMbsInfos"))),
            Kind::AfAuthorizationData => {
                let narrowed = keep_keys(text, "afAuthData", query.text("af-id").as_slice());
                return Ok(
                    Some(narrowed).filter(|text| Json::new(text).get("afAuthData").is_some())
                );
            }
            Kind::NiddAuthorizationData | Kind::ServiceAuthorizationData => {
                is_authorized(query, document)
            }
            Kind::SessionExposure => is_session(query, document),
            Kind::Non3gppDevice => {
                criteria_of(query).are_met_by(&terms_of(address, document).into_iter().collect())
            }
            _ => true,
        };
        Ok(matches.then_some(text))
    }

    /// The shared data with this id.
    pub fn shared(
        &self,
        id: Json<'_>,
        validators: &mut Validators,
    ) -> Result<Option<Document<'n>>, DataError> {
        let reader = self.reader;
        let id = id.as_str().unwrap_or_default();
        let key = Address::new(Kind::SharedData, &[&id]).key();
        let stored = match reader.assumed.and_then(|assumed| assumed.get(&key)) {
            Some(assumed) => assumed.as_deref(),
            None => reader.shard_of(&id)?.get(&key)?,
        };
        let shared = stored.map(|stored| Document::decode(reader.data, &key, stored));
        let shared = shared.transpose()?;
        // Its absence counts too, since its removal moves no date.
        validators.cover(
            shared
                .as_ref()
                .map(|found| found.version)
                .unwrap_or_default(),
        );
        Ok(shared)
    }
}

/// A map of only the entries that `keep` returns a value for; `None` if that leaves it empty.
fn filter_map_entries<'a>(
    map: Json<'a>,
    mut keep: impl FnMut(&str, Json<'a>) -> Narrowed<'a>,
) -> Narrowed<'a> {
    let mut entries = SmallVec::<[_; 4]>::new();
    let mut is_whole = true;
    for (key, value) in map.members() {
        let kept = keep(&key, value);
        is_whole &= kept.as_ref().is_some_and(|kept| is_all_of(kept, value));
        entries.extend(kept.map(|kept| (key, kept)));
    }
    if is_whole || entries.is_empty() {
        return (!entries.is_empty()).then(|| map.text().into());
    }
    let mut kept = Object::with_capacity(map.text().len());
    for (key, value) in &entries {
        kept.raw(key, value);
    }
    Some(kept.finish().into())
}

/// A filter that leaves nothing out returns the very text that it was given.
fn is_all_of(kept: &str, value: Json<'_>) -> bool {
    std::ptr::eq(kept, value.text())
}

/// `whole` with only what is `kept` of its `part`.
fn narrowed_to<'a>(whole: Json<'a>, part: Json<'a>, kept: &str) -> Cow<'a, str> {
    match is_all_of(kept, part) {
        true => whole.text().into(),
        false => whole.replacing(part, kept).into(),
    }
}

/// Narrows the map `member` to `keys`, if there are any. An emptied map is left out.
fn keep_keys<'t>(text: Cow<'t, str>, member: &str, keys: &[impl AsRef<str>]) -> Cow<'t, str> {
    let document = Json::new(&text);
    let Some(map) = (!keys.is_empty()).then(|| document.get(member)).flatten() else {
        return text;
    };
    let is_kept = |key: &str| keys.iter().any(|kept| kept.as_ref() == key);
    match filter_map_entries(map, |key, value| is_kept(key).then(|| value.text().into())) {
        Some(kept) => document.replacing(map, &kept).into(),
        None => document.without(member).into(),
    }
}

fn adjacent_plmns<'t>(query: &Query, text: Cow<'t, str>) -> Cow<'t, str> {
    let plmns = query
        .get("adjacent-plmns")
        .into_iter()
        .flat_map(Json::items);
    let keys: Vec<_> = plmns
        .filter_map(plmn_key)
        .flat_map(|key| [key.replace('-', ""), key])
        .collect();
    let text = keep_keys(text, "adjacentPlmnRestrictions", &keys);
    keep_keys(text, "adjacentPlmnMdtUserConsents", &keys)
}

/// The entry `ALL` holds for every group. A profile without the map allows every AF
/// (TS 29.505 §5.4.2.32), so a map that lists none of the groups stays whole.
fn groups<'t>(query: &Query, text: Cow<'t, str>, member: &str) -> Cow<'t, str> {
    let mut keys = query.texts("ext-group-ids");
    if !keys.is_empty() {
        keys.push("ALL".into());
    }
    let narrowed = keep_keys(text.clone(), member, &keys);
    match Json::new(&narrowed).get(member) {
        Some(_) => narrowed,
        None => text,
    }
}

fn is_dnn(stored: Json<'_>, dnn: &str) -> bool {
    stored
        .as_str()
        .is_some_and(|stored| stored.eq_ignore_ascii_case(dnn))
}

/// A list that the document does not have excludes nothing.
fn is_authorized(query: &Query, document: Json<'_>) -> bool {
    let allows = |list, is_allowed: &dyn Fn(Json<'_>) -> bool| {
        document
            .get(list)
            .is_none_or(|list| list.items().any(is_allowed))
    };
    let agrees = |provider: Json<'_>, member, parameter| {
        let both = provider.str_at(member).zip(query.text(parameter));
        both.is_none_or(|(stored, asked)| stored == asked)
    };
    let slice = query.get("single-nssai").and_then(Snssai::of);
    slice.is_none_or(|slice| allows("allowedSnssaiList", &|allowed| slice.selects(allowed)))
        && query.text("dnn").is_none_or(|dnn| {
            allows("allowedDnnList", &|allowed| {
                is_dnn(allowed, &dnn) || is_dnn(allowed, "*")
            })
        })
        && allows("allowedMtcProviders", &|provider| {
            agrees(
                provider,
                "mtcProviderInformation",
                "mtc-provider-information",
            ) && agrees(provider, "afId", "af-id")
        })
}

/// TS 29.519 §7.2.4.
fn is_session(query: &Query, session: Json<'_>) -> bool {
    let same_prefix = |stored: Json<'_>, asked: &str| {
        let parse = |text: &str| text.parse::<ipnet::Ipv6Net>().ok();
        stored.as_str().is_some_and(|stored| {
            stored == asked || parse(&stored).is_some_and(|stored| Some(stored) == parse(asked))
        })
    };
    query
        .text("ipv4-addr")
        .is_none_or(|asked| session.str_at("ipv4Addr") == Some(asked))
        && query.text("dnn").is_none_or(|dnn| {
            session
                .get("dnn")
                .is_some_and(|stored| is_dnn(stored, &dnn))
        })
        && query.text("ipv6-prefix").is_none_or(|asked| {
            session
                .items_at("ipv6Prefix")
                .any(|stored| same_prefix(stored, &asked))
        })
}
