//! A mixed UDR and UDSF load that remembers what was acknowledged, and audits a server against it.
//!
//! Each writer has slots of its own, and fills them with contents that follow from a rising
//! generation. A slot must hold its last acknowledged generation or a later one that was sent, and
//! hold it whole.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use crate::load::{self, AMF, AUTHENTICATION, Endpoints, RECORDS, TIMERS, insist, path};
use crate::multipart::Part;
use crate::{Client, Listener, Reply, Request, Value, eventually, json, rfc3339};

const RECORDS_PER_WRITER: u64 = 12;
const IMPORTED_PER_WRITER: usize = 8;
const TIMER_DELAY: Duration = Duration::from_secs(1);
const AM_DATA: &str = "00101/provisioned-data/am-data";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Slot {
    Sqn,
    /// Its index entry is mostly on another shard.
    Gpsi,
    /// A subscription watches it.
    Registration,
    Import,
    /// Generation 0 means absent.
    Record(u64),
}

struct Writer {
    ue: usize,
    generation: u64,
    /// The generations that each slot may hold.
    possible: BTreeMap<Slot, Vec<u64>>,
    /// The callbacks that acknowledged writes have promised.
    owed: Vec<String>,
}

pub struct Ledger {
    writers: Vec<Mutex<Writer>>,
    acknowledged: AtomicU64,
    consumer: Listener,
    heard: Arc<Mutex<HashSet<String>>>,
}

impl Ledger {
    /// Provisions the subscribers from 1 to `writers`, and some from 1,000 up.
    pub fn prepare(server: &Endpoints, writers: usize) -> Self {
        let consumer = Listener::start();
        let heard = Arc::<Mutex<HashSet<_>>>::default();
        let notes = heard.clone();
        consumer.respond_with(move |callback| {
            let mut notes = notes.lock().unwrap();
            notes.insert(callback.path.clone());
            for item in items(&callback.json()["notifyItems"]) {
                let marks = items(&item["changes"]).map(|change| &change["newValue"]);
                notes.extend(marks.map(|mark| format!("{}/{mark}", callback.path)));
            }
            Reply::status(204)
        });
        let prepare = |ue| Mutex::new(Writer::prepare(server, ue, &consumer));
        Self {
            writers: (1..=writers).map(prepare).collect(),
            acknowledged: AtomicU64::new(0),
            consumer,
            heard,
        }
    }

    /// Makes one write as the writer with this index, and says whether it was acknowledged.
    pub fn write(&self, writer: usize, server: &Endpoints) -> bool {
        let is_acknowledged = self.writers[writer]
            .lock()
            .unwrap()
            .write(server, &self.consumer);
        self.acknowledged.fetch_add(is_acknowledged.into(), Relaxed);
        if !is_acknowledged {
            load::back_off();
        }
        is_acknowledged
    }

    /// A step for each writer, on connections of its own.
    pub fn steps(&self, server: &Endpoints) -> Vec<load::Step<'_>> {
        let step = |writer| -> load::Step<'_> {
            let server = server.another();
            Box::new(move || _ = self.write(writer, &server))
        };
        (0..self.writers.len()).map(step).collect()
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged.load(Relaxed)
    }

    #[track_caller]
    pub fn wait_for_writes(&self, count: u64) {
        let goal = self.acknowledged() + count;
        eventually("writes to be acknowledged", || self.acknowledged() >= goal);
    }

    /// Demands that nothing is lost or partial. What it finds counts as acknowledged from then on.
    pub fn audit(&self, sbi: &Client) {
        for writer in &self.writers {
            let writer = &mut *writer.lock().unwrap();
            for (slot, possible) in writer.possible.clone() {
                let stored = writer.read(sbi, slot);
                assert!(
                    stored
                        .iter()
                        .all(|generation| possible.contains(generation)),
                    "{slot:?} of subscriber {} holds {stored:?}, not one of {possible:?}",
                    writer.ue
                );
                writer.possible.insert(slot, stored);
            }
        }
    }

    /// Waits for every notification and timer that was promised, and returns how many they are.
    pub fn audit_callbacks(&self) -> usize {
        let owed_to = |writer: &Mutex<Writer>| writer.lock().unwrap().owed.clone();
        let owed: Vec<_> = self.writers.iter().flat_map(owed_to).collect();
        for callback in &owed {
            eventually(callback, || self.heard.lock().unwrap().contains(callback));
        }
        owed.len()
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

impl Writer {
    fn prepare(server: &Endpoints, ue: usize, consumer: &Listener) -> Self {
        let slots = [Slot::Sqn, Slot::Gpsi, Slot::Registration, Slot::Import];
        let slots = slots
            .into_iter()
            .chain((0..RECORDS_PER_WRITER).map(Slot::Record));
        let writer = Self {
            ue,
            generation: 0,
            possible: slots.map(|slot| (slot, vec![0])).collect(),
            owed: Vec::new(),
        };
        let subscription = json!({
            "callbackReference": consumer.uri(&format!("/changed/{ue}")),
            "monitoredResourceUris": [path(ue, AMF)],
        });
        let sbi = &server.sbi;
        for request in [
            load::import(&server.admin, writer.imported().chain([ue]), 0),
            writer.request(server, Slot::Gpsi, 0),
            sbi.request("PUT", path(ue, AMF))
                .json(&load::registration("mark", json!(0))),
            sbi.request("POST", "/nudr-dr/v2/subscription-data/subs-to-notify")
                .json(&subscription),
        ] {
            insist(request).expect_success();
        }
        writer
    }

    fn write(&mut self, server: &Endpoints, consumer: &Listener) -> bool {
        self.generation += 1;
        let record = Slot::Record(fastrand::u64(..RECORDS_PER_WRITER));
        let (slot, generation) = match self.generation % 10 {
            1 | 6 => (Slot::Sqn, self.generation),
            2 => (Slot::Gpsi, self.generation),
            3 => (Slot::Registration, self.generation),
            4 => (Slot::Import, self.generation),
            5 => return self.start_timer(&server.sbi, consumer),
            7 => (record, 0),
            _ => (record, self.generation),
        };
        let answer = self.request(server, slot, generation).try_send();
        let possible = self.possible.entry(slot).or_default();
        let Some(answer) = answer.ok().filter(|answer| answer.status < 500) else {
            possible.push(generation);
            return false;
        };
        if (generation, answer.status) != (0, 404) {
            answer.expect_success();
        }
        *possible = vec![generation];
        if slot == Slot::Registration {
            self.owed.push(format!("/changed/{}/{generation}", self.ue));
        }
        true
    }

    fn start_timer(&mut self, sbi: &Client, consumer: &Listener) -> bool {
        let id = format!("{}-{}", self.ue, self.generation);
        let callback = format!("/timer/{id}");
        let due = SystemTime::now() + TIMER_DELAY;
        let timer = json!({"expires": rfc3339(due), "callbackReference": consumer.uri(&callback)});
        match sbi
            .request("PUT", format!("{TIMERS}/{id}"))
            .json(&timer)
            .try_send()
        {
            Ok(answer) if answer.is_success() => {
                self.owed.push(callback);
                true
            }
            // One that arrives after its time is refused.
            Ok(answer) if answer.status < 500 && SystemTime::now() < due => panic!("{answer}"),
            _ => false,
        }
    }

    fn request(&self, server: &Endpoints, slot: Slot, generation: u64) -> Request {
        let sbi = &server.sbi;
        let replace = |resource, pointer: &str, value: Value| {
            let patch = json!([{"op": "replace", "path": pointer, "value": value}]);
            sbi.request("PATCH", path(self.ue, resource))
                .json_patch(&patch)
        };
        match slot {
            Slot::Sqn => replace(
                AUTHENTICATION,
                "/sequenceNumber/sqn",
                json!(format!("{generation:012}")),
            ),
            Slot::Registration => replace(AMF, "/mark", json!(generation)),
            Slot::Gpsi => server
                .admin
                .request("PUT", path(self.ue, AM_DATA))
                .json(&json!({"gpsis": [self.gpsi(generation)], "mark": generation})),
            Slot::Import => load::import(&server.admin, self.imported(), generation),
            Slot::Record(number) if generation == 0 => sbi.request("DELETE", self.record(number)),
            Slot::Record(number) => sbi
                .request("PUT", self.record(number))
                .parts(&record(generation)),
        }
    }

    fn read(&self, sbi: &Client, slot: Slot) -> Vec<u64> {
        let get = |target: String| insist(sbi.request("GET", target));
        let document = |resource| get(path(self.ue, resource)).expect(200).json();
        let number = |text: &Value| text.as_str().unwrap().parse().unwrap();
        vec![match slot {
            Slot::Sqn => number(&document(AUTHENTICATION)["sequenceNumber"]["sqn"]),
            Slot::Registration => document(AMF)["mark"].as_u64().unwrap(),
            Slot::Gpsi => {
                let generation = document(AM_DATA)["mark"].as_u64().unwrap();
                let gpsi = self.gpsi(generation);
                // After a change of leader, an entry for another shard may still be on its way.
                eventually(&format!("{gpsi} to be indexed"), || {
                    let found = get(format!(
                        "/nudr-dr/v2/subscription-data/{gpsi}/identity-data"
                    ));
                    found.text().contains(&load::supi(self.ue))
                });
                generation
            }
            Slot::Import => {
                return self
                    .imported()
                    .map(|ue| load::imported_mark(sbi, ue))
                    .collect();
            }
            Slot::Record(index) => match get(self.record(index)) {
                absent if absent.status == 404 => 0,
                found => {
                    let parts = found.expect(200).parts();
                    let generation = number(&parts[0].json()["tags"]["generation"][0]);
                    let blocks = |parts: &[Part]| {
                        Vec::from_iter(parts[1..].iter().map(|part| part.body.clone()))
                    };
                    assert!(
                        blocks(&parts) == blocks(&record(generation)),
                        "{slot:?} is not whole"
                    );
                    generation
                }
            },
        }]
    }

    fn imported(&self) -> Range<usize> {
        1000 * self.ue..1000 * self.ue + IMPORTED_PER_WRITER
    }

    fn gpsi(&self, generation: u64) -> String {
        format!("msisdn-1{:02}{generation:010}", self.ue)
    }

    fn record(&self, number: u64) -> String {
        format!("{RECORDS}/{}-{number}", self.ue)
    }
}

fn record(generation: u64) -> [Part; 3] {
    let mut random = fastrand::Rng::with_seed(generation);
    let mut block = |id| {
        let mut bytes = vec![0; random.usize(1..12_000)];
        random.fill(&mut bytes);
        Part::new(id, "application/octet-stream", bytes)
    };
    let meta = json!({"tags": {"generation": [generation.to_string()]}});
    [Part::meta(&meta), block("a"), block("b")]
}
