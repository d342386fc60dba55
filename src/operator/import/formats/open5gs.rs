//! Maps a document of Open5GS's `subscribers` collection to what its UDR would serve.
//!
//! Open5GS passes over most of what it cannot read, so the subscriber still attaches. The same is
//! done here, with a note. Keys are never guessed.

use std::fmt::Display;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use serde_json::{Map, Value};

use super::mongo::{self, Member};
use super::{Mark, Place, Report, Sink};
use crate::functions::nudr::model::{Address, DEFAULT_PLMN, Kind};
use crate::operator::provisioning::credentials::{Secret, Sqn, authentication_subscription};
use crate::operator::provisioning::identity;
use crate::operator::provisioning::profile::{
    Addresses, Ambr, Arp, Dnn, PreemptCap, PreemptVuln, Profile, SessionType, Slice,
};
use crate::operator::provisioning::service::Service;

/// TS 23.003 §28.4.2.
const NO_SD: u32 = 0xFF_FFFF;

pub fn add(place: Place, object: Map<String, Value>, sink: &mut impl Sink) -> io::Result<()> {
    // Such a member shows a card in another format, which must not pass for a visitor.
    let is_key = |name: &String| ["k", "ki", "key", "op", "opc"].contains(&&*name.to_lowercase());
    let has_loose_key = object.keys().any(is_key);
    let mut document = Value::Object(object);
    mongo::make_plain(&mut document);
    let subscriber = Member::root(&document);
    // Open5GS keeps the IMSI as text, so it has lost no zeros and may have any length.
    let supi = match subscriber.get("imsi").text(identity::supi) {
        Ok(supi) => supi,
        Err(cause) => {
            sink.report().fault(place, None, &cause);
            return Ok(());
        }
    };
    // Open5GS adds such a document for a UE that it has only seen.
    if subscriber.get("security").given().is_none() && !has_loose_key {
        sink.report()
            .mend("an IMSI without `security` is left out", &supi);
        return sink.mark(place, &supi, Mark::Keyless);
    }
    let mut reader = Reader {
        supi: &supi,
        report: sink.report(),
        faults: Vec::new(),
    };
    let (authentication, profile, msisdns) = match reader.subscriber(subscriber) {
        Ok(parts) => parts,
        Err(cause) => {
            sink.report().fault(place, None, &cause);
            return sink.mark(place, &supi, Mark::Excluded);
        }
    };
    sink.mark(place, &supi, Mark::Beginning)?;
    let keys = Address::new(Kind::AuthenticationSubscription, &[&supi]);
    sink.document(place, &keys.path(), authentication.as_bytes())?;
    for (address, body) in Service::of(&profile).documents(&supi, DEFAULT_PLMN, &msisdns) {
        sink.document(place, &address.path(), body.as_bytes())?;
    }
    Ok(())
}

/// Reads one subscriber.
struct Reader<'a> {
    supi: &'a str,
    report: &'a mut Report,
    /// Why slices and sessions could not be read. Each costs only itself, if a session remains.
    faults: Vec<String>,
}

impl Reader<'_> {
    fn mend(&mut self, what: &'static str, detail: impl Display) {
        self.report
            .mend(what, format_args!("{} ({detail})", self.supi));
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

    /// Gives its authentication subscription, its profile and its MSISDNs.
    fn subscriber(&mut self, subscriber: Member) -> Result<(String, Profile, Vec<String>), String> {
        let authentication = self.authentication(subscriber.get("security"))?;
        let mut msisdns = Vec::new();
        for msisdn in subscriber.get("msisdn").items() {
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
        if subscriber.get("pdn").given().is_some() && subscriber.get("slice").given().is_none() {
            return Err(
                "has `pdn` and no `slice`, as before Open5GS 2.2; migrate its database first"
                    .into(),
            );
        }
        if subscriber.get("subscriber_status").number() == Ok(1u8) {
            self.report.note(
                "subscriber_status (barring) is not imported: Open5GS applies it to LTE only",
            );
        }
        let mut profile = Profile {
            ambr: self.ambr(subscriber.get("ambr")),
            slices: self.slices(subscriber.get("slice"))?,
        };
        profile.normalize()?;
        Ok((authentication, profile, msisdns))
    }

    fn authentication(&mut self, security: Member) -> Result<String, String> {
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
        Ok(authentication_subscription(
            k,
            opc,
            amf,
            sqn.map_or(Sqn::new(0), Ok)?,
        ))
    }

    fn slices(&mut self, list: Member) -> Result<Vec<Slice>, String> {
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
        if session.get("pcc_rule").given().is_some() || session.get("smf").given().is_some() {
            self.report.note(
                "pcc_rule and smf are not imported: Open5GS's UDR does not serve them either",
            );
        }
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
            ambr: self.ambr(session.get("ambr")),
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

    fn ambr(&mut self, ambr: Member) -> Option<Ambr> {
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
