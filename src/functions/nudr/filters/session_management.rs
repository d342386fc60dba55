//! The slice and DNN filters of subscription and policy `sm-data`.

use std::borrow::Cow;

use ahash::{AHashMap, AHashSet};
use smallvec::SmallVec;

use super::{Narrowed, Narrowing, filter_map_entries, is_all_of, is_dnn, narrowed_to};
use crate::base::contract::Query;
use crate::base::data::DataError;
use crate::base::json::{Array, Json, merge_patch};
use crate::base::message::Validators;
use crate::functions::nudr::model::slice::{self, Snssai};

const INDIVIDUAL: &str = "individualSmSubsData";
const WILDCARD_DNN: &str = "*";

impl Narrowing<'_> {
    /// sm-data is an array of slices, or an object that also names shared ones
    /// (TS 29.503 `SmSubsData`).
    pub(super) fn sm_data<'t>(
        &self,
        text: Cow<'t, str>,
        validators: &mut Validators,
    ) -> Result<Narrowed<'t>, DataError> {
        let document = Json::new(&text);
        let is_filtered = self
            .query
            .get("single-nssai")
            .or(self.query.get("dnn"))
            .is_some();
        if !is_filtered && (document.is_array() || self.keeps_shared_ids) {
            return Ok(Some(text));
        }
        if document.is_array() {
            return Ok(match select_slices(self.query, document.items()) {
                Selected::All => Some(text),
                Selected::Part(slices) => Some(slices.into()),
                Selected::Nothing => None,
            });
        }
        let slices = self.with_shared_slices(document, validators)?;
        let selected = match select_slices(self.query, slices.iter().map(|slice| Json::new(slice)))
        {
            Selected::All => Array::from_iter(&slices).finish(),
            Selected::Part(slices) => slices,
            Selected::Nothing => return Ok(None),
        };
        if !self.keeps_shared_ids {
            return Ok(Some(selected.into()));
        }
        Ok(Some(
            match select_slices(self.query, document.items_at(INDIVIDUAL)) {
                Selected::All => text,
                Selected::Part(individual) => document.with(INDIVIDUAL, &individual).into(),
                Selected::Nothing => document.without(INDIVIDUAL).into(),
            },
        ))
    }

    /// Individual data takes precedence over the shared data of the same slice.
    fn with_shared_slices(
        &self,
        document: Json<'_>,
        validators: &mut Validators,
    ) -> Result<Vec<String>, DataError> {
        let key_of = |slice: Json<'_>| slice.get("singleNssai").and_then(slice::key);
        let mut slices = Vec::new();
        let mut positions = AHashMap::new();
        let mut seen = AHashSet::new();
        for id in document
            .items_at("sharedSmSubsDataIds")
            .filter(|id| seen.insert(id.text()))
        {
            if let Some(shared) = self.shared(id, "sharedSmSubsData", validators)? {
                positions.insert(key_of(Json::new(&shared)), slices.len());
                slices.push(shared);
            }
        }
        for individual in document.items_at(INDIVIDUAL) {
            match positions.remove(&key_of(individual)) {
                Some(at) => slices[at] = merge_patch(Json::new(&slices[at]), individual),
                None => slices.push(individual.text().into()),
            }
        }
        Ok(slices)
    }
}

enum Selected {
    /// There are slices, and each is kept whole.
    All,
    Part(String),
    Nothing,
}

/// TS 29.505 §5.2.5.3.1.
fn select_slices<'a>(query: &Query, slices: impl Iterator<Item = Json<'a>>) -> Selected {
    let snssai = query.get("single-nssai").and_then(Snssai::of);
    let dnn = query.text("dnn");
    let mut selected = SmallVec::<[_; 4]>::new();
    let mut is_all = true;
    for slice in slices {
        let is_selected = |snssai: &Snssai<'_>| {
            slice
                .get("singleNssai")
                .is_some_and(|stored| snssai.selects(stored))
        };
        let kept = match &dnn {
            _ if !snssai.as_ref().is_none_or(is_selected) => None,
            Some(dnn) => with_only_dnn(slice, dnn),
            None => Some(slice.text().into()),
        };
        is_all &= kept.as_ref().is_some_and(|kept| is_all_of(kept, slice));
        selected.extend(kept);
    }
    if selected.is_empty() {
        return Selected::Nothing;
    }
    if is_all {
        return Selected::All;
    }
    let mut array =
        Array::with_capacity(2 + selected.iter().map(|slice| slice.len() + 1).sum::<usize>());
    for slice in &selected {
        array.raw(slice);
    }
    Selected::Part(array.finish())
}

fn with_only_dnn<'a>(slice: Json<'a>, dnn: &str) -> Narrowed<'a> {
    let configurations = slice.get("dnnConfigurations")?;
    let only = |wanted: &str| {
        filter_map_entries(configurations, |key, value| {
            key.eq_ignore_ascii_case(wanted)
                .then(|| value.text().into())
        })
    };
    let kept = only(dnn).or_else(|| only(WILDCARD_DNN))?;
    Some(narrowed_to(slice, configurations, &kept))
}

/// TS 29.519 §5.2.5. Slices are compared by their `snssai`, since cores spell the map's keys
/// each in their own way.
pub(super) fn sm_policy_data<'t>(query: &Query, text: Cow<'t, str>) -> Narrowed<'t> {
    let snssai = query.get("snssai").and_then(Snssai::of);
    let dnn = query.text("dnn");
    let sessions = query.get("multi-pdu-sess-info");
    if snssai.is_none() && dnn.is_none() && sessions.is_none() {
        return Some(text);
    }
    let document = Json::new(&text);
    let slices = document.get("smPolicySnssaiData")?;
    let kept = filter_map_entries(slices, |_, slice| {
        let stored = slice.get("snssai")?;
        if !snssai.as_ref().is_none_or(|snssai| snssai.is(stored)) {
            return None;
        }
        if dnn.is_none() && sessions.is_none() {
            return Some(slice.text().into());
        }
        let dnns = slice.get("smPolicyDnnData")?;
        let kept = filter_map_entries(dnns, |key, data| {
            let name = data.str_at("dnn").unwrap_or(key.into());
            let is_session = |session: Json<'_>| {
                session
                    .get("snssai")
                    .and_then(Snssai::of)
                    .is_some_and(|asked| asked.is(stored))
                    && session.get("dnn").is_some_and(|asked| is_dnn(asked, &name))
            };
            let is_kept = dnn
                .as_ref()
                .is_none_or(|dnn| dnn.eq_ignore_ascii_case(&name))
                && sessions.is_none_or(|sessions| sessions.items().any(is_session));
            is_kept.then(|| data.text().into())
        })?;
        Some(narrowed_to(slice, dnns, &kept))
    })?;
    if is_all_of(&kept, slices) {
        return Some(text);
    }
    Some(document.replacing(slices, &kept).into())
}
