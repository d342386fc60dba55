//! The requests that a core's network functions send to a UDR and a UDSF.

use clap::{Args, FromArgMatches, ValueEnum};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::{Flow, Step, Text};

const JSON: &str = "application/json";
const BOUNDARY: &str = "nudra-load-boundary";
const SERIAL_BYTES: usize = 12;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Scenario {
    /// GET authentication-subscription
    Auth,
    /// GET am-data
    AmData,
    /// GET sm-data, filtered by slice and DNN
    SmData,
    /// GET provisioned-data with dataset-names
    Datasets,
    /// PATCH the sequence number (overwrites it)
    SqnPatch,
    /// PUT authentication-status
    AuthStatus,
    /// 80% auth and 20% sqn-patch
    Mixed,
    /// The 11 requests of a registration with one PDU session
    Registration,
    /// PUT a UDSF record with one block and three tags
    RecordPut,
    /// GET a UDSF record
    RecordGet,
    /// Search UDSF records by a tag, with one hit
    RecordSearch,
}

/// The data that the server holds. The defaults fit `nudra generate` and `nudra serve --demo`.
#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "The server's data")]
pub struct Population {
    /// What precedes the key's ten digits in a SUPI
    #[arg(long, value_name = "TEXT", default_value = "imsi-00101")]
    pub supi_prefix: String,
    /// The serving PLMN: MCC and MNC
    #[arg(long, value_name = "DIGITS", default_value = "00101", value_parser = parse_plmn)]
    pub plmn: String,
    /// The slice/service type of a subscribed slice
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub sst: u8,
    /// That slice's differentiator, if it has one
    #[arg(long, value_name = "HEX")]
    pub sd: Option<String>,
    /// A DNN of that slice
    #[arg(long, value_name = "NAME", default_value = "internet")]
    pub dnn: String,
    /// The version in Nudr's paths
    #[arg(long, value_name = "VERSION", default_value = "v2", value_parser = ["v1", "v2"])]
    pub nudr_version: String,
    /// Where the UDSF records are
    #[arg(long, value_name = "REALM/STORAGE", default_value = "default/default")]
    pub storage: String,
    /// The size of a record's block
    #[arg(long, value_name = "BYTES", default_value_t = 2048, value_parser = clap::value_parser!(u32).range(12..=1 << 24))]
    pub block_bytes: u32,
}

impl Default for Population {
    fn default() -> Self {
        let matches = Self::augment_args(clap::Command::new("")).get_matches_from([""]);
        Self::from_arg_matches(&matches).expect("every flag has a default")
    }
}

fn parse_plmn(text: &str) -> Result<String, &'static str> {
    let valid = matches!(text.len(), 5 | 6) && text.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| text.into()).ok_or("expected 5 or 6 digits")
}

impl Population {
    pub fn flows(&self, scenario: Scenario) -> Vec<Flow> {
        let step = match scenario {
            Scenario::Auth => self.auth(),
            Scenario::AmData => self.am_data(),
            Scenario::SmData => self.sm_data(),
            Scenario::Datasets => self.datasets(),
            Scenario::SqnPatch => self.sqn_patch(),
            Scenario::AuthStatus => self.auth_status(),
            Scenario::RecordPut => self.record_put(),
            Scenario::RecordGet => self.record_get(),
            Scenario::RecordSearch => self.record_search(),
            Scenario::Mixed => {
                return vec![
                    Flow::weighted(4, self.auth()),
                    Flow::weighted(1, self.sqn_patch()),
                ];
            }
            Scenario::Registration => {
                return vec![Flow {
                    steps: self.registration(),
                    weight: 1,
                }];
            }
        };
        vec![step.into()]
    }

    /// The template of a SUPI.
    pub fn supi(&self) -> String {
        format!("{}$key", self.supi_prefix)
    }

    /// The template of a path under a subscriber.
    pub fn subscription_data(&self, rest: &str) -> String {
        format!(
            "/nudr-dr/{}/subscription-data/{}/{rest}",
            self.nudr_version,
            self.supi()
        )
    }

    pub fn provisioned_data(&self, rest: &str) -> String {
        self.subscription_data(&format!("{}/provisioned-data{rest}", self.plmn))
    }

    pub fn auth_path(&self) -> String {
        self.subscription_data("authentication-data/authentication-subscription")
    }

    pub fn auth(&self) -> Step {
        Step::get("authentication-subscription", self.auth_path())
            .answer_holds("\"authenticationMethod\"")
    }

    pub fn sqn_patch(&self) -> Step {
        Step::new("SQN patch", "PATCH", self.auth_path(), &[204, 200]).body(
            "application/json-patch+json",
            r#"[{"op":"replace","path":"/sequenceNumber/sqn","value":"$serial"}]"#,
        )
    }

    pub fn am_data(&self) -> Step {
        Step::get("am-data", self.provisioned_data("/am-data")).answer_holds("\"nssai\"")
    }

    pub fn sm_data(&self) -> Step {
        let query = format!(
            "/sm-data?single-nssai={}&dnn={}",
            self.snssai_in_query(),
            self.dnn
        );
        Step::get("sm-data", self.provisioned_data(&query)).answer_holds("\"dnnConfigurations\"")
    }

    pub fn datasets(&self) -> Step {
        Step::get(
            "provisioned-data",
            self.provisioned_data("?dataset-names=AM%2CSMF_SEL"),
        )
        .answer_holds("\"smfSelData\"")
    }

    fn auth_status(&self) -> Step {
        let (mcc, mnc) = self.plmn.split_at(3);
        let body = format!(
            r#"{{"nfInstanceId":"{}","success":true,"timeStamp":"2026-01-01T00:00:00.$microsZ","authType":"5G_AKA","servingNetworkName":"5G:mnc{mnc:0>3}.mcc{mcc}.3gppnetwork.org"}}"#,
            instance_id(1),
        );
        self.put(
            "authentication-status",
            "authentication-data/authentication-status",
            &body,
        )
    }

    /// What Open5GS's UDM and PCF ask for an authentication, a registration and a PDU session.
    fn registration(&self) -> Vec<Step> {
        let (mcc, mnc) = self.plmn.split_at(3);
        let plmn = format!(r#"{{"mcc":"{mcc}","mnc":"{mnc}"}}"#);
        let time = r#""registrationTime":"2026-01-01T00:00:00.$microsZ""#;
        let amf = format!(
            r#"{{"amfInstanceId":"{}","pei":"imeisv-000000$key","deregCallbackUri":"http://amf.invalid/namf-callback/v1/{}/dereg-notify","initialRegistrationInd":true,"guami":{{"plmnId":{plmn},"amfId":"010001"}},"ratType":"NR",{time}}}"#,
            instance_id(2),
            self.supi(),
        );
        let smf = format!(
            r#"{{"smfInstanceId":"{}","pduSessionId":1,"singleNssai":{},"dnn":"{}","plmnId":{plmn},{time}}}"#,
            instance_id(3),
            self.snssai(),
            self.dnn,
        );
        let policy = format!(
            "/nudr-dr/{}/policy-data/ues/{}",
            self.nudr_version,
            self.supi()
        );
        let sm_policy = format!(
            "{policy}/sm-data?dnn={}&snssai={}",
            self.dnn,
            self.snssai_in_query()
        );
        vec![
            self.auth(),
            self.auth_status(),
            self.put("amf-3gpp-access", "context-data/amf-3gpp-access", &amf),
            self.am_data(),
            self.am_data()
                .named("am-data, nssai only")
                .at(self.provisioned_data("/am-data?fields=nssai")),
            Step::get(
                "smf-selection-subscription-data",
                self.provisioned_data("/smf-selection-subscription-data"),
            )
            .answer_holds("\"subscribedSnssaiInfos\""),
            self.datasets(),
            Step::get("policy am-data", format!("{policy}/am-data")).answer_holds("{"),
            self.sm_data(),
            self.put("smf-registration", "context-data/smf-registrations/1", &smf),
            Step::get("policy sm-data", sm_policy).answer_holds("\"smPolicySnssaiData\""),
        ]
    }

    fn put(&self, name: &str, rest: &str, body: &str) -> Step {
        Step::new(name, "PUT", self.subscription_data(rest), &[204, 201, 200]).body(JSON, body)
    }

    fn snssai(&self) -> String {
        let sd = self.sd.as_ref().map(|sd| format!(r#","sd":"{sd}""#));
        format!(r#"{{"sst":{}{}}}"#, self.sst, sd.unwrap_or_default())
    }

    fn snssai_in_query(&self) -> String {
        percent_encode(&self.snssai())
    }

    /// The template of a record's path. Ids are scattered, as a network function's are.
    pub fn record_path(&self) -> String {
        format!("/nudsf-dr/v1/{}/records/$hash", self.storage)
    }

    /// The names of a record's tags, with the templates of their values.
    pub fn record_tags(&self) -> [(&'static str, String); 3] {
        [
            ("supi", self.supi()),
            ("guti", "5g-guti-$hash".into()),
            ("amfSet", "set-1".into()),
        ]
    }

    /// Bytes that do not compress, and that differ with each write.
    pub fn record_block(&self) -> Text {
        let mut noise = vec![0; self.block_bytes as usize - SERIAL_BYTES];
        SmallRng::seed_from_u64(0).fill_bytes(&mut noise);
        let serial = Text::template("$serial");
        Text::computed(move |draw, out| {
            serial.append_to(out, draw);
            out.extend_from_slice(&noise);
        })
    }

    pub fn record_put(&self) -> Step {
        let tags = self
            .record_tags()
            .map(|(name, value)| format!(r#""{name}":["{value}"]"#))
            .join(",");
        let parts = [
            Text::template(&format!(
                "--{BOUNDARY}\r\nContent-Id: meta\r\nContent-Type: {JSON}\r\n\r\n{{\"tags\":{{{tags}}}}}\r\n\
                 --{BOUNDARY}\r\nContent-Id: context\r\nContent-Type: application/octet-stream\r\n\
                 Content-Transfer-Encoding: binary\r\n\r\n"
            )),
            self.record_block(),
            Text::template(&format!("\r\n--{BOUNDARY}--\r\n")),
        ];
        let body = Text::computed(move |draw, out| {
            parts.iter().for_each(|part| part.append_to(out, draw))
        });
        Step::new("record PUT", "PUT", self.record_path(), &[201, 204, 200])
            .body(&format!("multipart/mixed; boundary={BOUNDARY}"), body)
    }

    pub fn record_get(&self) -> Step {
        Step::get("record GET", self.record_path()).answer_holds(self.supi())
    }

    pub fn record_search(&self) -> Step {
        let filter = percent_encode(r#"{"op":"EQ","tag":"guti","value":"5g-guti-$hash"}"#);
        Step::get(
            "record search",
            format!("/nudsf-dr/v1/{}/records?filter={filter}", self.storage),
        )
        .answer_holds("records/$hash")
    }
}

fn instance_id(number: u8) -> String {
    format!("00000000-0000-4000-8000-{number:012}")
}

/// Escapes JSON's punctuation for a query, and leaves placeholders as they are.
fn percent_encode(json: &str) -> String {
    let escape = |c: char| match c {
        '{' | '}' | '"' | ':' | ',' => format!("%{:02X}", c as u8),
        _ => c.into(),
    };
    json.chars().map(escape).collect()
}
