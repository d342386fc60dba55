//! Adds, changes and deletes one subscriber or a range of them.

use std::panic::resume_unwind;
use std::thread;

use serde_json::{Map, Value};

use super::edit::{self, BUILT_IN, Edit, Rules};
use super::notes::Notes;
use super::profiles::Chosen;
use super::{bulk, identity, summary};
use crate::base::contract::Cause;
use crate::base::data::Commit;
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::model::user_exists;
use crate::functions::nudr::provision;

pub const RANGE_MAX: u64 = 1_000_000;
/// Each subscriber's deletion waits for a sync, which concurrent ones share.
const DELETERS: u64 = 32;

/// `count` SUPIs, counting up from `first`.
pub struct Range {
    pub first: String,
    pub last: String,
    pub count: u64,
}

/// What a write demands of each subscriber.
#[derive(Clone, Copy)]
pub enum Expect {
    New,
    Existing,
    Either,
}

/// A request's body.
pub struct Request {
    /// As it was written.
    pub supi: Option<String>,
    pub profile: Option<String>,
    pub edit: Edit,
    /// Members that a read gives, and that a write cannot set.
    pub read_only: Map<String, Value>,
}

impl Request {
    pub fn parse(body: &[u8]) -> Result<Self, Problem> {
        let malformed = |cause: String| Problem::new(Cause::InvalidMsgFormat, cause);
        let body: Value = serde_json::from_slice(body)
            .map_err(|error| malformed(format!("the body is not JSON: {error}")))?;
        let members = body
            .as_object()
            .ok_or_else(|| malformed("the body must be a JSON object".into()))?;
        let mut request = Self {
            supi: None,
            profile: None,
            edit: Edit::default(),
            read_only: Map::new(),
        };
        for (name, value) in members.iter().filter(|(_, value)| !value.is_null()) {
            request.set(name, value).map_err(|cause| {
                Problem::invalid(Cause::OptionalIeIncorrect, &format!("/{name}"), &cause)
            })?;
        }
        Ok(request)
    }

    fn set(&mut self, name: &str, value: &Value) -> Result<(), String> {
        fn text(value: &Value) -> Result<&str, String> {
            value.as_str().ok_or_else(|| "must be a string".into())
        }
        let edit = &mut self.edit;
        match name {
            "supi" => {
                identity::supi(text(value)?)?;
                self.supi = Some(text(value)?.to_owned());
            }
            "profile" => self.profile = Some(text(value)?.to_owned()),
            "k" => edit.k = Some(text(value)?.parse()?),
            "opc" => edit.opc = Some(text(value)?.parse()?),
            "op" => edit.op = Some(text(value)?.parse()?),
            "amf" => edit.amf = Some(text(value)?.parse()?),
            "sqn" => edit.sqn = Some(text(value)?.parse()?),
            "msisdns" => {
                let msisdns = value.as_array().ok_or("must be an array")?.iter();
                edit.msisdns = Some(
                    msisdns
                        .map(|msisdn| identity::msisdn(text(msisdn)?))
                        .collect::<Result<_, _>>()?,
                );
            }
            "authenticationMethod" | "ambr" | "slices" => {
                self.read_only.insert(name.into(), value.clone());
            }
            "sqnsKept" | "notes" => {}
            _ => {
                return Err("is not one of supi, k, opc, op, amf, sqn, msisdns and profile".into());
            }
        }
        Ok(())
    }
}

impl Range {
    pub fn new(first: String, count: u64) -> Result<Self, Problem> {
        Ok(Self {
            last: advance(&first, count - 1)?,
            first,
            count,
        })
    }

    /// Refuses the whole range before any of it is written.
    fn check(&self, node: &'static Node, expect: Expect) -> Result<(), Problem> {
        let reader = node.data.reader();
        (0..self.count).try_for_each(|step| {
            let supi = advance(&self.first, step)?;
            expect.check(user_exists(reader.shard_of(&supi)?, &supi)?, &supi)
        })
    }

    /// A read's answer can be changed and sent back, so a member that cannot be set passes if it is
    /// what the subscriber has, or will have. Any other value would be lost without a word.
    pub fn check_read_only(
        &self,
        node: &'static Node,
        members: &Map<String, Value>,
        profile: Option<&Chosen>,
    ) -> Result<(), Problem> {
        if members.is_empty() {
            return Ok(());
        }
        let given = summary::of_service(&profile.unwrap_or(&BUILT_IN).service)?;
        let reader = node.data.reader();
        for step in 0..self.count {
            let supi = advance(&self.first, step)?;
            let stored = summary::get(&node.data, reader.shard_of(&supi)?, &supi)?;
            let stored = serde_json::json!(stored);
            for (name, value) in members {
                let (is_given, remedy) = match name.as_str() {
                    "authenticationMethod" => {
                        (stored.is_null(), "write authentication-subscription")
                    }
                    _ => (
                        stored.is_null() || profile.is_some(),
                        "give a profile that has it, or write the documents",
                    ),
                };
                if *value != stored[name] && !(is_given && *value == given[name]) {
                    let reason = format!("cannot be set here; {remedy} under /nudr-dr");
                    return Err(Problem::invalid(
                        Cause::OptionalIeIncorrect,
                        &format!("/{name}"),
                        &reason,
                    ));
                }
            }
        }
        Ok(())
    }

    /// Notes the likely mistakes of an edit that has been written.
    pub fn review(
        &self,
        node: &'static Node,
        edit: &Edit,
        notes: &mut Notes,
    ) -> Result<(), Problem> {
        let reader = node.data.reader();
        for step in 0..self.count {
            let supi = advance(&self.first, step)?;
            notes.check_partition(node, &supi);
            if let Some(amf) = edit.amf {
                notes.check_amf(&supi, amf);
            }
            for first in edit.msisdns.iter().flatten() {
                let gpsi = format!("msisdn-{}", advance(first, step)?);
                notes.check_gpsi(&reader, &gpsi, [&*supi])?;
            }
        }
        Ok(())
    }

    /// Gives each the same keys, and counts the MSISDNs up. Returns how many kept a higher SQN.
    pub fn edit(
        &self,
        node: &'static Node,
        expect: Expect,
        edit: Edit,
        rules: Rules,
    ) -> Result<u64, Problem> {
        let numbered = move |step| -> Result<Edit, Problem> {
            let count_up =
                |msisdns: &Vec<String>| msisdns.iter().map(|first| advance(first, step)).collect();
            Ok(Edit {
                msisdns: edit.msisdns.as_ref().map(count_up).transpose()?,
                ..edit.clone()
            })
        };
        numbered(self.count - 1)?;
        self.check(node, expect)?;
        let apply = move |commit: &mut Commit<'_, '_>, (supi, step): &(String, u64)| {
            expect.check(user_exists(commit.read(), supi)?, supi)?;
            edit::apply(node, commit, supi, &numbered(*step)?, &rules).map(u64::from)
        };
        bulk::write(&node.data, apply, |bulk| {
            (0..self.count).try_for_each(|step| {
                let supi = advance(&self.first, step)?;
                bulk.push(node.data.shard_of(&supi), (supi, step), edit::BYTES)
            })
        })
    }

    pub fn delete(&self, node: &'static Node) -> Result<(), Problem> {
        self.check(node, Expect::Existing)?;
        concurrently(self.count, |step| {
            provision::delete_subscriber(node, &advance(&self.first, step)?)
        })
    }
}

/// Runs `delete` for each step below `count`.
pub fn concurrently(
    count: u64,
    delete: impl Fn(u64) -> Result<(), Problem> + Sync,
) -> Result<(), Problem> {
    let delete_share = |first_step| {
        (first_step..count)
            .step_by(DELETERS as usize)
            .try_for_each(&delete)
    };
    thread::scope(|scope| {
        let shares = 0..count.min(DELETERS);
        let deleters: Vec<_> = shares
            .map(|share| scope.spawn(move || delete_share(share)))
            .collect();
        deleters
            .into_iter()
            .try_for_each(|deleter| deleter.join().unwrap_or_else(|panic| resume_unwind(panic)))
    })
}

impl Expect {
    fn check(self, exists: bool, supi: &str) -> Result<(), Problem> {
        match (self, exists) {
            (Self::New, true) => Err(Problem::new(
                Cause::Conflict,
                format!("{supi} exists already"),
            )),
            (Self::Existing, false) => Err(not_found(supi)),
            _ => Ok(()),
        }
    }
}

pub fn not_found(supi: &str) -> Problem {
    Problem::new(
        Cause::UserNotFound,
        format!("there is no subscriber {supi}"),
    )
}

fn advance(first: &str, steps: u64) -> Result<String, Problem> {
    identity::advance(first, steps)
        .map_err(|cause| Problem::invalid(Cause::InvalidQueryParam, "query count", &cause))
}
