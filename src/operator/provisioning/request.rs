//! The body of a request that adds or changes subscribers.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::edit::Edit;
use super::identity;
use super::own::{DnnChange, Setting, StaticIp};
use super::profile::Ambr;
use crate::base::contract::Cause;
use crate::base::message::{Problem, hide_secrets};

/// The members that null removes. Any other that is null counts as not given.
pub const REMOVABLE: [&str; 5] = ["iccid", "ambr", "dnns", "staticIps", "framedRoutes"];
/// What an answer only reports. It may have changed since it was read, so it is not compared.
const REPORTED: [&str; 8] = [
    "ambrIsOwn",
    "replacedBy",
    "registration",
    "pei",
    "sessions",
    "lastAuthentication",
    "sqnsKept",
    "notes",
];

#[derive(Default)]
pub struct Request {
    pub profile: Option<String>,
    pub edit: Edit,
    /// Members that a read gives, and that a write cannot set.
    pub read_only: Map<String, Value>,
}

pub fn members(body: &[u8]) -> Result<Map<String, Value>, Problem> {
    let malformed = |cause: String| Problem::new(Cause::InvalidMsgFormat, cause);
    match serde_json::from_slice(body) {
        Ok(Value::Object(members)) => Ok(members),
        Ok(_) => Err(malformed("the body must be a JSON object".into())),
        Err(error) => Err(malformed(format!("the body is not JSON: {error}"))),
    }
}

/// The member that names a subscriber, as it was written.
pub fn supi_in<'m>(
    members: &'m Map<String, Value>,
    name: &str,
) -> Result<Option<&'m str>, Problem> {
    let checked = |value| text(value).and_then(|text| identity::supi(text).map(|_| text));
    let given = members.get(name).filter(|value| !value.is_null());
    given
        .map(checked)
        .transpose()
        .map_err(|cause| refusal(name, &cause))
}

fn refusal(member: &str, cause: &str) -> Problem {
    Problem::invalid(
        Cause::OptionalIeIncorrect,
        &format!("/{member}"),
        &hide_secrets(cause),
    )
}

fn text(value: &Value) -> Result<&str, String> {
    value.as_str().ok_or_else(|| "must be a string".into())
}

fn typed<T: DeserializeOwned>(value: &Value) -> Result<T, String> {
    T::deserialize(value).map_err(|error| error.to_string())
}

fn setting<T>(
    value: &Value,
    read: impl Fn(&Value) -> Result<T, String>,
) -> Result<Setting<T>, String> {
    match value {
        Value::Null => Ok(Setting::Remove),
        _ => read(value).map(Setting::Set),
    }
}

impl Request {
    /// A member that is as in `stored`, the subscriber's summary, counts as not given. With
    /// `replaces`, a map by DNN takes the place of the stored one; otherwise it is a merge patch.
    pub fn parse(
        members: &Map<String, Value>,
        stored: &Value,
        replaces: bool,
    ) -> Result<Self, Problem> {
        let mut request = Self::default();
        for (name, value) in members {
            let is_given = !value.is_null() || REMOVABLE.contains(&&**name);
            if is_given && stored.get(name) != Some(value) && !REPORTED.contains(&&**name) {
                request
                    .set(name, value, replaces)
                    .map_err(|cause| refusal(name, &cause))?;
            }
        }
        Ok(request)
    }

    fn set(&mut self, name: &str, value: &Value, replaces: bool) -> Result<(), String> {
        let edit = &mut self.edit;
        match name {
            "supi" => {}
            "profile" => self.profile = Some(text(value)?.to_owned()),
            "k" => edit.k = Some(text(value)?.parse()?),
            "opc" => edit.opc = Some(text(value)?.parse()?),
            "op" => edit.op = Some(text(value)?.parse()?),
            "amf" => edit.amf = Some(text(value)?.parse()?),
            "sqn" => edit.sqn = Some(text(value)?.parse()?),
            "msisdns" => {
                let msisdns = value.as_array().ok_or("must be an array")?.iter();
                let msisdns = msisdns.map(|msisdn| identity::msisdn(text(msisdn)?));
                edit.msisdns = Some(msisdns.collect::<Result<_, _>>()?);
            }
            "suspended" => edit.suspended = Some(value.as_bool().ok_or("must be true or false")?),
            "iccid" => edit.own.iccid = setting(value, |iccid| identity::iccid(text(iccid)?))?,
            "ambr" => {
                edit.own.ambr = setting(value, |ambr| {
                    typed(ambr).and_then(|Ambr { uplink, downlink }| Ambr::new(&uplink, &downlink))
                })?;
            }
            "dnns" | "staticIps" | "framedRoutes" => self.set_by_dnn(name, value, replaces)?,
            "authenticationMethod" | "slices" => {
                self.read_only.insert(name.into(), value.clone());
            }
            _ => {
                return Err(
                    "is not one of supi, k, opc, op, amf, sqn, msisdns, iccid, profile, \
                    suspended, ambr, dnns, staticIps and framedRoutes"
                        .into(),
                );
            }
        }
        Ok(())
    }

    fn set_by_dnn(&mut self, member: &str, map: &Value, replaces: bool) -> Result<(), String> {
        let own = &mut self.edit.own;
        let removes_others = match member {
            "dnns" => &mut own.removed.services,
            "staticIps" => &mut own.removed.static_ips,
            _ => &mut own.removed.framed_routes,
        };
        *removes_others = replaces || map.is_null();
        if map.is_null() {
            return Ok(());
        }
        for (name, value) in map
            .as_object()
            .ok_or("must be an object whose keys are DNNs")?
        {
            let mut change = DnnChange {
                name: Some(name.clone()),
                ..DnnChange::default()
            };
            match member {
                "dnns" => change.service = setting(value, typed)?,
                "staticIps" => set_static_ips(&mut change, value, replaces)?,
                _ => change.framed_routes = Some(typed::<Option<_>>(value)?.unwrap_or_default()),
            }
            own.dnns.push(change);
        }
        Ok(())
    }
}

fn set_static_ips(change: &mut DnnChange, value: &Value, replaces: bool) -> Result<(), String> {
    const FORM: &str = "needs, for each DNN, an object with the members ipv4 and ipv6";
    let ips = change.static_ips.insert(Vec::new());
    if value.is_null() {
        return Ok(());
    }
    let versions = value.as_object().ok_or(FORM)?;
    for (version, ip) in versions {
        match (&**version, typed::<Option<StaticIp>>(ip)?) {
            ("ipv4" | "ipv6", None) => {}
            ("ipv4", Some(ip)) if ip.is_ipv4() => ips.push(ip),
            ("ipv6", Some(ip)) if !ip.is_ipv4() => ips.push(ip),
            ("ipv4" | "ipv6", Some(_)) => {
                return Err(format!("{version} has an address of the other version"));
            }
            _ => return Err(FORM.into()),
        }
    }
    change.keeps_ipv4 = !replaces && !versions.contains_key("ipv4");
    change.keeps_ipv6 = !replaces && !versions.contains_key("ipv6");
    Ok(())
}
