//! Meta schemas (TS 29.598 §6.1.3.9). What is stored under a schema always obeys it: a change
//! that stored records or timers would break is refused.

mod freeze;
mod rules;
mod unique;

use std::sync::Arc;

use ahash::AHashSet;

pub use rules::{copies, enforce, tag_rules};
pub use unique::{Claim, Uniqueness};

use super::layout::{Address, Entry, Kind};
use super::request::{Request, Served, Terms};
use super::search::{Expression, Search};
use super::write::{Decision, Edit, carry_out};
use crate::base::contract::Cause;
use crate::base::data::Timestamp;
use crate::base::json::Json;
use crate::base::message::{Answer, JSON, Problem};
use crate::base::node::{Caller, Node, Work};

/// How often a change starts over because another one came between.
const ATTEMPTS_MAX: usize = 8;

pub fn put<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    let schema = request.document(Kind::Schema)?;
    check(Json::new(&schema), &request.address(Kind::Schema).id)?;
    Ok(change_slowly(request, Some(schema)))
}

pub fn delete<'s>(request: &Request<'_, '_, 's>) -> Served<'s> {
    Ok(change_slowly(request, None))
}

fn change_slowly(request: &Request, new: Option<String>) -> Work<'static> {
    let node = request.node;
    let terms = request.terms();
    let address = request.address(Kind::Schema).into_owned();
    Work::slow_for(move |caller| change(node, address, new, terms, caller.clone()))
}

pub fn check(schema: Json, id: &str) -> Result<(), Problem> {
    let incorrect = |pointer: &str, reason: &str| {
        Problem::invalid(Cause::MandatoryIeIncorrect, pointer, reason)
    };
    if schema.str_at("schemaId").as_deref() != Some(id) {
        return Err(incorrect("/schemaId", "must be the id in the URI"));
    }
    let mut names = AHashSet::new();
    for (index, rule) in tag_rules(schema).enumerate() {
        if !rules::KEY_TYPES.contains(&&*rule.key_type) {
            let reason = format!("must be one of {}", rules::KEY_TYPES.join(", "));
            return Err(incorrect(&format!("/metaTags/{index}/keyType"), &reason));
        }
        if !names.insert(rule.name) {
            return Err(incorrect(
                &format!("/metaTags/{index}/tagName"),
                "is a duplicate",
            ));
        }
    }
    Ok(())
}

/// Stores `new`, or deletes the schema if there is none. It blocks.
pub fn change(
    node: &'static Node,
    address: Address<'static>,
    new: Option<String>,
    terms: Terms,
    caller: Caller,
) -> Result<Answer<'static>, Problem> {
    let change = Arc::new(SchemaChange {
        node,
        address,
        new,
        terms,
        caller,
    });
    for _ in 0..ATTEMPTS_MAX {
        if let Some(answer) = change.attempt()? {
            return Ok(answer);
        }
    }
    Err(Problem::congestion("the meta schema is being changed"))
}

struct SchemaChange {
    node: &'static Node,
    address: Address<'static>,
    new: Option<String>,
    terms: Terms,
    caller: Caller,
}

/// What stored entries must satisfy for a change to be made.
enum Demand {
    Unused,
    Present(String),
    Unique(String),
}

impl SchemaChange {
    /// `None` if the schema changed meanwhile.
    fn attempt(self: &Arc<Self>) -> Result<Option<Answer<'static>>, Problem> {
        let data = &self.node.data;
        let old = {
            let reader = data.reader();
            let old = self
                .address
                .read(data, reader.shard_of(&self.address.id)?)?;
            old.map(Entry::into_owned)
        };
        if let Decision::Refuse(answer) = self.decide(&self.edit(old.as_ref(), Timestamp::now()))? {
            return Ok(Some(answer));
        }
        let Some(old) = old else {
            return self.commit(None, Timestamp(u64::MAX));
        };
        let demands = self.demands(old.document(Kind::Schema)?);
        if demands.is_empty() {
            return self.commit(Some(old.version), Timestamp(u64::MAX));
        }
        // A change that is bound to fail should hold up no writes.
        self.verify(&demands)?;
        freeze::during(self.node, &self.address, old.version, |commit_by| {
            self.verify(&demands)?;
            self.commit(Some(old.version), commit_by)
        })
    }

    fn edit<'e>(&'e self, old: Option<&'e Entry<'e>>, now: Timestamp) -> Edit<'e> {
        let node = self.node;
        let address = &self.address;
        Edit {
            node,
            address,
            old,
            now,
        }
    }

    fn decide(&self, edit: &Edit) -> Result<Decision, Problem> {
        if self.new.is_none() {
            edit.existing()?;
        }
        let current = edit.old.map(|old| Answer::bytes(200, JSON, &*old.body));
        if let Some(refusal) = self.terms.refusal(edit, current.as_ref()) {
            return refusal.with_room(&self.caller);
        }
        let answer = match current {
            Some(current) => self.terms.replaced(current),
            None => Answer::json(201, self.new.clone().unwrap_or_default())
                .with_header("location", self.address.uri(&self.terms.api_root)),
        };
        let decision = match &self.new {
            Some(new) => Decision::Put(Entry::new(new.as_str()), answer),
            None => Decision::Delete(answer),
        };
        decision.with_room(&self.caller)
    }

    fn demands(&self, old: Json) -> Vec<Demand> {
        let Some(new) = &self.new else {
            return vec![Demand::Unused];
        };
        let known: ahash::AHashMap<_, _> = tag_rules(old)
            .map(|rule| (rule.name.clone(), rule))
            .collect();
        let mut demands = Vec::new();
        for rule in tag_rules(Json::new(new)) {
            let before = known.get(&rule.name);
            if rule.is_mandatory && !before.is_some_and(|before| before.is_mandatory) {
                demands.push(Demand::Present(rule.name.to_string()));
            }
            if rule.is_unique() && !before.is_some_and(|before| before.is_unique()) {
                demands.push(Demand::Unique(rule.name.to_string()));
            }
        }
        demands
    }

    fn verify(&self, demands: &[Demand]) -> Result<(), Problem> {
        let of_schema = Expression::Schema(self.address.id.to_string());
        for kind in [Kind::Record, Kind::Timer] {
            let reader = self.node.data.reader();
            let search = Search::unbounded(self.node, &reader, kind, &self.address.storage);
            for demand in demands {
                let breach = match demand {
                    Demand::Unused if search.any(&of_schema)? => "name the meta schema".into(),
                    Demand::Present(tag) => {
                        let lacking = [of_schema.clone(), Expression::present(tag).negated()];
                        if !search.any(&Expression::all_of(lacking))? {
                            continue;
                        }
                        format!("of the meta schema lack the tag {tag:?}")
                    }
                    Demand::Unique(tag)
                        if search.total_count(tag, &of_schema)?
                            > search.unique_count(tag, &of_schema)? =>
                    {
                        format!("of the meta schema share a value of the tag {tag:?}")
                    }
                    _ => continue,
                };
                let detail = format!("stored {} {breach}", kind.collection());
                return Err(Problem::new(Cause::SchemaInUse, detail));
            }
        }
        Ok(())
    }

    fn commit(
        self: &Arc<Self>,
        expected: Option<Timestamp>,
        commit_by: Timestamp,
    ) -> Result<Option<Answer<'static>>, Problem> {
        let change = Arc::clone(self);
        let data = &self.node.data;
        data.write(self.address.shard(data), move |commit| {
            let old = change
                .address
                .read(data, commit.read())?
                .map(Entry::into_owned);
            if commit.now() > commit_by {
                return Err(Problem::congestion(
                    "checking the stored data took too long",
                ));
            }
            if old.as_ref().map(|old| old.version) != expected {
                return Ok(None);
            }
            let edit = change.edit(old.as_ref(), commit.now());
            Ok(Some(carry_out(commit, &edit, change.decide(&edit)?)?))
        })
    }
}
