use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use nudra_testkit::multipart::Part;
use nudra_testkit::{
    Listener, Outcome, Program, Server, ServerBuilder, TempDir, Value, json, temp_dir,
};

const BINARY: &str = env!("CARGO_BIN_EXE_nudra");

// Test set 1 of TS 35.207.
pub const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
pub const OP: &str = "cdc202d5123e20f62b6d676ac72cb318";
pub const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";
pub const OTHER_K: &str = "00f1e2d3c4b5a6978877665544332211";

/// Bodies by path.
pub type Documents = BTreeMap<String, Value>;

/// Splits `words` at spaces.
pub fn nudra(words: &str) -> Program {
    Program::new(BINARY).args(words.split_whitespace())
}

pub fn serve() -> ServerBuilder {
    Server::builder(BINARY)
}

pub fn live(server: &Server, words: &str) -> Program {
    nudra(words).arg("--admin").arg(server.admin().origin())
}

pub fn imsi(number: u64) -> String {
    format!("00101{number:010}")
}

pub fn ue(number: u64) -> String {
    format!("/nudr-dr/v2/subscription-data/imsi-{}", imsi(number))
}

pub fn authentication(number: u64) -> String {
    format!(
        "{}/authentication-data/authentication-subscription",
        ue(number)
    )
}

pub fn provisioned(number: u64, plmn: &str, data_set: &str) -> String {
    format!("{}/{plmn}/provisioned-data/{data_set}", ue(number))
}

pub fn line(path: &str, body: &Value) -> String {
    format!("{}\n", json!({"path": path, "body": body}))
}

#[track_caller]
pub fn documents(export: Program) -> Documents {
    let lines = export.run().expect_success().json_lines().into_iter();
    lines
        .map(|line| {
            (
                line["path"].as_str().unwrap().to_owned(),
                line["body"].clone(),
            )
        })
        .collect()
}

#[track_caller]
pub fn assert_shows_no_key(text: &str) {
    for key in [K, OP, OPC, OTHER_K] {
        assert!(
            !text.to_lowercase().contains(&key[2..18]),
            "a key is shown: {text}"
        );
    }
}

/// Every file at or below `path`.
pub fn files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| files(&entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path.into()],
    }
}

/// A place for files, and a data directory in it that is not made yet.
pub struct Site(TempDir);

impl Site {
    pub fn new() -> Self {
        Self(temp_dir())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn data(&self) -> PathBuf {
        self.path("data")
    }

    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// Writes a collection of free5GC, whose documents belong to these subscribers, into `dump`.
    pub fn collection(&self, name: &str, documents: &[(u64, Value)]) {
        let lines = documents.iter().map(|(number, document)| {
            let mut document = document.clone();
            document["ueId"] = format!("imsi-{}", imsi(*number)).into();
            document["_id"] = json!({"$oid": "00"});
            format!("{document}\n")
        });
        self.file(&format!("dump/{name}.json"), lines.collect::<String>());
    }

    pub fn offline(&self, words: &str) -> Program {
        nudra(words).arg("--data").arg(self.data())
    }

    /// Imports from standard input.
    pub fn import(&self, flags: &str, content: impl Into<Vec<u8>>) -> Outcome {
        self.offline(&format!("import - {flags}"))
            .stdin(content)
            .run()
    }

    #[track_caller]
    pub fn export(&self) -> Documents {
        documents(self.offline("export"))
    }

    pub fn serve(&self) -> ServerBuilder {
        serve().data_dir(self.data())
    }
}

/// What an empty directory holds after importing `content`.
#[track_caller]
pub fn imported(content: impl Into<Vec<u8>>) -> Documents {
    let site = Site::new();
    site.import("--shards 1", content).expect_success();
    site.export()
}

/// The documents of 3GPP, without the types that Open5GS's database had.
pub fn served(mut stored: Documents) -> Documents {
    stored.retain(|path, _| path.starts_with("/nudr-dr"));
    stored
}

pub const FREE5GC_KEYS: &str = "subscriptionData.authenticationData.authenticationSubscription";
pub const FREE5GC_AMF: &str = "subscriptionData.contextData.amf3gppAccess";

pub fn keys(sqn: &str) -> Value {
    json!({"authenticationMethod": "5G_AKA", "encPermanentKey": K, "encOpcKey": OPC, "sequenceNumber": {"sqn": sqn}})
}

pub fn amf_registration(callback: &str) -> Value {
    json!({
        "amfInstanceId": "0b1c2d3e-4f50-4a61-8b72-9c8d7e6f5a4b", "deregCallbackUri": callback, "ratType": "NR",
        "guami": {"plmnId": {"mcc": "001", "mnc": "01"}, "amfId": "010041"},
    })
}

pub fn open5gs_session(name: &str) -> Value {
    let rate = json!({"value": 5, "unit": 2});
    let arp =
        json!({"priority_level": 8, "pre_emption_capability": 1, "pre_emption_vulnerability": 1});
    json!({"name": name, "type": 3, "qos": {"index": 9, "arp": arp}, "ambr": {"uplink": rate, "downlink": rate}})
}

/// A subscriber of Open5GS with these sessions in slice 1.
pub fn open5gs(number: u64, sessions: &[Value]) -> Value {
    json!({
        "imsi": imsi(number), "security": {"k": K, "opc": OPC, "sqn": 64},
        "slice": [{"sst": 1, "default_indicator": true, "session": sessions}],
    })
}

/// Its one session has both static addresses, and routes in spellings that 3GPP forbids.
pub fn open5gs_with_addresses(number: u64) -> Value {
    let mut session = open5gs_session("internet");
    session["ue"] = json!({"ipv4": "10.45.0.7", "ipv6": "2001:db8::7"});
    session["ipv4_framed_routes"] = json!(["192.0.2.1", "nowhere"]);
    session["ipv6_framed_routes"] = json!(["2001:0DB8:1::/48"]);
    open5gs(number, &[session])
}

pub fn subscribe(server: &Server, consumer: &Listener, monitored: &str) {
    let subscription = json!({"callbackReference": consumer.uri("/changed"), "monitoredResourceUris": [monitored]});
    server
        .sbi()
        .post(
            "/nudr-dr/v2/subscription-data/subs-to-notify",
            &subscription,
        )
        .expect(201);
}

/// Adds one of each family of stored data to a server with generated subscribers.
pub fn fill_with_every_family(server: &Server, consumer: &Listener) {
    let admin = server.admin();
    admin
        .put(
            "/profiles/iot",
            &json!({"slices": [{"sst": 3, "dnns": [{"name": "iot"}]}]}),
        )
        .expect(201);
    admin
        .merge_patch(
            format!("/subscribers/{}", imsi(2)),
            &json!({"profile": "iot"}),
        )
        .expect(200);
    admin
        .put("/nf-groups/UDM/east", &json!({"routingIndicators": ["12"]}))
        .expect(201);
    let pfd = json!({"applicationId": "app", "pfds": [{"pfdId": "1"}]});
    admin
        .put("/nudr-dr/v2/application-data/pfds/app", &pfd)
        .expect(201);
    subscribe(
        server,
        consumer,
        "/nudr-dr/v2/subscription-data/msisdn-15550000000001/pp-data",
    );
    let record = [
        Part::meta(&json!({"tags": {"cell": ["7"]}})),
        Part::new("a", "application/octet-stream", [0, 255]),
    ];
    server
        .sbi()
        .request("PUT", "/nudsf-dr/v1/default/default/records/r")
        .parts(&record)
        .send()
        .expect(201);
}

pub const GOLD: &str = r#"
ambr = { uplink = "50 Mbps", downlink = "2 Gbps" }
[[slices]]
sst = 1
dnns = [{ name = "internet", 5qi = 7 }, { name = "ims", 5qi = 5 }]
"#;

#[track_caller]
pub fn printed(program: Program) -> Value {
    serde_json::from_str(&program.arg("--json").run().expect_success().stdout).unwrap()
}

/// Runs a command that must succeed on a server, and gives its notes.
#[track_caller]
pub fn run(server: &Server, words: &str) -> String {
    live(server, words).run().expect_success().stderr
}

pub fn subscriber_path(number: u64) -> String {
    format!("/subscribers/{}", imsi(number))
}

#[track_caller]
pub fn subscriber(server: &Server, number: u64) -> Value {
    server
        .admin()
        .get(subscriber_path(number))
        .expect(200)
        .json()
}

/// A server with generated subscribers on three shards, and the profile `gold`.
pub fn with_gold(count: u64) -> Server {
    let server = serve()
        .args(["--demo", &count.to_string(), "--shards", "3"])
        .start();
    live(&server, "profile set gold -")
        .stdin(GOLD)
        .run()
        .expect_success();
    server
}

/// Whether any file under `path` has these bytes.
pub fn holds(path: &Path, needle: impl AsRef<[u8]>) -> bool {
    let holds = |file| memchr::memmem::find(&fs::read(file).unwrap(), needle.as_ref()).is_some();
    files(path).iter().any(holds)
}
