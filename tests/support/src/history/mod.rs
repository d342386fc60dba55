//! Records concurrent GET, PATCH and If-Match on lists, and checks that they are linearizable.

mod check;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use self::check::{Action, Operation, Outcome, check};
use crate::load::{self, AMF, Endpoints, RECORDS, insist};
use crate::multipart::Part;
use crate::{Client, Response, Value, json};

/// All clients work on one list until it has had this many operations, and then on the next.
const OPERATIONS_PER_LIST: usize = 100;
const LISTS: usize = 16;
const FIRST_UE: usize = 500;

/// Half of the lists are in UDR documents, and half in the tags of UDSF records.
struct List {
    path: String,
    pointer: &'static str,
    operations: Mutex<Vec<Operation>>,
}

pub struct History {
    lists: Vec<List>,
    clock: AtomicU64,
    turns: AtomicUsize,
    appends: AtomicUsize,
    conflicts: AtomicUsize,
}

impl History {
    /// Provisions some subscribers from 500 up.
    pub fn prepare(server: &Endpoints) -> Self {
        insist(load::import(&server.admin, FIRST_UE..FIRST_UE + LISTS, 0)).expect_success();
        // A tag cannot be empty, so each list has a head that does not count.
        let head = json!(["head"]);
        let list = |number| {
            let (path, pointer, creation) = if number % 2 == 0 {
                let path = load::path(FIRST_UE + number, AMF);
                let put = server.sbi.request("PUT", &path);
                (
                    path,
                    "/list",
                    put.json(&load::registration("list", head.clone())),
                )
            } else {
                let record = format!("{RECORDS}/list-{number}");
                let put = server.sbi.request("PUT", &record);
                let meta = Part::meta(&json!({"tags": {"list": head}}));
                (record + "/meta", "/tags/list", put.parts(&[meta]))
            };
            insist(creation).expect_success();
            List {
                path,
                pointer,
                operations: Mutex::default(),
            }
        };
        Self {
            lists: (0..LISTS).map(list).collect(),
            clock: AtomicU64::new(1),
            turns: AtomicUsize::new(0),
            appends: AtomicUsize::new(0),
            conflicts: AtomicUsize::new(0),
        }
    }

    /// Reads, appends, or reads and then appends if nothing has changed.
    pub fn act(&self, sbi: &Client) {
        /// Well below the most values that a record's tags may have.
        const APPENDS_MAX: usize = 800;
        let list = &self.lists[self.turns.fetch_add(1, SeqCst) / OPERATIONS_PER_LIST % LISTS];
        let is_full = list
            .operations
            .lock()
            .unwrap()
            .iter()
            .filter(|done| matches!(done.action, Action::Append { .. }))
            .count()
            > APPENDS_MAX;
        match fastrand::u8(..4) {
            0 if !is_full => self.append(sbi, list, None),
            1 | 2 if !is_full => {
                if let Some(seen) = self.read(sbi, list) {
                    self.append(sbi, list, Some(seen));
                }
            }
            _ => _ = self.read(sbi, list),
        }
    }

    /// Appends that were acknowledged.
    pub fn appends(&self) -> usize {
        self.appends.load(SeqCst)
    }

    /// Appends whose If-Match failed.
    pub fn conflicts(&self) -> usize {
        self.conflicts.load(SeqCst)
    }

    /// Checks all operations against the lists as they are now, and returns how many they are.
    #[track_caller]
    pub fn check(&self, sbi: &Client) -> usize {
        let mut count = 0;
        for list in &self.lists {
            let began = self.tick();
            let answer = insist(sbi.request("GET", &list.path)).expect(200);
            let last = self.note_read(list, began, &answer);
            let operations = list.operations.lock().unwrap();
            if let Err(fault) = check(&operations, &last) {
                panic!("{} is not linearizable: {fault}", list.path);
            }
            count += operations.len();
        }
        count
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst)
    }

    fn note(&self, list: &List, began: u64, action: Action) {
        let ended = self.tick();
        list.operations.lock().unwrap().push(Operation {
            began,
            ended,
            action,
        });
    }

    fn note_read(&self, list: &List, began: u64, answer: &Response) -> Vec<u64> {
        let document = answer.json();
        let texts = document
            .pointer(list.pointer)
            .and_then(Value::as_array)
            .expect("the list");
        let values: Vec<_> = texts[1..]
            .iter()
            .map(|text| text.as_str().unwrap().parse().unwrap())
            .collect();
        self.note(
            list,
            began,
            Action::Read {
                list: values.clone(),
                etag: answer.etag(),
            },
        );
        values
    }

    /// The list's length and ETag.
    fn read(&self, sbi: &Client, list: &List) -> Option<(usize, String)> {
        let began = self.tick();
        match sbi.request("GET", &list.path).try_send() {
            Ok(answer) if answer.status < 500 => {
                let answer = answer.expect(200);
                Some((self.note_read(list, began, &answer).len(), answer.etag()))
            }
            _ => {
                load::back_off();
                None
            }
        }
    }

    fn append(&self, sbi: &Client, list: &List, seen: Option<(usize, String)>) {
        let value = self.tick();
        let patch = json!([{"op": "add", "path": format!("{}/-", list.pointer), "value": value.to_string()}]);
        let mut request = sbi.request("PATCH", &list.path).json_patch(&patch);
        if let Some((_, etag)) = &seen {
            request = request.header("if-match", etag);
        }
        let outcome = match request.try_send() {
            Ok(answer) => match answer.status {
                204 => Outcome::Acknowledged,
                412 => Outcome::PreconditionFailed,
                503 => Outcome::Refused,
                500.. => Outcome::Unknown,
                _ => panic!("{answer}"),
            },
            Err(_) => Outcome::Unknown,
        };
        let if_len = seen.map(|(len, _)| len);
        self.note(
            list,
            value,
            Action::Append {
                value,
                if_len,
                outcome,
            },
        );
        match outcome {
            Outcome::Acknowledged => _ = self.appends.fetch_add(1, SeqCst),
            Outcome::PreconditionFailed => _ = self.conflicts.fetch_add(1, SeqCst),
            Outcome::Refused | Outcome::Unknown => load::back_off(),
        }
    }
}
