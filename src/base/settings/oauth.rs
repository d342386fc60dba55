//! The flags that say who may use the SBI.

use std::path::PathBuf;
use std::str::FromStr;

use clap::Args;
use uuid::Uuid;

use super::nudr::parse_plmn;
use crate::base::contract::Api;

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

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Authorization")]
pub struct OAuthSettings {
    /// Demand access tokens signed with this public key or certificate; repeat it to rotate
    #[arg(long, value_name = "PEM", value_delimiter = ',')]
    pub oauth_key: Vec<PathBuf>,
    /// Also demand each operation's data-set and resource scopes, and keep keys out of notifications
    #[arg(long)]
    pub oauth_strict_scopes: bool,
    /// Take only tokens that were issued by an NRF with one of these NF instance ids
    #[arg(long, value_name = "UUID", value_delimiter = ',')]
    pub oauth_issuer: Vec<Uuid>,
    /// The PLMNs of this network; tokens for another PLMN's producers are refused
    #[arg(long, value_name = "MCC-MNC", value_delimiter = ',', value_parser = parse_plmn)]
    pub oauth_plmn: Vec<String>,
    /// The NF instance ids of SCPs whose certificates do not say that they are SCPs
    #[arg(long, value_name = "UUID", value_delimiter = ',')]
    pub oauth_scp: Vec<Uuid>,
    /// Open a data set only to these NF types or instance ids, such as policy-data=PCF,NEF
    #[arg(long, value_name = "DATA-SET=TYPES", value_delimiter = ' ')]
    pub allow_nf: Vec<NfRule>,
}

/// `DATA-SET=CONSUMER,…`, where a consumer is an NF type or an NF instance id.
#[derive(Clone, Debug)]
pub struct NfRule {
    pub data_set: &'static str,
    pub nf_types: Vec<String>,
    pub instances: Vec<Uuid>,
}

impl FromStr for NfRule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, consumers) = text
            .split_once('=')
            .ok_or("expected DATA-SET=TYPES, such as subscription-data=UDM,HSS")?;
        let data_set = DATA_SETS
            .into_iter()
            .find(|known| *known == name)
            .ok_or_else(|| format!("the data sets are {}", DATA_SETS.join(", ")))?;
        let mut nf_types = Vec::new();
        let mut instances = Vec::new();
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

pub fn is_in_nf_type(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}
