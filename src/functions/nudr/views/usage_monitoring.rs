//! Policy `sm-data/{usageMonId}`, which is an entry of sm-data's `umData`: there is one copy,
//! and a write by either path notifies both (TS 29.519 §5.2.6).

use crate::base::contract::Method;
use crate::base::data::Reader;
use crate::base::json::Json;
use crate::base::message::{Answer, JSON, Problem};
use crate::base::node::{Call, Work};
use crate::functions::nudr::model::{Address, Document, Kind, Variables};
use crate::functions::nudr::patch::check_size;
use crate::functions::nudr::read::missing;
use crate::functions::nudr::write::Context;
use crate::functions::nudr::{change, features};

const ENTRIES: &str = "umData";

pub fn entry<'a>(sm_data: Json<'a>, id: &str) -> Option<Json<'a>> {
    sm_data.get(ENTRIES)?.get(id)
}

pub fn serve<'s>(
    call: &Call<'_>,
    variables: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let address = Address::new(Kind::SmPolicyData, &[&variables[0]]).into_owned();
    let id = variables[1].to_string();
    let new = match (call.method, call.route.resource.document) {
        (Method::Get, _) => return Ok(get(call, &address, &id, reader)?.into()),
        (Method::Put, Some(schema)) => {
            call.request.media_type(&[JSON])?;
            Some(schema.check(call.body, call.node.settings.limits.max_json_depth - 2)?)
        }
        _ => None,
    };
    let context = Context::of(call.node, call.request);
    Ok(Work::write(address.shard(reader.data), move |commit| {
        let sm_data = change::current(commit, &address)?;
        let exists = sm_data
            .as_ref()
            .is_some_and(|document| entry(document.json(), &id).is_some());
        let sm_data = sm_data.filter(|_| exists || new.is_some());
        let sm_data = sm_data.ok_or_else(|| missing(commit.read(), &address))?;
        context.check_preconditions(commit, &address, exists.then_some(&sm_data))?;
        let text = with_entry(sm_data.json(), &id, new.as_deref());
        check_size(context.author.node, &text)?;
        let version = change::store(
            commit,
            &context.author,
            &address,
            Some(&sm_data),
            &text,
            &sm_data.note,
        )?;
        let Some(new) = &new else {
            return Ok(Answer::empty(204));
        };
        let body = features::answer_offer(Kind::SmPolicyData, Json::new(new));
        Ok(context
            .created(None, body.unwrap_or_else(|| new.clone()))
            .with_validators(version))
    }))
}

fn with_entry(sm_data: Json<'_>, id: &str, new: Option<&str>) -> String {
    let entries = sm_data
        .get(ENTRIES)
        .filter(|entries| entries.is_object())
        .unwrap_or(Json::new("{}"));
    let entries = new.map_or_else(|| entries.without(id), |new| entries.with(id, new));
    match &*entries {
        "{}" => sm_data.without(ENTRIES),
        entries => sm_data.with(ENTRIES, entries),
    }
}

fn get(
    call: &Call<'_>,
    address: &Address<'_>,
    id: &str,
    reader: &Reader<'_>,
) -> Result<Answer<'static>, Problem> {
    let shard = reader.shard_of(address.owner())?;
    let not_found = || missing(shard, address);
    let sm_data = Document::get(reader.data, shard, address)?.ok_or_else(not_found)?;
    let Some(entry) = entry(sm_data.json(), id) else {
        // A limit that has seen no usage yet.
        let limit = sm_data
            .json()
            .get("umDataLimits")
            .and_then(|limits| limits.get(id));
        return limit.map(|_| Answer::empty(204)).ok_or_else(not_found);
    };
    let features = features::of_query(&call.query);
    let text = features.and_then(|features| features::report(address.kind, entry, features));
    let text = text.unwrap_or_else(|| entry.text().into());
    Ok(Answer::json(200, text).with_validators(sm_data.version))
}
