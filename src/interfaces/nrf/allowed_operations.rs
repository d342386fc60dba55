//! The scopes that the NRF may grant to each consumer (TS 29.510 table 6.1.6.2.3-1, NOTE 11).
//!
//! Without them it grants a service's own scope only, which strict scopes do not accept. With them
//! it bars every consumer that they leave out.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::base::contract::{Api, contract};
use crate::base::settings::NfRule;
use crate::interfaces::admission::data_set_of;

/// Any NF may keep its state in a UDSF. These are the types of TS 29.510 §6.1.6.3.3.
const ALL_NF_TYPES: &str = "5G_DDNMF 5G_EIR AANF ADM ADRF AF AIOTF AMF AUSF BSF CBCF CEF CHF DCCF \
    DCSF DRA EASDF EIF GBA_BSF GMLC HSS ICSCF IMS_AS IP_SM_GW LMF MB_SMF MB_UPF MBSF MBSTF MF MFAF \
    MME MNPF MRF MRFP N3IWF NEF NRF NSACF NSSAAF NSSF NSWOF NWDAF PANF PCF PCSCF PKMF RH SCEF SCP \
    SCSAS SCSCF SEPP SLPKMF SMF SMS_GMSC SMS_IWMSC SMS_ROUTER SMSF SOR_AF SPAF TSCTSF UCMF UDM UDR \
    UDSF UPF";

/// The NF types that a data set is for, unless `--allow-nf` names others.
fn usual_consumers(data_set: &str) -> &'static str {
    match data_set {
        "subscription-data" => "UDM",
        "policy-data" | "application-data" => "NEF PCF",
        "exposure-data" => "AMF NEF SMF",
        "aiot-data" => "ADM",
        "nudr-group-id-map" => "HSS NRF SCP",
        _ => ALL_NF_TYPES,
    }
}

/// Adds the two attributes to the NFService of `api`.
pub(super) fn describe(service: &mut Value, api: Api, rules: &[NfRule]) {
    let mut data_sets = BTreeMap::<_, BTreeSet<_>>::new();
    for resource in contract().resources() {
        if resource.api == api {
            let scopes = data_sets.entry(data_set_of(resource)).or_default();
            let alternatives = resource.operations.iter().flat_map(|call| &call.scopes);
            scopes.extend(alternatives.flatten().map(String::as_str));
            scopes.insert(api.service_name());
        }
    }
    let mut by_type = BTreeMap::<_, BTreeSet<&str>>::new();
    let mut by_instance = BTreeMap::<_, BTreeSet<&str>>::new();
    for (data_set, scopes) in &data_sets {
        let mut grant = |nf_type: &str| {
            let granted = by_type.entry(nf_type.to_ascii_uppercase()).or_default();
            granted.extend(scopes);
        };
        if rules.iter().all(|rule| rule.data_set != *data_set) {
            usual_consumers(data_set).split(' ').for_each(&mut grant);
        }
        for rule in rules.iter().filter(|rule| rule.data_set == *data_set) {
            rule.nf_types.iter().for_each(|nf_type| grant(nf_type));
            for id in &rule.instances {
                by_instance
                    .entry(id.to_string())
                    .or_default()
                    .extend(scopes);
            }
        }
    }
    for (name, granted) in [
        ("allowedOperationsPerNfType", by_type),
        ("allowedOperationsPerNfInstance", by_instance),
    ] {
        if !granted.is_empty() {
            service[name] = json!(granted);
        }
    }
}
