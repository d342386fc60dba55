//! The members of an Open5GS subscriber that follow from its Nudr documents, in the types that
//! Open5GS reads. It is the way back of the import's mapping.

use std::borrow::Cow;
use std::net::Ipv6Addr;

use nudra_storage::Read;
use smallvec::SmallVec;

use crate::base::data::{Data, DataError, Key, Space};
use crate::base::json::{Array, Json, Object};
use crate::functions::nudr::model::slice::{NO_SD, Snssai};
use crate::functions::nudr::model::{Address, DEFAULT_PLMN, Document, Kind, gpsis_of};

// An NF of Open5GS aborts on a document that has more.
const MSISDNS_MAX: usize = 2;
const SLICES_MAX: usize = 8;
const SESSIONS_MAX: usize = 4;

/// Open5GS numbers each of these from 0 or 1, in this order.
const UNITS: [&str; 5] = ["bps", "Kbps", "Mbps", "Gbps", "Tbps"];
const SESSION_TYPES: [&str; 5] = ["IPV4", "IPV6", "IPV4V6", "UNSTRUCTURED", "ETHERNET"];

/// The documents from which the members follow.
#[derive(Default)]
pub struct Sources<'a> {
    authentication: Option<Cow<'a, str>>,
    am_data: Option<Cow<'a, str>>,
    smf_selection: Option<Cow<'a, str>>,
    sm_data: Option<Cow<'a, str>>,
    identity: Option<Cow<'a, str>>,
}

impl<'a> Sources<'a> {
    /// Where a document of this kind goes, if it is one of them.
    pub fn slot(&mut self, kind: Kind) -> Option<&mut Option<Cow<'a, str>>> {
        match kind {
            Kind::AuthenticationSubscription => Some(&mut self.authentication),
            Kind::AmData => Some(&mut self.am_data),
            Kind::SmfSelectionData => Some(&mut self.smf_selection),
            Kind::SmData => Some(&mut self.sm_data),
            Kind::IdentityData => Some(&mut self.identity),
            _ => None,
        }
    }
}

/// `None` if nothing is provisioned. Of several serving PLMNs the default one counts, then the
/// home PLMN, then the first.
pub fn read(data: &Data, shard: &dyn Read, supi: &str) -> Result<Option<String>, DataError> {
    let imsi = supi.strip_prefix("imsi-").unwrap_or(supi);
    let keys = Address::new(Kind::AuthenticationSubscription, &[supi]);
    let mut sources = Sources {
        authentication: Document::get(data, shard, &keys)?.map(|document| document.text),
        ..Sources::default()
    };
    let mut exists = sources.authentication.is_some();
    let prefix = Key::of_ue(Space::PROVISIONED, supi);
    let is_preferred = |plmn: &[u8]| {
        let names = [Some(DEFAULT_PLMN), imsi.get(..5), imsi.get(..6)];
        (names.into_iter().flatten()).any(|name| *Key::default().text(name) == *plmn)
    };
    // The default PLMN's key comes after those that begin with a digit.
    for entry in shard.prefix(&prefix) {
        let (key, stored) = entry?;
        exists = true;
        let Some((&code, plmn)) = key[prefix.len()..].split_first() else {
            continue;
        };
        if let Some(slot) = Kind::from_code(code).and_then(|kind| sources.slot(kind))
            && (slot.is_none() || is_preferred(plmn))
        {
            *slot = Some(Document::decode(data, key, stored)?.text);
        }
    }
    Ok(exists.then(|| of(imsi, &sources)))
}

pub fn of(imsi: &str, sources: &Sources<'_>) -> String {
    fn json<'s>(text: &'s Option<Cow<'_, str>>) -> Json<'s> {
        text.as_deref().map_or(Json::NULL, Json::new)
    }
    let am_data = json(&sources.am_data);
    let mut subscriber = Object::with_capacity(1024);
    subscriber.string("imsi", imsi);
    if sources.am_data.is_some() || sources.identity.is_some() {
        subscriber.raw("msisdn", &msisdns(am_data, json(&sources.identity)));
    }
    if let Some(security) = security(json(&sources.authentication)) {
        subscriber.raw("security", &security);
    }
    if let Some(limits) = am_data.get("subscribedUeAmbr") {
        subscriber.raw("ambr", &ambr(limits));
    }
    let slices = slices(
        am_data,
        json(&sources.sm_data),
        json(&sources.smf_selection),
    );
    if !slices.is_empty() {
        subscriber.raw("slice", &slices.finish());
    }
    subscriber.finish()
}

/// These members of an object, in one pass over it. One that is absent is null.
fn pick<'a, const N: usize>(object: Json<'a>, names: [&str; N]) -> [Json<'a>; N] {
    let mut found = [Json::NULL; N];
    for (name, value) in object.members() {
        if let Some(at) = names.iter().position(|wanted| *wanted == name) {
            found[at] = value;
        }
    }
    found
}

fn add_number(object: &mut Object, name: &str, number: Option<u64>) {
    if let Some(number) = number {
        object.raw(name, itoa::Buffer::new().format(number));
    }
}

fn msisdns(am_data: Json<'_>, identity: Json<'_>) -> String {
    let mut gpsis = SmallVec::<[_; MSISDNS_MAX]>::new();
    for gpsi in gpsis_of(Kind::AmData, am_data).chain(gpsis_of(Kind::IdentityData, identity)) {
        if gpsis.len() < MSISDNS_MAX && gpsi.starts_with("msisdn-") && !gpsis.contains(&gpsi) {
            gpsis.push(gpsi);
        }
    }
    let mut msisdns = Array::new();
    for gpsi in gpsis {
        msisdns.string(&gpsi["msisdn-".len()..]);
    }
    msisdns.finish()
}

/// `None` unless the keys are MILENAGE's, and in the clear.
fn security(authentication: Json<'_>) -> Option<String> {
    let [k, opc, amf, counter] = pick(
        authentication,
        [
            "encPermanentKey",
            "encOpcKey",
            "authenticationManagementField",
            "sequenceNumber",
        ],
    );
    let mut security = Object::with_capacity(192);
    for (name, key) in [("k", k), ("opc", opc)] {
        let digits = key.as_str()?;
        if digits.len() != 32 || !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return None;
        }
        security.raw(name, key.text());
    }
    security.string("amf", amf.as_str().as_deref().unwrap_or("8000"));
    let sqn = counter.str_at("sqn");
    let sqn = sqn.and_then(|sqn| u64::from_str_radix(&sqn, 16).ok());
    let mut long = Object::new();
    long.string("$numberLong", itoa::Buffer::new().format(sqn.unwrap_or(0)));
    security.raw("sqn", &long.finish());
    Some(security.finish())
}

fn slices(am_data: Json<'_>, sm_data: Json<'_>, smf_selection: Json<'_>) -> Array {
    let [defaults, others] = pick(
        am_data.get("nssai").unwrap_or(Json::NULL),
        ["defaultSingleNssais", "singleNssais"],
    );
    let infos = smf_selection.get("subscribedSnssaiInfos");
    let with_sessions = sm_data.get("individualSmSubsData").unwrap_or(sm_data);
    let with_sessions = with_sessions
        .items()
        .map(|slice| pick(slice, ["singleNssai", "dnnConfigurations"]));
    let subscribed = defaults.items().chain(others.items());
    let mut seen = SmallVec::<[Snssai; SLICES_MAX]>::new();
    let mut slices = Array::with_capacity(512);
    for [snssai, dnns] in with_sessions.chain(subscribed.map(|snssai| [snssai, Json::NULL])) {
        let is_new = seen.len() < SLICES_MAX && !seen.iter().any(|known| known.is(snssai));
        let Some(own) = Snssai::of(snssai).filter(|_| is_new) else {
            continue;
        };
        let [sst, sd] = pick(snssai, ["sst", "sd"]);
        let sd = sd.as_str().filter(|sd| !sd.eq_ignore_ascii_case(NO_SD));
        let mut slice = Object::with_capacity(512);
        add_number(&mut slice, "sst", sst.as_u64());
        if let Some(sd) = &sd {
            slice.string("sd", sd);
        }
        let is_default = defaults.items().any(|default| own.is(default));
        slice.raw(
            "default_indicator",
            if is_default { "true" } else { "false" },
        );
        let is_own = |key: &str| match (key.split_once('-'), &sd) {
            (Some((its_sst, its_sd)), Some(sd)) => {
                its_sst == sst.text() && its_sd.eq_ignore_ascii_case(sd)
            }
            (_, sd) => sd.is_none() && key == sst.text(),
        };
        let info = infos.and_then(|infos| infos.members().find(|(key, _)| is_own(key)));
        let dnn_infos = info.and_then(|(_, info)| info.get("dnnInfos"));
        slice.raw("session", &sessions(dnns, dnn_infos.unwrap_or(Json::NULL)));
        slices.raw(&slice.finish());
        seen.push(own);
    }
    slices
}

/// Open5GS takes the first session for the default one.
fn sessions(dnns: Json<'_>, infos: Json<'_>) -> String {
    let with_info = |(name, configuration): (Cow<'_, str>, _)| {
        let mut infos = infos
            .items()
            .map(|info| pick(info, ["dnn", "defaultDnnIndicator", "lboRoamingAllowed"]));
        let info = infos.find(|[dnn, ..]| {
            dnn.as_str()
                .is_some_and(|dnn| dnn.eq_ignore_ascii_case(&name))
        });
        let [_, is_default, allows_lbo] = info.unwrap_or([Json::NULL; 3]);
        let session = session(&name, configuration, allows_lbo.text() == "true");
        (is_default.text() != "true", session)
    };
    let mut all: SmallVec<[_; SESSIONS_MAX]> = dnns.members().map(with_info).collect();
    all.sort_by_key(|(is_other, _)| *is_other);
    let mut sessions = Array::with_capacity(512);
    for (_, session) in all.iter().take(SESSIONS_MAX) {
        sessions.raw(session);
    }
    sessions.finish()
}

fn session(name: &str, configuration: Json<'_>, allows_lbo: bool) -> String {
    let [types, quality, limits, addresses, routes, prefixes] = pick(
        configuration,
        [
            "pduSessionTypes",
            "5gQosProfile",
            "sessionAmbr",
            "staticIpAddress",
            "ipv4FrameRouteList",
            "ipv6FrameRouteList",
        ],
    );
    let mut session = Object::with_capacity(384);
    session.string("name", name);
    let kind = types.str_at("defaultSessionType").unwrap_or_default();
    let kind = SESSION_TYPES.iter().position(|known| *known == kind);
    add_number(
        &mut session,
        "type",
        Some(kind.map_or(3, |at| at as u64 + 1)),
    );
    if quality.is_object() {
        session.raw("qos", &qos(quality));
    }
    if limits.is_object() {
        session.raw("ambr", &ambr(limits));
    }
    if addresses.is_array() {
        session.raw("ue", &ue(addresses));
    }
    for (name, list, member) in [
        ("ipv4_framed_routes", routes, "ipv4Mask"),
        ("ipv6_framed_routes", prefixes, "ipv6Prefix"),
    ] {
        if list.is_array() {
            let routes = list.items().filter_map(|route| route.get(member));
            session.raw(name, &routes.collect::<Array>().finish());
        }
    }
    if allows_lbo {
        session.raw("lbo_roaming_allowed", "true");
    }
    session.finish()
}

fn qos(profile: Json<'_>) -> String {
    let [five_qi, arp] = pick(profile, ["5qi", "arp"]);
    let [level, capability, vulnerability] =
        pick(arp, ["priorityLevel", "preemptCap", "preemptVuln"]);
    let flag = |is_enabled| if is_enabled { "2" } else { "1" };
    let mut arp = Object::new();
    add_number(&mut arp, "priority_level", level.as_u64());
    arp.raw(
        "pre_emption_capability",
        flag(capability.text() == r#""MAY_PREEMPT""#),
    );
    arp.raw(
        "pre_emption_vulnerability",
        flag(vulnerability.text() == r#""PREEMPTABLE""#),
    );
    let mut qos = Object::new();
    add_number(&mut qos, "index", five_qi.as_u64());
    qos.raw("arp", &arp.finish());
    qos.finish()
}

/// Open5GS has no place for an IPv6 prefix.
fn ue(addresses: Json<'_>) -> String {
    let first = |member| addresses.items().find_map(|item| item.str_at(member));
    let mut ue = Object::new();
    if let Some(address) = first("ipv4Addr") {
        ue.string("ipv4", &address);
    }
    if let Some(address) = first("ipv6Addr").filter(|text| text.parse::<Ipv6Addr>().is_ok()) {
        ue.string("ipv6", &address);
    }
    ue.finish()
}

fn ambr(limits: Json<'_>) -> String {
    let directions = ["downlink", "uplink"];
    let mut ambr = Object::new();
    for (direction, text) in directions.into_iter().zip(pick(limits, directions)) {
        if let Some(bits) = text.as_str().and_then(|text| bits_per_second(&text)) {
            ambr.raw(direction, &Rate::of(bits).text());
        }
    }
    ambr.finish()
}

/// Reads a `BitRate` of TS 29.571 §5.5.2.
fn bits_per_second(text: &str) -> Option<u64> {
    let (number, unit) = text.split_once(' ')?;
    let unit = UNITS.iter().position(|known| *known == unit)?;
    Some((number.parse::<f64>().ok()? * 1000f64.powi(unit as i32)).round() as u64)
}

/// A bit rate as Open5GS has it: an int32, and the power of 1000 that it counts.
#[derive(Clone, Copy)]
pub struct Rate {
    value: u64,
    pub unit: u32,
}

impl Rate {
    const VALUE_MAX: u64 = i32::MAX as u64;

    /// In the largest unit that is exact, or else the smallest that fits.
    fn of(bits: u64) -> Self {
        let mut rate = Self {
            value: bits,
            unit: 0,
        };
        while (rate.unit as usize) < UNITS.len() - 1
            && (rate.value > Self::VALUE_MAX || rate.value > 0 && rate.value.is_multiple_of(1000))
        {
            rate.value /= 1000;
            rate.unit += 1;
        }
        rate
    }

    pub fn read(rate: Json<'_>) -> Option<Self> {
        let [value, unit] = pick(rate, ["value", "unit"]);
        Some(Self {
            value: value.as_u64()?,
            unit: unit.as_u64()?.try_into().ok()?,
        })
    }

    /// `None` unless it is exact in that smaller unit.
    pub fn in_unit(self, unit: u32) -> Option<Self> {
        let factor = 1000u64.checked_pow(self.unit.checked_sub(unit)?)?;
        let value = self.value.checked_mul(factor)?;
        (value <= Self::VALUE_MAX).then_some(Self { value, unit })
    }

    pub fn text(self) -> String {
        let mut rate = Object::with_capacity(32);
        add_number(&mut rate, "value", Some(self.value));
        add_number(&mut rate, "unit", Some(self.unit.into()));
        rate.finish()
    }
}
