//! Adds, changes and deletes the subscribers of a selection.

use std::collections::BTreeMap;
use std::panic::resume_unwind;
use std::thread;

use serde_json::{Map, Value};

use super::edit::{self, BUILT_IN, Edit, Rules};
use super::notes::Notes;
use super::profiles::Chosen;
use super::selection::{Selected, Selection, advance};
use super::{bulk, summary};
use crate::base::contract::Cause;
use crate::base::data::Commit;
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::model::user_exists;
use crate::functions::nudr::provision;

/// Each subscriber's deletion waits for a sync, which concurrent ones share.
const DELETERS: u64 = 32;

/// What a write demands of each subscriber.
#[derive(Clone, Copy, PartialEq)]
pub enum Expect {
    New,
    Existing,
    Either,
}

impl Selection {
    /// Refuses to give several subscribers what belongs to one. A range counts numbers and
    /// addresses up, and is how a lab's cards get the same keys.
    pub fn check_shareable(&self, edit: &Edit) -> Result<(), Problem> {
        let is_range = match self {
            Self::Range { count: 1, .. } => return Ok(()),
            Self::Range { count, .. } => numbered(edit, count - 1).map(|_| true)?,
            _ => false,
        };
        let dnns = || edit.own.dnns.iter();
        let given = [
            ("/iccid", edit.own.iccid.value().is_some()),
            (
                "/framedRoutes",
                dnns().flat_map(|dnn| &dnn.framed_routes).flatten().count() > 0,
            ),
            (
                "/staticIps",
                !is_range && dnns().flat_map(|dnn| &dnn.static_ips).flatten().count() > 0,
            ),
            (
                "/msisdns",
                !is_range && edit.msisdns.iter().flatten().count() > 0,
            ),
            ("/k", !is_range && edit.k.is_some()),
            ("/opc", !is_range && edit.opc.or(edit.op).is_some()),
        ];
        match given.into_iter().find(|(_, is_given)| *is_given) {
            Some((member, _)) => Err(Problem::invalid(
                Cause::OptionalIeIncorrect,
                member,
                "belongs to one subscriber, and cannot be given to this selection",
            )),
            None => Ok(()),
        }
    }
}

/// The edit for the subscriber that comes `step` places after the first of a range.
fn numbered(edit: &Edit, step: u64) -> Result<Edit, Problem> {
    let mut edit = edit.clone();
    for msisdn in edit.msisdns.iter_mut().flatten() {
        *msisdn = advance(msisdn, step)?;
    }
    for ip in edit
        .own
        .dnns
        .iter_mut()
        .flat_map(|dnn| &mut dnn.static_ips)
        .flatten()
    {
        *ip = ip.advance(step).ok_or_else(|| {
            let reason = format!("{ip} cannot be counted up by {step}");
            Problem::invalid(Cause::InvalidQueryParam, "query count", &reason)
        })?;
    }
    Ok(edit)
}

impl Selected {
    /// Refuses the whole page before any of it is written.
    pub fn check(
        &self,
        node: &'static Node,
        expect: Expect,
        edit: &Edit,
        rules: &Rules,
    ) -> Result<(), Problem> {
        let reader = node.data.reader();
        self.supis.iter().try_for_each(|(supi, step)| {
            let shard = reader.shard_of(supi)?;
            expect.check(user_exists(shard, supi)?, supi)?;
            edit::check(&node.data, shard, supi, &numbered(edit, *step)?, rules)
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
        for (supi, _) in &self.supis {
            let stored = serde_json::json!(summary::get(&node.data, reader.shard_of(supi)?, supi)?);
            for (name, value) in members {
                let (is_given, remedy) = match name.as_str() {
                    "authenticationMethod" => {
                        (stored.is_null(), "write authentication-subscription")
                    }
                    _ => (
                        stored.is_null() || profile.is_some(),
                        "give a profile or dnns, or write the documents",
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

    /// Notes the likely mistakes of an edit, which may have been written.
    pub fn review(
        &self,
        node: &'static Node,
        edit: &Edit,
        rules: &Rules,
        notes: &mut Notes,
    ) -> Result<(), Problem> {
        let reader = node.data.reader();
        let mut static_ips = BTreeMap::new();
        for (supi, step) in &self.supis {
            let edit = numbered(edit, *step)?;
            notes.check_partition(node, supi);
            if edit.suspended == Some(true) || !edit.own.is_empty() {
                notes.check_upgrade(node, supi);
            }
            if let Some(amf) = edit.amf {
                notes.check_amf(supi, amf);
            }
            for msisdn in edit.msisdns.iter().flatten() {
                notes.check_gpsi(&reader, &format!("msisdn-{msisdn}"), [&**supi])?;
            }
            if let Some(iccid) = edit.own.iccid.value() {
                notes.check_iccid(&reader, iccid, [&**supi])?;
            }
            if rules.profile.is_some() {
                notes.check_waiting_addresses(&reader, supi)?;
            }
            let given = edit
                .own
                .dnns
                .iter()
                .flat_map(|dnn| &dnn.static_ips)
                .flatten();
            static_ips.extend(given.map(|ip| (*ip, &**supi)));
        }
        Ok(notes.check_static_ips(&reader, &static_ips)?)
    }

    /// Returns how many kept a higher SQN.
    pub fn edit(
        &self,
        node: &'static Node,
        expect: Expect,
        edit: Edit,
        rules: Rules,
    ) -> Result<u64, Problem> {
        let apply = move |commit: &mut Commit<'_, '_>, (supi, step): &(String, u64)| {
            let exists = user_exists(commit.read(), supi)?;
            // Someone else has deleted it since it was selected.
            if !exists && expect == Expect::Existing {
                return Ok(0);
            }
            expect.check(exists, supi)?;
            edit::apply(node, commit, supi, &numbered(&edit, *step)?, &rules).map(u64::from)
        };
        bulk::write(&node.data, apply, |bulk| {
            let mut supis = self.supis.iter();
            supis.try_for_each(|item| {
                bulk.push(node.data.shard_of(&item.0), item.clone(), edit::BYTES)
            })
        })
    }

    pub fn delete(&self, node: &'static Node) -> Result<(), Problem> {
        concurrently(
            self.supis.len() as u64,
            |at| match provision::delete_subscriber(node, &self.supis[at as usize].0) {
                Err(gone) if gone.cause() == Cause::UserNotFound && self.supis.len() > 1 => Ok(()),
                outcome => outcome,
            },
        )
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
