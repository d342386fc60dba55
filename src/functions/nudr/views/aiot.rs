//! Several Ambient IoT device profiles at once (TS 29.506).

use super::collections::{Shape, answer_search};
use crate::base::contract::{Cause, Method};
use crate::base::data::Reader;
use crate::base::json::{Array, Json, pointer, quote};
use crate::base::message::Problem;
use crate::base::node::{Call, Work};
use crate::functions::nudr::model::{Address, Kind, Search, Variables};
use crate::functions::nudr::patch::{Discarded, Patch};
use crate::functions::nudr::write::{Context, apply_patch};

const KIND: Kind = Kind::AiotDeviceProfile;

pub fn profiles<'s>(
    call: &Call<'_>,
    _: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    if call.method == Method::Get {
        let ids = call.query.texts("requester-aiot-devices-id");
        let search = Search {
            ids: Some(ids.into_iter().map(String::from).collect()),
            ..Search::of(KIND)
        };
        return answer_search(
            call,
            reader,
            search,
            Shape::NonEmptyListIn("aiotDevProfileDataList"),
        );
    }
    let Patch::Operations(operations) = Patch::read(call.node, call.request, call.body, KIND)?
    else {
        return Err(call
            .request
            .unsupported_media_type(&[crate::base::message::JSON_PATCH]));
    };
    let operations = Json::new(&operations);
    let operations_max = call.node.settings.limits.max_patch_operations;
    if operations.items().count() > operations_max {
        let detail = format!("the patch has more than {operations_max} operations");
        return Err(Problem::new(Cause::MaxJsonSizeExceeded, detail));
    }
    let patches = by_device(operations)?;
    let context = Context::of_call(call);
    Ok(Work::write(
        Address::new(KIND, &[]).shard(reader.data),
        move |commit| {
            let mut report = Vec::new();
            for device in &patches {
                let mut discarded = Vec::new();
                apply_patch(
                    commit,
                    &context,
                    &device.address,
                    &device.patch,
                    &mut discarded,
                )?;
                report.extend(discarded.iter().map(|operation| device.in_bulk(operation)));
            }
            Ok(context.patched(&report))
        },
    ))
}

/// One device's part of a bulk patch.
struct DevicePatch {
    address: Address<'static>,
    patch: Patch,
    /// Where its operations stand in the bulk patch.
    indexes: Vec<usize>,
}

impl DevicePatch {
    fn in_bulk(&self, operation: &Discarded) -> Discarded {
        let mut path = String::new();
        pointer::push(&mut path, self.address.id());
        Discarded {
            index: self.indexes[operation.index],
            pointer: path + &operation.pointer,
        }
    }
}

/// Each path of a bulk patch starts with a device's id.
fn by_device(operations: Json<'_>) -> Result<Vec<DevicePatch>, Problem> {
    let mut devices = Vec::<(String, Array, Vec<usize>)>::new();
    for (index, operation) in operations.items().enumerate() {
        let invalid = |member, reason| {
            Problem::invalid(
                Cause::MandatoryIeIncorrect,
                &format!("/{index}/{member}"),
                reason,
            )
        };
        let path = operation.str_at("path").unwrap_or_default();
        let (device, path) =
            split_device(&path).ok_or_else(|| invalid("path", "must start with a device's id"))?;
        let mut operation = operation.with("path", &quote(path));
        if let Some(from) = Json::new(&operation)
            .str_at("from")
            .filter(|from| !from.is_empty())
        {
            let from = split_device(&from).filter(|(source, _)| *source == device);
            let (_, from) = from.ok_or_else(|| invalid("from", "must name the same device"))?;
            operation = Json::new(&operation).with("from", &quote(from));
        }
        let known = devices.iter().position(|(id, ..)| *id == device);
        let position = known.unwrap_or_else(|| {
            devices.push((device, Array::new(), Vec::new()));
            devices.len() - 1
        });
        devices[position].1.raw(&operation);
        devices[position].2.push(index);
    }
    let patch = |(id, operations, indexes): (String, Array, _)| DevicePatch {
        address: Address::new(KIND, &[&id]).into_owned(),
        patch: Patch::Operations(operations.finish()),
        indexes,
    };
    Ok(devices.into_iter().map(patch).collect())
}

fn split_device(pointer: &str) -> Option<(String, &str)> {
    let tokens = pointer
        .strip_prefix('/')
        .filter(|tokens| !tokens.is_empty())?;
    let (device, rest) = tokens.split_at(tokens.find('/').unwrap_or(tokens.len()));
    Some((pointer::unescape(device).into(), rest))
}
