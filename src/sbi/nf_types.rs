//! Which consumers may use which data sets (NF_TYPE_NOT_ALLOWED, TS 29.504 §6.1.6).

use std::str::FromStr;

use uuid::Uuid;

use super::{Call, Problem};
use crate::contract::Cause;
use crate::contract::{Api, Resource};

const DATA_SETS: [&str; 8] = [
    "subscription-data",
    "policy-data",
    "exposure-data",
    "application-data",
    "aiot-data",
    Api::GroupIdMap.service_name(),
    Api::UdsfRecords.service_name(),
    Api::UdsfTimers.service_name(),
];

/// `DATA-SET=CONSUMER,…`, where a consumer is an NF type or an NF instance id.
#[derive(Clone, Debug)]
pub struct NfRule {
    data_set: &'static str,
    nf_types: Vec<String>,
    instances: Vec<Uuid>,
}

impl FromStr for NfRule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, consumers) = (text.split_once('='))
            .ok_or("expected DATA-SET=TYPES, such as subscription-data=UDM,HSS")?;
        let data_set = (DATA_SETS.into_iter().find(|known| *known == name))
            .ok_or_else(|| format!("the data sets are {}", DATA_SETS.join(", ")))?;
        let (mut nf_types, mut instances) = (Vec::new(), Vec::new());
        for consumer in consumers.split_terminator(',').map(str::trim) {
            if let Ok(instance) = consumer.parse() {
                instances.push(instance);
            } else if !consumer.is_empty() && consumer.chars().all(is_in_nf_type) {
                nf_types.push(consumer.into());
            } else {
                return Err(format!("`{consumer}` is no NF type and no NF instance id"));
            }
        }
        Ok(Self {
            data_set,
            nf_types,
            instances,
        })
    }
}

fn is_in_nf_type(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

fn data_set_of(resource: &Resource) -> &str {
    match resource.api {
        Api::DataRepository => resource.template.split('/').nth(1).unwrap_or_default(),
        api => api.service_name(),
    }
}

/// A data set without a rule is open. `subject` is the instance that the access token names.
pub(super) fn check_nf_type(
    rules: &[NfRule],
    call: &Call<'_>,
    subject: Option<Uuid>,
) -> Result<(), Problem> {
    let data_set = data_set_of(call.route.resource);
    let mut rules = (rules.iter().filter(|rule| rule.data_set == data_set)).peekable();
    // User-Agent starts with the NF type (TS 29.500 §5.2.2.2).
    let user_agent = call.request.headers.get("user-agent").unwrap_or_default();
    let nf_type = user_agent.split(|next| !is_in_nf_type(next)).next();
    let nf_type = nf_type.unwrap_or_default();
    let admits = |rule: &NfRule| {
        (rule.nf_types.iter()).any(|listed| listed.eq_ignore_ascii_case(nf_type))
            || subject.is_some_and(|subject| rule.instances.contains(&subject))
    };
    if rules.peek().is_none() || rules.any(admits) {
        return Ok(());
    }
    let detail = format!("{data_set} is not open to the NF type that User-Agent names");
    Err(Problem::new(Cause::NfTypeNotAllowed, detail))
}
