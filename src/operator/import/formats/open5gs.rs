//! Maps a document of Open5GS's `subscribers` collection to what its UDR would serve.
//!
//! Open5GS passes over most of what it cannot read, so the subscriber still attaches. The same is
//! done here, with a note. Keys are never guessed.

use std::fmt::Display;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use serde_json::{Map, Value, json};

use super::mongo::{self, Member};
use super::{Mark, Place, Report, Sink};
use crate::base::json::Json;
use crate::functions::nudr::model::{Address, DEFAULT_PLMN, Kind};
use crate::operator::open5gs::projection::{self, Sources};
use crate::operator::open5gs::{DOCUMENT_BYTES_MAX, extended, remainder};
use crate::operator::provisioning::credentials::{Secret, Sqn, authentication_subscription};
use crate::operator::provisioning::identity;
use crate::operator::provisioning::notes::Notes;
use crate::operator::provisioning::profile::{
    Addresses, Ambr, Arp, Dnn, PreemptCap, PreemptVuln, Profile, SessionType, Slice,
};
use crate::operator::provisioning::service::Service;

/// TS 23.003 §28.4.2.
const NO_SD: u32 = 0xFF_FFFF;

pub fn add(place: Place, object: Map<String, Value>, sink: &mut impl Sink) -> io::Result<()> {
    // Such a member shows a card in another format, which must not pass for a visitor.
    let has_loose_key = object.keys().any(|name| remainder::is_key_name(name));
    let written = Value::Object(object);
    let document = plain(written.clone());
    // Open5GS keeps the IMSI as text, so it has lost no zeros and may have any length.
    let supi = match Member::root(&document).get("imsi").text(identity::supi) {
        Ok(supi) => supi,
        Err(cause) => {
            sink.report().fault(place, None, &cause);
            return Ok(());
        }
    };
    let documents = match Reader::new(&supi, &mut sink.report().mends).documents(&document) {
        Ok(Some(documents)) => documents,
        // Open5GS adds such a document for a UE that it has only seen.
        Ok(None) if !has_loose_key => {
            sink.report()
                .mend("an IMSI without `security` is left out", &supi);
            return sink.mark(place, &supi, Mark::Keyless);
        }
        outcome => {
            let cause = outcome.err().unwrap_or("security.k is missing".into());
            sink.report().fault(place, None, &cause);
            return sink.mark(place, &supi, Mark::Excluded);
        }
    };
    sink.mark(place, &supi, Mark::Beginning)?;
    let mut sources = Sources::default();
    for (address, body) in &documents {
        sink.document(place, &address.path(), body.as_bytes())?;
        if let Some(slot) = sources.slot(address.kind) {
            *slot = Some(body.into());
        }
    }
    let Some(imsi) = supi.strip_prefix("imsi-") else {
        return Ok(());
    };
    let projected = projection::of(imsi, &sources);
    let remainder = remainder_of(written, imsi, &projected, sink.report());
    let path = format!("/subscribers/{supi}/open5gs");
    sink.document(place, &path, remainder.as_bytes())
}

/// What `--mongo-listen` needs besides the Nudr documents to give the subscriber as it was written.
fn remainder_of(mut written: Value, imsi: &str, projected: &str, report: &mut Report) -> String {
    let mut left_out = |what, name: &str| report.mend(what, format_args!("imsi-{imsi} ({name})"));
    if let Some(name) = remainder::remove_stray_keys(&mut written) {
        left_out("a key outside `security` is left out", &name);
    }
    // The HSS takes an SQN of any other type for 0, and would then lower the UDM's.
    if let Some(sqn) = plain(written["security"]["sqn"].clone()).as_i64() {
        written["security"]["sqn"] = extended::long(sqn);
    }
    written["imsi"] = imsi.into();
    let mut members = Map::new();
    members.insert("_id".into(), json!({"$oid": remainder::usual_id(imsi)}));
    // The rest is for what the HSS adds.
    let mut room = DOCUMENT_BYTES_MAX / 2;
    for (name, value) in written.as_object_mut().into_iter().flatten() {
        let mut member = Value::from_iter([(name.clone(), value.take())]);
        match extended::respell(&mut member).map(|()| member.to_string().len()) {
            Ok(bytes) if bytes <= room => {
                room -= bytes;
                members.insert(name.clone(), member[name].take());
            }
            _ => left_out(
                "of a member that is too large or not Extended JSON, only what Nudr has is kept",
                name,
            ),
        }
    }
    let written = Value::Object(members).to_string();
    remainder::split(Json::new(&written), Json::new(projected))
}

/// The document as [`Reader`] takes it: without the types of Extended JSON.
pub fn plain(mut document: Value) -> Value {
    mongo::make_plain(&mut document);
    document
}

/// Reads one subscriber.
pub struct Reader<'s, 'n> {
    supi: &'s str,
    notes: &'n mut Notes,
    /// Why slices and sessions could not be read. Each costs only itself, if a session remains.
    faults: Vec<String>,
}

impl<'s, 'n> Reader<'s, 'n> {
    pub fn new(supi: &'s str, notes: &'n mut Notes) -> Self {
        Self {
            supi,
            notes,
            faults: Vec::new(),
        }
    }

    fn mend(&mut self, what: &'static str, detail: impl Display) {
        self.notes
            .add(what, format_args!("{} ({detail})", self.supi));
    }

    /// Reads a member that the subscriber can do without.
    fn optional<'m, T>(
        &mut self,
        member: Member<'m>,
        read: impl FnOnce(&Member<'m>) -> Result<T, String>,
    ) -> Option<T> {
        read(&member.given()?)
            .map_err(|cause| self.mend("a member that cannot be read is left out", cause))
            .ok()
    }

    /// All its Nudr documents, or `None` if it has no keys.
    fn documents(
        &mut self,
        subscriber: &Value,
    ) -> Result<Option<Vec<(Address<'s>, String)>>, String> {
        let Some(authentication) = self.authentication(subscriber)? else {
            return Ok(None);
        };
        let msisdns = self.msisdns(subscriber);
        let service = Service::of(&Profile {
            ambr: self.ambr(subscriber),
            slices: self.slices(subscriber)?,
        });
        let keys = Address::new(Kind::AuthenticationSubscription, &[self.supi]);
        let mut documents = vec![(keys, authentication)];
        documents.extend(service.documents(self.supi, DEFAULT_PLMN, &msisdns));
        Ok(Some(documents))
    }

    pub fn msisdns(&mut self, subscriber: &Value) -> Vec<String> {
        let mut msisdns = Vec::new();
        for msisdn in Member::root(subscriber).get("msisdn").items() {
            let digits = self.optional(msisdn, |msisdn| msisdn.text(identity::msisdn_or_extension));
            if let Some(short) = digits
                .as_ref()
                .filter(|digits| identity::msisdn(digits).is_err())
            {
                self.mend(
                    "an MSISDN is kept although it is shorter than 3GPP's 5 digits",
                    short,
                );
            }
            msisdns.extend(digits);
        }
        msisdns
    }

    pub fn ambr(&mut self, subscriber: &Value) -> Option<Ambr> {
        self.limits(Member::root(subscriber).get("ambr"))
    }

    pub fn slices(&mut self, subscriber: &Value) -> Result<Vec<Slice>, String> {
        let subscriber = Member::root(subscriber);
        if subscriber.get("pdn").given().is_some() && subscriber.get("slice").given().is_none() {
            return Err(
                "has `pdn` and no `slice`, as before Open5GS 2.2; migrate its database first"
                    .into(),
            );
        }
        if subscriber.get("subscriber_status").number() == Ok(1u8) {
            self.notes.add(
                "subscriber_status bars LTE only, as in Open5GS; `nudra subscriber suspend` bars 5G too",
                self.supi,
            );
        }
        let mut profile = Profile {
            ambr: None,
            slices: self.slice_list(subscriber.get("slice"))?,
        };
        profile.normalize()?;
        Ok(profile.slices)
    }

    /// Its authentication subscription, or `None` if it has no `security`.
    pub fn authentication(&mut self, subscriber: &Value) -> Result<Option<String>, String> {
        let subscriber = Member::root(subscriber);
        let Some(security) = subscriber.get("security").given() else {
            return Ok(None);
        };
        let k: Secret = security.get("k").text(str::parse)?;
        // Open5GS ignores OP where it has OPc.
        let opc = match security.get("opc").optional_text(str::parse)? {
            Some(opc) => opc,
            None => k
                .choose_opc(None, security.get("op").optional_text(str::parse)?)
                .map_err(|cause| security.get("opc").fault(&cause))?,
        };
        let amf = security
            .get("amf")
            .optional_text(str::parse)?
            .unwrap_or_default();
        // Open5GS counts from 0 without one, and the USIM then resynchronises.
        let sqn = self.optional(security.get("sqn"), |sqn| {
            Sqn::new(sqn.number()?).map_err(|cause| sqn.fault(&cause))
        });
        let sqn = sqn.map_or(Sqn::new(0), Ok)?;
        Ok(Some(authentication_subscription(k, opc, amf, sqn)))
    }

    fn slice_list(&mut self, list: Member) -> Result<Vec<Slice>, String> {
        let mut slices: Vec<Slice> = Vec::new();
        for member in list.items() {
            let mut slice = match self.slice(member) {
                Ok(slice) => slice,
                Err(cause) => {
                    self.faults.push(cause);
                    continue;
                }
            };
            if let Some(first) = slices.iter_mut().find(|first| first.key() == slice.key()) {
                first.default |= slice.default;
                self.mend(
                    "a slice is listed twice, and the first is kept",
                    slice.key(),
                );
            } else {
                slice.dnns = self.dnns(member.get("session"));
                slices.push(slice);
            }
        }
        for cause in std::mem::take(&mut self.faults) {
            if slices.iter().all(|slice| slice.dnns.is_empty()) {
                return Err(cause);
            }
            self.mend("a slice or session that cannot be read is left out", cause);
        }
        if let Some(first) = slices
            .first()
            .filter(|_| !slices.iter().any(|slice| slice.default))
        {
            self.mend(
                "no slice is the default, so the first becomes it",
                first.key(),
            );
        }
        Ok(slices)
    }

    /// Without its sessions.
    fn slice(&mut self, slice: Member) -> Result<Slice, String> {
        // Open5GS reads it as a hex number of any length.
        let sd = |sd: &str| {
            let number = u32::from_str_radix(sd.to_lowercase().trim_start_matches("0x"), 16);
            number
                .ok()
                .filter(|sd| *sd <= NO_SD)
                .ok_or_else(|| "must be 6 hex digits".to_owned())
        };
        let sst = slice.get("sst").number()?;
        // It takes an SD that is not text for none.
        let sd = self.optional(slice.get("sd"), |member| {
            member.text(|text| Ok(sd(text).map_err(|cause| member.fault(&cause))))
        });
        Ok(Slice {
            sst,
            sd: sd
                .transpose()?
                .filter(|sd| *sd != NO_SD)
                .map(|sd| format!("{sd:06x}")),
            default: self.optional(slice.get("default_indicator"), Member::flag) == Some(true),
            dnns: Vec::new(),
        })
    }

    fn dnns(&mut self, sessions: Member) -> Vec<Dnn> {
        let mut dnns: Vec<Dnn> = Vec::new();
        for session in sessions.items() {
            let qos = session.get("qos");
            let arp = qos.get("arp");
            if is_unset(qos.get("index")) || is_unset(arp.get("priority_level")) {
                let name = session.get("name").text(|name| Ok(name.to_owned()));
                self.mend(
                    "a session without `qos`, its 5QI or its ARP is left out, as Open5GS's UDR does not serve it",
                    name.unwrap_or_else(|_| session.name()),
                );
                continue;
            }
            match self.dnn(session) {
                Ok(dnn)
                    if dnns
                        .iter()
                        .any(|first| first.name.eq_ignore_ascii_case(&dnn.name)) =>
                {
                    self.mend("a DNN is listed twice, and the first is kept", dnn.name)
                }
                Ok(dnn) => dnns.push(dnn),
                Err(cause) => self.faults.push(cause),
            }
        }
        dnns
    }

    fn dnn(&mut self, session: Member) -> Result<Dnn, String> {
        use SessionType::{Ethernet, Ipv4, Ipv4v6, Ipv6, Unstructured};
        let qos = session.get("qos");
        let arp = qos.get("arp");
        let mut dnn = Dnn {
            name: session.get("name").text(|name| Ok(name.to_owned()))?,
            session_type: session.get("type").given().map_or(Ok(Ipv4v6), |kind| {
                kind.choice(1, &[Ipv4, Ipv6, Ipv4v6, Unstructured, Ethernet])
            })?,
            five_qi: qos.get("index").number()?,
            arp: Arp {
                priority_level: arp.get("priority_level").number()?,
                preempt_cap: self.pre_emption(
                    arp.get("pre_emption_capability"),
                    [PreemptCap::NotPreempt, PreemptCap::MayPreempt],
                ),
                preempt_vuln: self.pre_emption(
                    arp.get("pre_emption_vulnerability"),
                    [PreemptVuln::NotPreemptable, PreemptVuln::Preemptable],
                ),
            },
            ambr: self.limits(session.get("ambr")),
            lbo_roaming_allowed: self.optional(session.get("lbo_roaming_allowed"), Member::flag)
                == Some(true),
            addresses: self.addresses(session),
        };
        dnn.normalize()?;
        if dnn.ambr.is_none() {
            self.mend(
                "a session without `ambr` is kept, but Open5GS's SMF refuses it",
                &dnn.name,
            );
        }
        Ok(dnn)
    }

    fn pre_emption<T: Copy>(&mut self, member: Member, [disabled, enabled]: [T; 2]) -> T {
        member
            .choice(1, &[disabled, enabled])
            .unwrap_or_else(|cause| {
                self.mend("pre-emption is taken as disabled", cause);
                disabled
            })
    }

    fn addresses(&mut self, session: Member) -> Addresses {
        let ue = session.get("ue");
        let mut address = |name, old_name| {
            let old = ue
                .get(old_name)
                .given()
                .filter(|_| ue.get(name).given().is_none());
            if let Some(old) = old {
                self.mend("the old ue.addr or ue.addr6 is imported as a static address, although today's Open5GS ignores it", old.name());
            }
            old.unwrap_or(ue.get(name))
        };
        let ipv4 = address("ipv4", "addr");
        let ipv6 = address("ipv6", "addr6");
        Addresses {
            ipv4: self.optional(ipv4, |member| member.text(ip_address)),
            ipv6: self.optional(ipv6, |member| member.text(ip_address)),
            ipv4_framed_routes: self.routes::<Ipv4Addr>(session.get("ipv4_framed_routes"), 32),
            ipv6_framed_routes: self.routes::<Ipv6Addr>(session.get("ipv6_framed_routes"), 128),
        }
    }

    /// Spells each route as TS 29.571 does. One without a length is a single address.
    fn routes<T: FromStr + Display>(&mut self, list: Member, bits: u8) -> Vec<String> {
        let route = |text: &str| {
            let (address, length) = match text.split_once('/') {
                Some((address, length)) => (address, length.parse().ok()),
                None => (text, Some(bits)),
            };
            let length = length
                .filter(|length| *length <= bits)
                .ok_or("has no valid prefix length")?;
            Ok(format!("{}/{length}", ip_address::<T>(address)?))
        };
        let routes = list.items().into_iter();
        routes
            .filter_map(|member| self.optional(member, |member| member.text(route)))
            .collect()
    }

    fn limits(&mut self, ambr: Member) -> Option<Ambr> {
        ambr.given()?;
        let mut kbps = |direction| {
            let bits = bits_per_second(ambr.get(direction)).unwrap_or_else(|cause| {
                self.mend("a bit rate that cannot be read is 0, as in Open5GS", cause);
                0
            });
            format!("{} Kbps", bits / 1000)
        };
        Some(Ambr {
            uplink: kbps("uplink"),
            downlink: kbps("downlink"),
        })
    }
}

fn is_unset(number: Member) -> bool {
    number.given().is_none() || number.number() == Ok(0u8)
}

fn bits_per_second(rate: Member) -> Result<u128, String> {
    let unit = rate.get("unit").given();
    let unit = unit.map_or(Ok(0), |unit| unit.choice(0, &[0, 1, 2, 3, 4]))?;
    Ok(rate.get("value").number::<u128>()? * 1000u128.pow(unit))
}

fn ip_address<T: FromStr + Display>(text: &str) -> Result<T, String> {
    // TS 29.571 forbids an IPv4 address inside an IPv6 one.
    let is_mixed = |text: String| text.contains(':') && text.contains('.');
    let address = text
        .parse::<T>()
        .ok()
        .filter(|address| !is_mixed(address.to_string()));
    address.ok_or_else(|| "is not an IP address of that version".into())
}
