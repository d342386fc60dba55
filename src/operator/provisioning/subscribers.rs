//! Adds, changes and deletes one subscriber or a range of them.

use std::panic::resume_unwind;
use std::thread;

use serde_json::Value;

use super::edit::{self, Edit, Rules};
use super::{bulk, identity};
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
    pub supi: Option<String>,
    pub profile: Option<String>,
    pub edit: Edit,
}

impl Request {
    /// What a read adds to a subscriber is ignored, so that its answer can be changed and sent back.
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
            "supi" => self.supi = Some(identity::supi(text(value)?)?),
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
            "authenticationMethod" | "ambr" | "slices" | "sqnsKept" => {}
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
