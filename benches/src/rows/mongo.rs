//! What Open5GS asks of MongoDB at each attach, from nudra and from MongoDB by the same driver.
//!
//! MongoDB's protocol has one request in flight on a connection.

use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use mongodb::bson::oid::ObjectId;
use mongodb::bson::{Document, RawDocumentBuf, doc};
use mongodb::options::IndexOptions;
use mongodb::{Client, Collection, IndexModel};

use super::Lines;
use crate::Rig;
use crate::process::Process;
use crate::results::Bound::AtMost;
use crate::results::{Line, Series};
use crate::servers::free_addresses;
use crate::servers::nudra::Serve;

const CONNECTIONS: u64 = 64;
const INSERT_BATCH: u64 = 1000;
/// Both servers are filled through the driver, which takes long for more.
const SUBSCRIBERS_MAX: u64 = 100_000;

#[derive(Clone, Copy)]
enum Request {
    Find,
    StepSqn,
}

struct Side<'p> {
    process: &'p Process,
    subscribers: Collection<Document>,
    count: u64,
}

pub fn beside_mongodb(rig: &Rig) -> Lines {
    let [our_address, their_address]: [SocketAddr; 2] = free_addresses(2)?[..].try_into()?;
    let [our_data, their_data] = [rig.scratch()?, rig.scratch()?];
    let nudra = Serve::new(rig, our_data.path())
        .with(["--mongo-listen".into(), our_address.to_string()])
        .start()?;
    let arguments = [
        format!("--dbpath={}", their_data.path().display()),
        "--bind_ip=127.0.0.1".into(),
        format!("--port={}", their_address.port()),
        "--nounixsocket".into(),
        "--quiet".into(),
    ];
    let mut mongod = Process::spawn("mongod", &arguments, &rig.server_core)?;
    mongod.until(|_| Ok(TcpStream::connect(their_address)?))?;

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let count = rig.options.size.min(SUBSCRIBERS_MAX);
    let mut sides = Vec::new();
    for (process, address) in [(&nudra.process, our_address), (&mongod, their_address)] {
        let uri = format!("mongodb://{address}/?journal=true&maxPoolSize={CONNECTIONS}");
        let side = async {
            let database = Client::with_uri_str(uri).await?.database("open5gs");
            let side = Side {
                process,
                subscribers: database.collection("subscribers"),
                count,
            };
            side.fill().await?;
            side.measure(Request::Find, rig.options.read_seconds)
                .await?;
            Ok(side)
        };
        sides.push(rig.preparing(|| runtime.block_on(side))?);
    }
    let compare = |what, request, time| {
        let [ours, theirs] =
            rig.alternate(|side| runtime.block_on(sides[side].measure(request, time)))?;
        let ours = Series::new("nudra", "µs", ours);
        Ok(Line::ratio(what, ours, Series::new("MongoDB", "µs", theirs)).must(AtMost(0.25)))
    };
    let options = &rig.options;
    [
        compare(
            "CPU a MongoDB find by IMSI",
            Request::Find,
            options.read_seconds,
        ),
        compare(
            "CPU a journalled $inc of the SQN",
            Request::StepSqn,
            options.write_seconds,
        ),
    ]
    .into_iter()
    .collect()
}

impl Side<'_> {
    async fn fill(&self) -> Result<()> {
        let unique = IndexOptions::builder().unique(true).build();
        let index = IndexModel::builder().keys(doc! {"imsi": 1}).options(unique);
        self.subscribers.create_index(index.build()).await?;
        for first in (0..self.count).step_by(INSERT_BATCH as usize) {
            let batch = (first..self.count.min(first + INSERT_BATCH)).map(subscriber);
            self.subscribers.insert_many(batch).ordered(false).await?;
        }
        Ok(())
    }

    /// The server's CPU time a request in microseconds, with what writes leave for later.
    async fn measure(&self, request: Request, time: Duration) -> Result<f64> {
        self.process.wait_until_idle()?;
        let before = self.process.cpu()?;
        let end = Instant::now() + time;
        let connection = |_| async {
            let mut requests = 0u64;
            while Instant::now() < end {
                self.send(request).await?;
                requests += 1;
            }
            anyhow::Ok(requests)
        };
        let requests: u64 = try_join_all((0..CONNECTIONS).map(connection))
            .await?
            .iter()
            .sum();
        self.process.check_confined()?;
        self.process.wait_until_idle()?;
        Ok((self.process.cpu()? - before).as_secs_f64() * 1e6 / requests as f64)
    }

    async fn send(&self, request: Request) -> Result<()> {
        let imsi = imsi(fastrand::u64(..self.count));
        let filter = doc! {"imsi": &imsi};
        match request {
            Request::Find => {
                let subscribers = self.subscribers.clone_with_type::<RawDocumentBuf>();
                let found = subscribers
                    .find_one(filter)
                    .await?
                    .context("a subscriber is missing")?;
                ensure!(
                    found.get_str("imsi")? == imsi,
                    "another subscriber was found"
                );
            }
            Request::StepSqn => {
                let step = doc! {"$inc": {"security.sqn": 32i64}};
                let outcome = self.subscribers.update_one(filter, step).await?;
                ensure!(outcome.modified_count == 1, "an SQN did not change");
            }
        }
        Ok(())
    }
}

fn imsi(number: u64) -> String {
    format!("00101{number:010}")
}

/// With the members and the ids that the WebUI gives one.
fn subscriber(number: u64) -> Document {
    let key = || format!("{:032X}", fastrand::u128(..));
    let ambr = doc! {"downlink": {"value": 1, "unit": 3}, "uplink": {"value": 1, "unit": 3}};
    let arp =
        doc! {"priority_level": 8, "pre_emption_capability": 1, "pre_emption_vulnerability": 1};
    let session = doc! {
        "qos": {"arp": arp, "index": 9}, "ambr": &ambr, "_id": ObjectId::new(),
        "name": "internet", "type": 3, "pcc_rule": [],
    };
    doc! {
        "_id": ObjectId::new(), "ambr": ambr, "schema_version": 1, "msisdn": [format!("1555{number:07}")],
        "imeisv": [], "mme_host": [], "mme_realm": [], "purge_flag": [],
        "access_restriction_data": 32, "subscriber_status": 0, "operator_determined_barring": 0,
        "network_access_mode": 0, "subscribed_rau_tau_timer": 12, "imsi": imsi(number),
        "security": {"k": key(), "amf": "8000", "op": null, "opc": key(), "sqn": 64i64},
        "slice": [{"_id": ObjectId::new(), "sst": 1, "default_indicator": true, "session": [session]}],
        "__v": 0,
    }
}
