//! The flags of `add` and `set`, as the body of a request.

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use serde_json::{Value, json};

use crate::operator::cli::config::Implied;
use crate::operator::cli::terminal;
use crate::operator::provisioning::own::{DnnService, Route, StaticIp};
use crate::operator::provisioning::profile::Ambr;

// Keys stay text here, because clap would print one that fails to parse.
#[derive(Args)]
pub struct ChangeArgs {
    /// The permanent key, 32 hex digits
    #[arg(long, visible_alias = "ki", alias = "key", value_name = "HEX")]
    k: Option<String>,
    /// OPc, 32 hex digits
    #[arg(long, value_name = "HEX")]
    opc: Option<String>,
    /// The operator's OP, from which OPc is derived
    #[arg(long, value_name = "HEX")]
    op: Option<String>,
    /// Phone numbers in international form; an empty value removes them
    #[arg(long, value_name = "DIGITS", value_delimiter = ',')]
    msisdn: Option<Vec<String>>,
    /// A stored profile [default for a new subscriber: default]
    #[arg(long, value_name = "NAME")]
    profile: Option<String>,
    /// Authentication management field [default for a new subscriber: 8000]
    #[arg(long, value_name = "HEX")]
    amf: Option<String>,
    /// Sequence number, 12 hex digits
    #[arg(long, value_name = "HEX")]
    sqn: Option<String>,
    /// Take --sqn even if the stored one is higher
    #[arg(long, requires = "sqn")]
    lower_sqn: bool,
    /// The number on the card; an empty value removes it
    #[arg(long, value_name = "DIGITS")]
    iccid: Option<String>,
    /// Its own UE-AMBR, such as "1 Mbps/2 Mbps"; an empty value brings the profile's back
    #[arg(long, value_name = "UP/DOWN")]
    ambr: Option<String>,
    /// A DNN's IPv4 address, IPv6 address or IPv6 prefix; DNN= removes its addresses
    #[arg(long, value_name = "DNN=ADDRESS")]
    static_ip: Vec<String>,
    /// A network behind the UE. Those given replace the DNN's; DNN= removes them
    #[arg(long, value_name = "DNN=NETWORK")]
    framed_route: Vec<String>,
    /// A DNN besides the profile's, or own values for one of those: the name, then any of ,slice=SST-SD ,type=IPV4 ,5qi=N ,ambr=UP/DOWN
    #[arg(long, value_name = "NAME[,...]")]
    dnn: Vec<String>,
    /// Take back what --dnn gave
    #[arg(long, value_name = "NAME")]
    remove_dnn: Vec<String>,
}

impl ChangeArgs {
    /// Keys that were exported for an `add` must not replace those of whoever is changed next. So
    /// `set` takes them from a variable or the file only if it changes nothing else, or for `--k`.
    /// An exported K that has its own OPc or OP is another card's than the one of `--opc` or `--op`.
    pub fn drop_implied_keys(&mut self, implied: &mut Implied) {
        let changes_more = self.msisdn.is_some()
            || self.profile.is_some()
            || self.amf.is_some()
            || self.sqn.is_some()
            || self.has_own_settings();
        let is_named = |flag, key: &Option<String>| key.is_some() && !implied.contains(flag);
        let overrides_card = (is_named("opc", &self.opc) || is_named("op", &self.op))
            && ["opc", "op"].into_iter().any(Implied::has_variable);
        let reason = match (changes_more, overrides_card) {
            _ if is_named("k", &self.k) => return,
            (true, _) => "`set` takes it only when it changes nothing but keys",
            (_, true) => "the command line has another OPc or OP than the one exported with it",
            _ => return,
        };
        for (flag, key) in [
            ("k", &mut self.k),
            ("opc", &mut self.opc),
            ("op", &mut self.op),
        ] {
            if let Some(source) = implied.remove(flag) {
                *key = None;
                terminal::note(format_args!("ignoring --{flag} from {source}: {reason}"));
            }
        }
    }

    fn has_own_settings(&self) -> bool {
        let lists = [
            &self.static_ip,
            &self.framed_route,
            &self.dnn,
            &self.remove_dnn,
        ];
        self.iccid.is_some() || self.ambr.is_some() || lists.iter().any(|list| !list.is_empty())
    }

    pub fn query(&self) -> String {
        // These flags count even where they say what the subscriber has. The others do without
        // `apply`, which an older server refuses.
        let apply = match self.profile.is_some() || self.has_own_settings() {
            true => "&apply=true",
            false => "",
        };
        format!("lower-sqn={}{apply}", self.lower_sqn)
    }

    pub fn body(&self) -> Result<Value> {
        let mut body = json!({});
        let texts = [
            ("k", &self.k),
            ("opc", &self.opc),
            ("op", &self.op),
            ("amf", &self.amf),
            ("sqn", &self.sqn),
            ("profile", &self.profile),
        ];
        for (name, text) in texts.into_iter().filter(|(_, text)| text.is_some()) {
            body[name] = json!(text);
        }
        if let Some(msisdns) = &self.msisdn {
            body["msisdns"] = msisdns
                .iter()
                .filter(|one| !one.is_empty())
                .cloned()
                .collect();
        }
        if let Some(iccid) = &self.iccid {
            body["iccid"] = json!(Some(iccid).filter(|iccid| !iccid.is_empty()));
        }
        if let Some(ambr) = &self.ambr {
            body["ambr"] = json!(unless_empty::<Ambr>("--ambr", ambr)?);
        }
        for name in &self.remove_dnn {
            body["dnns"][name] = Value::Null;
        }
        for text in &self.dnn {
            let mut parts = text.split(',').map(str::trim);
            let name = parts.next().unwrap_or_default();
            body["dnns"][name] = json!(service(parts)?);
        }
        for text in &self.static_ip {
            let (dnn, address) = by_dnn("--static-ip", "internet=10.45.0.2", text)?;
            let addresses = &mut body["staticIps"][dnn];
            let Some(ip) = unless_empty::<StaticIp>("--static-ip", address)? else {
                // It leaves the addresses that follow it, and no other.
                *addresses = json!({"ipv4": null, "ipv6": null});
                continue;
            };
            let slot = &mut addresses[if ip.is_ipv4() { "ipv4" } else { "ipv6" }];
            ensure!(
                slot.is_null(),
                "--static-ip: a DNN has one IPv4 and one IPv6 address at most"
            );
            *slot = json!(ip);
        }
        for text in &self.framed_route {
            let (dnn, network) = by_dnn("--framed-route", "internet=192.0.2.0/24", text)?;
            let routes = &mut body["framedRoutes"][dnn];
            let earlier = routes.as_array().into_iter().flatten().cloned();
            let route = unless_empty::<Route>("--framed-route", network)?;
            *routes = earlier.chain(route.map(|route| json!(route))).collect();
        }
        Ok(body)
    }

    pub fn note_replaced_keys(&self) {
        match (&self.k, self.opc.as_ref().or(self.op.as_ref())) {
            (_, None) => {}
            (Some(_), _) => terminal::note("the keys K and OPc are replaced"),
            (None, _) => terminal::note("the key OPc is replaced"),
        }
    }
}

fn unless_empty<T: std::str::FromStr<Err = String>>(flag: &str, text: &str) -> Result<Option<T>> {
    let parsed = (!text.is_empty()).then(|| text.parse()).transpose();
    parsed.map_err(|cause| anyhow!("{flag} {cause}"))
}

fn by_dnn<'t>(flag: &str, example: &str, text: &'t str) -> Result<(&'t str, &'t str)> {
    let parts = text.split_once('=').filter(|(dnn, _)| !dnn.is_empty());
    parts.with_context(|| format!("{flag} needs the DNN, as in {example}"))
}

fn service<'t>(parts: impl Iterator<Item = &'t str>) -> Result<DnnService> {
    let mut service = DnnService::default();
    for part in parts {
        match part.split_once('=') {
            Some(("slice", text)) => service.slice = unless_empty("--dnn: slice", text)?,
            Some(("type", text)) => service.session_type = unless_empty("--dnn: type", text)?,
            Some(("ambr", text)) => service.ambr = unless_empty("--dnn: ambr", text)?,
            Some(("5qi", text)) => {
                service.five_qi = Some(text.parse().ok().context("--dnn: 5qi must be 0 to 255")?)
            }
            _ => bail!(
                "--dnn takes one name, and then slice=, type=, 5qi= and ambr=, with commas between them"
            ),
        }
    }
    Ok(service)
}
