//! What a column holds, by its heading.

use std::collections::HashMap;
use std::sync::LazyLock;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Field {
    Imsi,
    Ki,
    Opc,
    Op,
    /// [`Self::OpType`] says which.
    OpOrOpc,
    OpType,
    Algorithm,
    /// The number of the key under which the row's keys are encrypted.
    TransportKey,
    Amf,
    Sqn,
    Msisdn,
    Iccid,
    Status,
    Slice,
    Sst,
    Sd,
    Dnns,
    SessionType,
    FiveQi,
    Addresses,
    Ipv4,
    Ipv6,
    Routes,
    Ambr,
    Uplink,
    Downlink,
    SessionAmbr,
}

/// Each field's name in messages, and its headings in lower case without punctuation.
const FIELDS: [(Field, &str, &str); 27] = [
    (Field::Imsi, "IMSI", "imsi supi"),
    (
        Field::Ki,
        "Ki",
        "ki k key kikey kivalue permanentkey encpermanentkey authkey",
    ),
    (Field::Opc, "OPc", "opc opckey opcvalue encopckey authopc"),
    (Field::Op, "OP", "op opkey opvalue"),
    (Field::OpOrOpc, "OP/OPc", "opopc opcop oporopc opcorop"),
    (Field::OpType, "OP_Type", "optype opctype opopctype"),
    (
        Field::Algorithm,
        "algorithm",
        "auth algo algorithm algorithmid authalg authalgo authalgorithm",
    ),
    (
        Field::TransportKey,
        "transport key",
        "transportkey transportkeyid transportkeyindex k4 k4id k4sno",
    ),
    (Field::Amf, "AMF", "amf authenticationmanagementfield"),
    (Field::Sqn, "SQN", "sqn sequencenumber"),
    (Field::Msisdn, "MSISDN", "msisdn gpsi"),
    (Field::Iccid, "ICCID", "iccid"),
    (Field::Status, "status", "service status state"),
    (Field::Slice, "slice", "slice snssai"),
    (Field::Sst, "SST", "sst"),
    (Field::Sd, "SD", "sd"),
    (Field::Dnns, "DNN", "dnn dnns apn apns activeapns"),
    (
        Field::SessionType,
        "session type",
        "type sessiontype pdusessiontype",
    ),
    (Field::FiveQi, "5QI", "5qi qci"),
    (
        Field::Addresses,
        "address",
        "ip ueip ipaddress staticip staticips staticipaddress",
    ),
    (
        Field::Ipv4,
        "address",
        "ipv4 ueipv4 ipv4address staticipv4 ipalloc",
    ),
    (Field::Ipv6, "address", "ipv6 ueipv6 ipv6address staticipv6"),
    (
        Field::Routes,
        "route",
        "routes framedroute framedroutes ipv4framedroutes ipv6framedroutes",
    ),
    (Field::Ambr, "AMBR", "ambr ueambr"),
    (
        Field::Uplink,
        "uplink AMBR",
        "ambrul ambrup ambruplink ueambrul ueambrup ueambruplink",
    ),
    (
        Field::Downlink,
        "downlink AMBR",
        "ambrdl ambrdown ambrdownlink ueambrdl ueambrdown ueambrdownlink",
    ),
    (Field::SessionAmbr, "session AMBR", "sessionambr"),
];
/// Labels, and what only the card needs. A number may follow.
const IRRELEVANT: &str = "name nickname pin puk adm acc kic kid kik smsp";
const ENCRYPTED: [&str; 4] = ["encrypted", "enciphered", "ciphered", "wrapped"];
/// What a remark on a key, the SQN or an AMBR may say without changing how it is read.
const HARMLESS_REMARKS: &str = "hex hexadecimal digit digits char chars characters byte bytes bit bits \
    clear plain plaintext not non optional required mandatory op opc or ul dl up down uplink downlink";

/// In the languages that vendors write.
pub fn speaks_of_encryption(lower_case: &str) -> bool {
    let stems = ["crypt", "cipher", "chiffr", "verschl", "cifra"];
    lower_case
        .split(|c: char| !c.is_alphanumeric())
        .any(|word| {
            let is_denied = ["de", "dé", "un", "non"]
                .iter()
                .any(|start| word.starts_with(start));
            !is_denied && stems.iter().any(|stem| word.contains(stem))
        })
}

impl Field {
    pub fn name(self) -> &'static str {
        let found = FIELDS.iter().find(|(field, ..)| *field == self);
        found.expect("every field is listed").1
    }

    pub fn is_key(self) -> bool {
        matches!(self, Self::Ki | Self::Opc | Self::Op | Self::OpOrOpc)
    }

    fn named(name: &str) -> Option<Self> {
        static BY_HEADING: LazyLock<HashMap<&str, Field>> = LazyLock::new(|| {
            let pairs = FIELDS.iter().flat_map(|&(field, _, headings)| {
                headings.split(' ').map(move |heading| (heading, field))
            });
            pairs.collect()
        });
        BY_HEADING.get(name).copied()
    }
}

pub struct Heading {
    /// `OPc (hex)` is `opc`.
    pub name: String,
    pub field: Option<Field>,
    pub is_encrypted: bool,
    /// Whether its remark may change what a key, the SQN or an AMBR means.
    pub has_unknown_remark: bool,
    /// How its column is read, if its remark says otherwise.
    pub contradicts: Option<&'static str>,
}

impl Heading {
    pub fn of(cell: &str) -> Self {
        let cell = cell.to_lowercase();
        let (name, remark) = cell.split_once(['(', '[']).unwrap_or((&cell, ""));
        let name: String = name.chars().filter(|c| c.is_alphanumeric()).collect();
        let remarks = || remark.split(|c: char| !c.is_alphanumeric());
        let says = |words: &[&str]| remarks().any(|word| words.contains(&word));

        let encrypted = Self::encrypted_key(&name);
        let mut field = Field::named(&name).or(encrypted);
        if field == Some(Field::Op) && says(&["opc"]) || field == Some(Field::Opc) && says(&["op"])
        {
            field = Some(Field::OpOrOpc);
        }
        let names_cipher =
            says(&["des", "3des", "tdes"]) || remarks().any(|word| word.starts_with("aes"));
        let remarks_it = speaks_of_encryption(remark)
            || says(&["wrapped", "enc", "transport", "k4"])
            || names_cipher;
        let is_encrypted = field.is_some_and(Field::is_key)
            && (Field::named(&name).is_none() || remarks_it && !says(&["not", "non"]));
        let is_harmless = |word: &str| {
            word.bytes().all(|byte| byte.is_ascii_digit())
                || HARMLESS_REMARKS.split(' ').any(|known| known == word)
        };
        let is_ambr = matches!(field, Some(Field::Ambr | Field::SessionAmbr));
        let is_exact = is_ambr || field.is_some_and(|field| field.is_key() || field == Field::Sqn);
        let first_direction = remarks().find(|word| word.starts_with(['u', 'd']));
        let contradicts = match field {
            Some(Field::Sqn) if says(&["dec", "decimal"]) => Some("the SQN is read in hex"),
            _ if is_ambr && matches!(first_direction, Some("dl" | "down" | "downlink")) => {
                Some("an AMBR is read as uplink/downlink")
            }
            _ => None,
        };
        Self {
            name,
            field,
            is_encrypted,
            has_unknown_remark: is_exact && !is_encrypted && !remarks().all(is_harmless),
            contradicts,
        }
    }

    /// As in `eKI`, `Enc_OPc` or `Ki encrypted with K4`.
    fn encrypted_key(name: &str) -> Option<Field> {
        let prefixes = ENCRYPTED.iter().chain(&["enc", "e"]);
        let after = prefixes.filter_map(|mark| name.strip_prefix(mark));
        let before = ENCRYPTED
            .iter()
            .filter_map(|mark| Some(name.split_once(mark)?.0));
        let names = after.chain(before).chain(name.strip_suffix("enc"));
        let mut fields = names.filter_map(Field::named);
        fields.find(|field| field.is_key())
    }

    /// Whether the column says nothing of what the subscriber is, and so needs no note.
    pub fn is_irrelevant(&self) -> bool {
        let stem = self.name.trim_end_matches(|c: char| c.is_ascii_digit());
        IRRELEVANT.split(' ').any(|known| known == stem)
    }

    /// Whether its cells may look like a Ki.
    pub fn may_be_secret(&self) -> bool {
        let starts = ["imsi", "k", "op", "psk"];
        self.field.is_some_and(Field::is_key)
            || starts.iter().any(|start| self.name.starts_with(start))
            || self.name.contains("key")
    }
}
