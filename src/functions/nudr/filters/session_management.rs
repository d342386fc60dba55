//! The slice and DNN filters of subscription and policy `sm-data`.

use std::borrow::Cow;

use ahash::{AHashMap, AHashSet};
use smallvec::SmallVec;

use super::{Narrowed, Narrowing, filter_map_entries, is_all_of, narrowed_to};
use crate::base::contract::Query;
use crate::base::data::DataError;
use crate::base::json::{Array, Json, merge_patch};
use crate::base::message::Validators;
use crate::functions::nudr::model::slice::{self, Snssai};

const INDIVIDUAL: &str = "individualSmSubsData";
const SHARED: &str = "sharedSmSubsData";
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
            return Ok(match self.select_slices(document.items(), validators)? {
                Selected::All => Some(text),
                Selected::Part(slices) => Some(slices.into()),
                Selected::Nothing => None,
            });
        }
        let slices = self.with_shared_slices(document, validators)?;
        let each = slices.iter().map(|slice| Json::new(slice));
        let selected = match self.select_slices(each, validators)? {
            Selected::All => Array::from_iter(&slices).finish(),
            Selected::Part(slices) => slices,
            Selected::Nothing => return Ok(None),
        };
        if !self.keeps_shared_ids {
            return Ok(Some(selected.into()));
        }
        Ok(Some(
            match self.select_slices(document.items_at(INDIVIDUAL), validators)? {
                Selected::All => text,
                Selected::Part(individual) => document.with(INDIVIDUAL, &individual).into(),
                Selected::Nothing => document.without(INDIVIDUAL).into(),
            },
        ))
    }

    /// Individual data takes precedence over the shared data of the same slice, unless that
    /// has other treatment instructions.
    fn with_shared_slices(
        &self,
        document: Json<'_>,
        validators: &mut Validators,
    ) -> Result<Vec<String>, DataError> {
        let key_of = |slice: Json<'_>| slice.get("singleNssai").and_then(slice::key);
        let mut slices = Vec::<String>::new();
        let mut positions = AHashMap::new();
        let mut seen = AHashSet::new();
        for id in document
            .items_at("sharedSmSubsDataIds")
            .filter(|id| seen.insert(id.text()))
        {
            if let Some(shared) = self.shared(id, validators)?
                && let Some(slice) = shared.json().get(SHARED)
            {
                let key = key_of(slice);
                slices.push(slice.text().into());
                positions.insert(key, (slices.len() - 1, shared));
            }
        }
        for individual in document.items_at(INDIVIDUAL) {
            match positions.remove(&key_of(individual)) {
                Some((at, shared)) => {
                    let merged = merge_patch(Json::new(&slices[at]), individual);
                    slices[at] = follow_instructions(shared.json(), merged);
                }
                None => slices.push(individual.text().into()),
            }
        }
        Ok(slices)
    }

    /// TS 29.505 §5.2.5.3.1.
    fn select_slices<'a>(
        &self,
        slices: impl Iterator<Item = Json<'a>>,
        validators: &mut Validators,
    ) -> Result<Selected, DataError> {
        let snssai = self.query.get("single-nssai").and_then(Snssai::of);
        let dnn = self.query.text("dnn");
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
                Some(dnn) => self.with_only_dnn(slice, dnn, validators)?,
                None => Some(slice.text().into()),
            };
            is_all &= kept.as_ref().is_some_and(|kept| is_all_of(kept, slice));
            selected.extend(kept);
        }
        if selected.is_empty() {
            return Ok(Selected::Nothing);
        }
        if is_all {
            return Ok(Selected::All);
        }
        let mut array =
            Array::with_capacity(2 + selected.iter().map(|slice| slice.len() + 1).sum::<usize>());
        for slice in &selected {
            array.raw(slice);
        }
        Ok(Selected::Part(array.finish()))
    }

    /// A slice whose configuration of the DNN is shared keeps the ids that lead to it.
    fn with_only_dnn<'a>(
        &self,
        slice: Json<'a>,
        dnn: &str,
        validators: &mut Validators,
    ) -> Result<Narrowed<'a>, DataError> {
        const OWN: &str = "dnnConfigurations";
        let configurations = slice.get(OWN).unwrap_or(Json::NULL);
        for wanted in [dnn, WILDCARD_DNN] {
            let kept = filter_map_entries(configurations, |key, value| {
                key.eq_ignore_ascii_case(wanted)
                    .then(|| value.text().into())
            });
            if let Some(kept) = kept {
                return Ok(Some(narrowed_to(slice, configurations, &kept)));
            }
            if self.shares_dnn(slice, wanted, validators)? {
                return Ok(Some(slice.without(OWN).into()));
            }
        }
        Ok(None)
    }

    fn shares_dnn(
        &self,
        slice: Json<'_>,
        dnn: &str,
        validators: &mut Validators,
    ) -> Result<bool, DataError> {
        let ids = slice.get("sharedDnnConfigurationsId").into_iter();
        let ids = ids.chain(slice.items_at("additionalSharedDnnConfigurationsIds"));
        for id in ids {
            if let Some(shared) = self.shared(id, validators)?
                && let Some(configurations) = shared.json().get("sharedDnnConfigurations")
                && configurations
                    .members()
                    .any(|(key, _)| key.eq_ignore_ascii_case(dnn))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

enum Selected {
    /// There are slices, and each is kept whole.
    All,
    Part(String),
    Nothing,
}

/// Puts shared values back into a merged slice, as `treatmentInstructions` says (TS 29.503).
fn follow_instructions(shared: Json<'_>, mut slice: String) -> String {
    let instructions = shared.get("treatmentInstructions").unwrap_or(Json::NULL);
    for (pointer, instruction) in instructions.members() {
        let merged = Json::new(&slice);
        let below = pointer
            .strip_prefix('/')
            .and_then(|rest| rest.strip_prefix(SHARED));
        let own = below.and_then(|below| merged.pointer(below));
        let Some((own, common)) = own.zip(shared.pointer(&pointer)) else {
            continue;
        };
        let amounts = amount(common).zip(amount(own));
        let takes_common = match instruction.as_str().as_deref() {
            Some("OVERWRITE") => true,
            Some("MAX") => amounts.is_some_and(|(common, own)| common > own),
            Some("MIN") => amounts.is_some_and(|(common, own)| common < own),
            _ => false,
        };
        if takes_common {
            slice = merged.replacing(own, common.text());
        }
    }
    slice
}

/// A number, or a BitRate in bits a second.
fn amount(value: Json<'_>) -> Option<f64> {
    const UNITS: [&str; 5] = ["bps", "Kbps", "Mbps", "Gbps", "Tbps"];
    value.as_f64().or_else(|| {
        let text = value.as_str()?;
        let (number, unit) = text.split_once(' ')?;
        let power = UNITS.iter().position(|known| *known == unit)?;
        Some(number.parse::<f64>().ok()? * 1000f64.powi(power as i32))
    })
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
        let is_named = |key: &str, data: Json<'_>, wanted: &str| {
            let name = data.str_at("dnn").unwrap_or(key.into());
            name.eq_ignore_ascii_case(wanted)
        };
        let kept = filter_map_entries(dnns, |key, data| {
            // The wildcard stands for each DNN that the slice does not list.
            let serves = |asked: &str| {
                is_named(key, data, asked)
                    || is_named(key, data, WILDCARD_DNN)
                        && !dnns
                            .members()
                            .any(|(key, data)| is_named(&key, data, asked))
            };
            let is_session = |session: Json<'_>| {
                session
                    .get("snssai")
                    .and_then(Snssai::of)
                    .is_some_and(|asked| asked.is(stored))
                    && session.str_at("dnn").is_some_and(|asked| serves(&asked))
            };
            let is_kept = dnn.as_deref().is_none_or(serves)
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
