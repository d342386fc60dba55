//! What the workloads share: where they send, how they run, and the subscribers that they use.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crate::{Client, Request, Response, Value, json, wait_for};

pub const RECORDS: &str = "/nudsf-dr/v1/default/default/records";
pub const TIMERS: &str = "/nudsf-timer/v1/default/default/timers";
pub const AUTHENTICATION: &str = "authentication-data/authentication-subscription";
pub const AMF: &str = "context-data/amf-3gpp-access";

/// Both listeners of one server.
#[derive(Clone)]
pub struct Endpoints {
    pub sbi: Client,
    pub admin: Client,
}

impl Endpoints {
    /// The same server on connections of their own, and so perhaps on another worker.
    pub fn another(&self) -> Self {
        Self {
            sbi: self.sbi.another(),
            admin: self.admin.another(),
        }
    }
}

/// One turn of one client.
pub type Step<'a> = Box<dyn FnMut() + Send + 'a>;

/// Repeats each step on a thread of its own for as long as `main` runs.
pub fn repeat_during<'a, T>(
    steps: impl IntoIterator<Item = Step<'a>>,
    main: impl FnOnce() -> T,
) -> T {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_over = &AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = StopOnDrop(is_over);
        for mut step in steps {
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    step();
                }
            });
        }
        main()
    })
}

/// Keeps a client from spinning while its server fails.
pub fn back_off() {
    thread::sleep(Duration::from_millis(20));
}

/// The size of a run: the environment variable, or else `default`.
pub fn size(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().expect("a number"))
}

/// The binary under test: `NUDRA_TEST_BINARY`, such as a release build, or else `built`.
pub fn binary(built: &str) -> String {
    std::env::var("NUDRA_TEST_BINARY").unwrap_or(built.into())
}

/// A loopback address that nobody else uses, so that a killed server's port stays vacant.
pub fn private_loopback() -> Ipv4Addr {
    Ipv4Addr::new(
        127,
        fastrand::u8(2..),
        fastrand::u8(..),
        fastrand::u8(1..255),
    )
}

/// Sends a request that is safe to repeat until it gets an answer other than a 5xx.
#[track_caller]
pub fn insist(request: Request) -> Response {
    wait_for("an answer that is no 5xx", || {
        request
            .clone()
            .try_send()
            .ok()
            .filter(|answer| answer.status < 500)
    })
}

pub fn supi(ue: usize) -> String {
    format!("imsi-00101{ue:010}")
}

/// The bytes by which a test finds a subscriber's authentication subscription in a data file.
pub fn stored_key(ue: usize) -> Vec<u8> {
    let digits = supi(ue).into_bytes().into_iter().filter(u8::is_ascii_digit);
    let packed = digits.fold(1, |packed, digit| packed << 4 | u64::from(digit - b'0' + 1));
    [&[1][..], &packed.to_be_bytes()].concat()
}

/// The path of a resource of a subscriber.
pub fn path(ue: usize, resource: &str) -> String {
    format!("/nudr-dr/v2/subscription-data/{}/{resource}", supi(ue))
}

/// An AMF registration with one more attribute, which the UDR keeps.
pub fn registration(name: &str, value: Value) -> Value {
    json!({
        "amfInstanceId": "5b1a7c52-0000-4000-8000-000000000001",
        "deregCallbackUri": "http://amf.invalid/deregistered",
        "guami": {"plmnId": {"mcc": "001", "mnc": "01"}, "amfId": "020040"},
        "ratType": "NR",
        name: value,
    })
}

/// Imports subscribers whose two provisioned documents both hold `mark`.
pub fn import(admin: &Client, ues: impl IntoIterator<Item = usize>, mark: u64) -> Request {
    let keys = json!({
        "authenticationMethod": "5G_AKA",
        "encPermanentKey": "000102030405060708090a0b0c0d0e0f",
        "encOpcKey": "0f0e0d0c0b0a09080706050403020100",
        "authenticationManagementField": "8000",
        "sequenceNumber": {"sqn": "000000000000"},
    });
    let marked = json!({"mark": mark, "padding": "x".repeat(600)});
    let mut lines = String::new();
    for ue in ues {
        for (resource, body) in [
            (AUTHENTICATION, &keys),
            ("00101/provisioned-data/am-data", &marked),
            (
                "00101/provisioned-data/smf-selection-subscription-data",
                &marked,
            ),
        ] {
            lines += &format!("{}\n", json!({"path": path(ue, resource), "body": body}));
        }
    }
    admin.request("POST", "/import").bytes(lines)
}

/// The mark of an [imported](import) subscriber, read in one request. Both documents must agree.
#[track_caller]
pub fn imported_mark(sbi: &Client, ue: usize) -> u64 {
    let answer = insist(sbi.request("GET", path(ue, "00101/provisioned-data")));
    let sets = answer.expect(200).json();
    let mark = &sets["amData"]["mark"];
    assert_eq!(
        *mark, sets["smfSelData"]["mark"],
        "half of a commit is visible"
    );
    mark.as_u64().expect("a mark")
}
