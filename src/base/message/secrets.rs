//! Takes permanent keys out of what goes to someone who may not read them.

use serde_json::Value;

/// Those of TS 29.505's AuthenticationSubscription, and those of free5GC's older form of it, where
/// `milenage` and `tuak` hold the operator's OP and TOP.
const KEY_ATTRIBUTES: [&str; 8] = [
    "encPermanentKey",
    "encOpcKey",
    "encTopcKey",
    "permanentKey",
    "opc",
    "topc",
    "milenage",
    "tuak",
];
/// Where a ChangeItem or a PatchItem has the value of the attribute that its `path` names.
const VALUE_ATTRIBUTES: [&str; 3] = ["origValue", "newValue", "value"];

/// A JSON body without keys, or `None` if it names none. A change of a key keeps its `op` and
/// `path`. A body that names one and cannot be read is withheld whole.
pub fn without_keys(body: &[u8]) -> Option<String> {
    let is_named = |name: &&str| memchr::memmem::find(body, name.as_bytes()).is_some();
    KEY_ATTRIBUTES.iter().any(is_named).then(|| {
        let mut value = serde_json::from_slice(body).unwrap_or_default();
        remove_keys(&mut value);
        value.to_string()
    })
}

fn remove_keys(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(remove_keys),
        Value::Object(members) => {
            let path = members.get("path").and_then(Value::as_str);
            let mut steps = path.unwrap_or_default().split('/');
            let is_about_key = steps.any(|step| KEY_ATTRIBUTES.contains(&step));
            members.retain(|name, _| {
                let is_changed_key = is_about_key && VALUE_ATTRIBUTES.contains(&name.as_str());
                !is_changed_key && !KEY_ATTRIBUTES.contains(&name.as_str())
            });
            members.values_mut().for_each(remove_keys);
        }
        _ => {}
    }
}

/// Masks every run of hex digits that is too long for an IMSI and is no ICCID, in a message that
/// quotes input.
pub fn hide_secrets(message: &str) -> String {
    const IMSI_DIGITS_MAX: usize = 15;
    const ICCID_DIGITS_MAX: usize = 22;
    let mut shown = String::with_capacity(message.len());
    for piece in message.split_inclusive(|c: char| !c.is_ascii_hexdigit()) {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_hexdigit());
        let run = &piece[..piece.len() - rest.len()];
        let is_iccid = run.starts_with("89")
            && run.len() <= ICCID_DIGITS_MAX
            && run.bytes().all(|digit| digit.is_ascii_digit());
        if run.len() > IMSI_DIGITS_MAX && !is_iccid {
            shown.push_str("<hidden>");
            shown.push_str(rest);
        } else {
            shown.push_str(piece);
        }
    }
    shown
}
