//! Writes an import that has passed its checks.

use super::intake::{Intake, Stage};
use super::item::{Item, decode_line};
use super::report::Place;
use super::review::{Finding, drop_repeats, has_context, verdict};
use super::spool::Group;
use super::{Error, policy};
use crate::base::data::{Commit, Space};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::model::{Document, Kind, user_exists};
use crate::functions::nudr::{Author, Draft, provision};
use crate::functions::nudsf;
use crate::operator::provisioning::bulk;
use crate::operator::provisioning::edit::{self, Rules};
use crate::operator::provisioning::profiles::ProfileEntry;

const UDSF_BATCH_BYTES: usize = 2 << 20;

pub fn write(
    intake: &mut Intake,
    rules: Rules,
    replace_keys: bool,
    mut progress: impl FnMut(u64, u64),
) -> Result<(), Error> {
    let node = intake.node;
    for stage in [Stage::Profiles, Stage::Common, Stage::CommonContext] {
        write_lines(intake, stage)?;
    }

    let total = intake.report.subscribers;
    let has_faults = intake.report.fault_count > 0;
    let apply = {
        let rules = rules.clone();
        move |commit: &mut Commit<'_, '_>, group: &Group| {
            write_subscriber(node, commit, group, &rules)
        }
    };
    intake.report.sqns_kept = bulk::write(&node.data, apply, |bulk| {
        let mut groups = intake.subscribers.groups()?;
        let mut done = 0;
        while let Some(mut group) = groups.next()? {
            if has_faults
                && let Finding::Excluded | Finding::Conflict { .. } | Finding::Refused { .. } =
                    verdict(&node.data, &group, &rules, replace_keys)?
            {
                continue;
            }
            drop_repeats(&mut group);
            // Lines by GPSI joined late, and the last line for a path must win.
            group.values.sort_by_key(|value| Place::split_off(value).0);
            let bytes = group
                .values
                .iter()
                .map(Vec::len)
                .sum::<usize>()
                .max(edit::BYTES);
            bulk.push(node.data.shard_of(group.name()), group, bytes)?;
            done += 1;
            progress(done, total);
        }
        Ok::<_, Error>(())
    })?;

    write_lines(intake, Stage::Subscriptions)?;
    write_udsf(intake)
}

/// Only here does it show whether a record breaks its meta schema, so this may add faults.
fn write_udsf(intake: &mut Intake) -> Result<(), Error> {
    let mut lines = intake.others[Stage::Udsf as usize].groups()?;
    loop {
        let mut origins = Vec::new();
        let mut batch = Vec::new();
        let mut bytes = 0;
        while bytes < UDSF_BATCH_BYTES
            && let Some(line) = lines.next()?
        {
            let (place, path, body) = decode_line(&line.values[0]);
            batch.push(nudsf::Import::parse(
                intake.node,
                path,
                &String::from_utf8_lossy(body),
            )?);
            origins.push((place, path.to_owned()));
            bytes += line.values[0].len();
        }
        if batch.is_empty() {
            return Ok(());
        }
        for ((place, path), outcome) in origins.into_iter().zip(nudsf::import(intake.node, batch)) {
            match outcome {
                Err(failure) if failure.status() >= 500 => return Err(failure.into()),
                Err(refusal) => {
                    intake.report.other_documents -= 1;
                    intake
                        .report
                        .fault(place, None, &format!("{path}: {refusal}"));
                }
                Ok(()) => {}
            }
        }
    }
}

/// Returns 1 if the subscriber keeps a higher SQN than the file's.
fn write_subscriber(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    group: &Group,
    rules: &Rules,
) -> Result<u64, Problem> {
    let supi = group.name();
    let values = policy::keep_pcf_members(commit.data, commit.read(), group)?;
    let mut sqn_kept = false;
    let mut context = Vec::new();
    let mut documents = Vec::new();
    let mut entries = Vec::new();
    for value in &values {
        match Item::decode(supi, value).1 {
            Item::Document(address, text) if address.kind == Kind::AuthenticationSubscription => {
                sqn_kept |=
                    edit::put_authentication(node, commit, &address, text, rules.lower_sqn)?;
            }
            Item::Document(address, text) => documents.push((address, text)),
            Item::Card(card) => {
                edit::put_under_own(node, commit, supi, &std::mem::take(&mut documents))?;
                sqn_kept |= edit::apply(node, commit, supi, &card, rules)?;
            }
            Item::Entry(space, text) => entries.push((space, text)),
            Item::Context(address, text) => context.push((address, text)),
            Item::Mark(_) => {}
        }
    }
    // An export's documents show the own settings that come with them.
    if entries
        .iter()
        .any(|entry| entry.0 == Space::SUBSCRIBER_SETTINGS)
    {
        for (address, text) in documents.drain(..) {
            edit::put(node, commit, &address, text)?;
        }
    }
    edit::put_under_own(node, commit, supi, &documents)?;
    for (space, text) in entries {
        let supi = supi.into();
        ProfileEntry::OfSubscriber { space, supi }.put(node, commit, text)?;
    }
    if !context.is_empty()
        && user_exists(commit.read(), supi)?
        && !has_context(commit.read(), supi)?
    {
        for (address, text) in context {
            edit::put(node, commit, &address, text)?;
        }
    }
    Ok(sqn_kept.into())
}

enum Line {
    Profile(ProfileEntry, String),
    Nudr(Draft),
}

fn write_lines(intake: &mut Intake, stage: Stage) -> Result<(), Error> {
    let node = intake.node;
    let lines = &mut intake.others[stage as usize];
    let apply = move |commit: &mut Commit<'_, '_>, line: &Line| {
        match line {
            Line::Profile(entry, text) => entry.put(node, commit, text)?,
            Line::Nudr(draft)
                if matches!(stage, Stage::CommonContext)
                    && Document::get(commit.data, commit.read(), &draft.address)?.is_some() => {}
            Line::Nudr(draft) => drop(draft.write(commit, &Author::operator(node))?),
        }
        Ok(1)
    };
    let written = bulk::write(&node.data, apply, |bulk| {
        let mut paths = lines.groups()?;
        while let Some(last) = paths
            .next()?
            .and_then(|mut same_path| same_path.values.pop())
        {
            let (_, path, body) = decode_line(&last);
            let (shard, line) = match ProfileEntry::at(path) {
                Some(entry) => {
                    let text = entry.check(body)?;
                    (
                        node.data.shard_of(entry.owner()),
                        Line::Profile(entry, text),
                    )
                }
                None => {
                    let draft = provision::draft(node, &node.data.reader(), path, body)?;
                    (draft.address.shard(&node.data), Line::Nudr(draft))
                }
            };
            bulk.push(shard, line, last.len())?;
        }
        Ok::<_, Error>(())
    });
    written.map(drop)
}
