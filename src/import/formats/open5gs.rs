//! Maps a document of Open5GS's `subscribers` collection to what its UDR would serve.

use std::io;
use std::str::FromStr;

use serde_json::{Map, Value};

use super::mongo::{self, Member};
use super::{Place, Report, Sink};
use crate::nudr::model::{Address, DEFAULT_PLMN, Kind};
use crate::provisioning::credentials::{Secret, Sqn, authentication_subscription};
use crate::provisioning::identity;
use crate::provisioning::profile::{
    Addresses, Ambr, Arp, Dnn, PreemptCap, PreemptVuln, Profile, SessionType, Slice,
};
use crate::provisioning::service::Service;

pub fn read(place: Place, object: Map<String, Value>, sink: &mut impl Sink) -> io::Result<()> {
    let mut subscriber = Value::Object(object);
    mongo::make_plain(&mut subscriber);
    match documents(Member::root(&subscriber), sink.report()) {
        Ok(documents) => {
            for (path, body) in documents {
                sink.document(place, &path, body.as_bytes())?;
            }
        }
        Err(cause) => sink.report().fault(place, None, &cause),
    }
    Ok(())
}

fn documents(subscriber: Member, report: &mut Report) -> Result<Vec<(String, String)>, String> {
    // Open5GS keeps the IMSI as text, so it has lost no zeros and may have any length.
    let supi = subscriber.get("imsi").text(identity::supi)?;
    let authentication = authentication(subscriber.get("security"))?;
    let msisdns = subscriber
        .get("msisdn")
        .each(|msisdn| msisdn.text(identity::msisdn))?;
    if subscriber.get("pdn").given().is_some() && subscriber.get("slice").given().is_none() {
        return Err(
            "has `pdn` and no `slice`, as before Open5GS 2.2; migrate its database first".into(),
        );
    }
    if subscriber.get("subscriber_status").number() == Ok(1u8) {
        report.note("subscriber_status (barring) is not imported: Open5GS applies it to LTE only");
    }
    let mut profile = Profile {
        ambr: ambr(subscriber.get("ambr"))?,
        slices: subscriber
            .get("slice")
            .each(|member| slice(member, report))?,
    };
    profile.normalize()?;
    let mut documents = vec![(
        Address::new(Kind::AuthenticationSubscription, &[&supi]),
        authentication,
    )];
    documents.extend(Service::of(&profile).documents(&supi, DEFAULT_PLMN, &msisdns));
    Ok(documents
        .into_iter()
        .map(|(address, body)| (address.path(), body))
        .collect())
}

fn authentication(security: Member) -> Result<String, String> {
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
    let sqn = security.get("sqn");
    let number = sqn.given().map_or(Ok(0), |sqn| sqn.number())?;
    let sqn = Sqn::new(number).map_err(|cause| sqn.fault(&cause))?;
    Ok(authentication_subscription(k, opc, amf, sqn))
}

fn slice(slice: Member, report: &mut Report) -> Result<Slice, String> {
    Ok(Slice {
        sst: slice.get("sst").number()?,
        // Open5GS reads it as a hex number of any length.
        sd: slice
            .get("sd")
            .optional_text(|sd| Ok(format!("{:0>6}", sd.trim_start_matches("0x"))))?,
        default: slice.get("default_indicator").flag()?,
        dnns: slice.get("session").each(|session| dnn(session, report))?,
    })
}

fn dnn(session: Member, report: &mut Report) -> Result<Dnn, String> {
    use SessionType::{Ethernet, Ipv4, Ipv4v6, Ipv6, Unstructured};
    if session.get("pcc_rule").given().is_some() || session.get("smf").given().is_some() {
        report.note("pcc_rule and smf are not imported: Open5GS's UDR does not serve them either");
    }
    let qos = session.get("qos");
    let arp = qos.get("arp");
    let ue = session.get("ue");
    // Older releases have `addr` and `addr6`.
    let address = |name, old_name| ue.get(name).given().unwrap_or(ue.get(old_name));
    let routes = |name| {
        session
            .get(name)
            .each(|route| route.text(|route| Ok(route.to_owned())))
    };
    Ok(Dnn {
        name: session.get("name").text(|name| Ok(name.to_owned()))?,
        session_type: session.get("type").given().map_or(Ok(Ipv4v6), |kind| {
            kind.choice(1, &[Ipv4, Ipv6, Ipv4v6, Unstructured, Ethernet])
        })?,
        five_qi: qos.get("index").number()?,
        arp: Arp {
            priority_level: arp.get("priority_level").number()?,
            preempt_cap: arp
                .get("pre_emption_capability")
                .choice(1, &[PreemptCap::NotPreempt, PreemptCap::MayPreempt])?,
            preempt_vuln: arp
                .get("pre_emption_vulnerability")
                .choice(1, &[PreemptVuln::NotPreemptable, PreemptVuln::Preemptable])?,
        },
        ambr: ambr(session.get("ambr"))?,
        lbo_roaming_allowed: session.get("lbo_roaming_allowed").flag()?,
        addresses: Addresses {
            ipv4: address("ipv4", "addr").optional_text(ip_address)?,
            ipv6: address("ipv6", "addr6").optional_text(ip_address)?,
            ipv4_framed_routes: routes("ipv4_framed_routes")?,
            ipv6_framed_routes: routes("ipv6_framed_routes")?,
        },
    })
}

fn ip_address<T: FromStr>(text: &str) -> Result<T, String> {
    text.parse()
        .map_err(|_| "is not an IP address of that version".into())
}

fn ambr(ambr: Member) -> Result<Option<Ambr>, String> {
    if ambr.given().is_none() {
        return Ok(None);
    }
    let kbps = |direction| -> Result<String, String> {
        let rate = ambr.get(direction);
        let unit = rate
            .get("unit")
            .given()
            .map_or(Ok(0), |unit| unit.choice(0, &[0, 1, 2, 3, 4]))?;
        let bits = rate.get("value").number::<u128>()? * 1000u128.pow(unit);
        Ok(format!("{} Kbps", bits / 1000))
    };
    Ok(Some(Ambr {
        uplink: kbps("uplink")?,
        downlink: kbps("downlink")?,
    }))
}
