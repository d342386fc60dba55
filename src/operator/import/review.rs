//! The checks that span lines: whose a GPSI is, and whether a subscriber's keys agree.

use nudra_storage::Read;

use super::Error;
use super::intake::{Holder, Intake};
use super::item::{Item, Mark, decode_line};
use super::mistakes::Mistakes;
use super::report::{Place, Report};
use super::spool::{Group, Spool};
use crate::base::data::{Data, DataError, Key, Space};
use crate::base::json::Json;
use crate::base::message::Problem;
use crate::functions::nudr::model::{Address, Document, Kind, gpsis_of, user_exists};
use crate::operator::provisioning::credentials::Secret;
use crate::operator::provisioning::edit::{self, Rules, keys_of};
use crate::operator::provisioning::identity::is_supi;

/// Marks a value in the spool by GPSI that is the GPSI's SUPI rather than a line.
const HOLDER: [u8; Place::BYTES] = [0xFF; Place::BYTES];

/// Gives each line that names its subscriber by a GPSI to the lowest SUPI that has this GPSI in
/// the import, or else in the store.
pub fn resolve_gpsis(intake: &mut Intake) -> Result<(), Error> {
    if intake.by_gpsi.is_empty() {
        return Ok(());
    }
    let mut by_gpsi = std::mem::replace(
        &mut intake.by_gpsi,
        Spool::new(intake.node.data.store.dir()),
    );
    let mut subscribers = intake.subscribers.groups()?;
    while let Some(group) = subscribers.next()? {
        for value in &group.values {
            if let (_, Item::Document(address, text)) = Item::decode(group.name(), value) {
                for gpsi in gpsis_of(address.kind, Json::new(text)) {
                    by_gpsi.push(gpsi.as_bytes(), &[&HOLDER, &group.key[..]].concat())?;
                }
            }
        }
    }
    let mut gpsis = by_gpsi.groups()?;
    while let Some(group) = gpsis.next()? {
        let holder = group
            .values
            .iter()
            .find_map(|value| value.strip_prefix(&HOLDER));
        let holder = holder
            .and_then(|supi| str::from_utf8(supi).ok())
            .map_or(Holder::InStore, Holder::InImport);
        for line in group
            .values
            .iter()
            .filter(|value| !value.starts_with(&HOLDER))
        {
            let (place, path, body) = decode_line(line);
            intake.take(place, path, body, holder)?;
        }
    }
    Ok(())
}

/// Counts the sound subscribers, and reports those whose keys conflict.
pub fn check_subscribers(
    intake: &mut Intake,
    mistakes: &mut Mistakes,
    rules: &Rules,
    replace_keys: bool,
) -> Result<(), Error> {
    let mut subscribers = intake.subscribers.groups()?;
    let data = &intake.node.data;
    let report = &mut intake.report;
    while let Some(mut group) = subscribers.next()? {
        match verdict(data, &group, rules, replace_keys)? {
            Finding::Sound if is_supi(group.name()) => report.subscribers += 1,
            Finding::Sound => report.other_documents += group.values.len() as u64,
            Finding::Unprovisioned => {}
            Finding::Excluded => continue,
            Finding::Refused { place, problem } => {
                report.fault(place, None, &problem.to_string());
                continue;
            }
            Finding::Conflict { place, earlier } => {
                report_conflict(report, group.name(), place, earlier);
                continue;
            }
        }
        if drop_repeats(&mut group) {
            report.mend(
                "an IMSI is listed twice, and the first is kept",
                group.name(),
            );
        }
        note_context(data, &group, report)?;
        if rules.profile.is_none() {
            note_missing_service(data, &group, report)?;
        }
        mistakes.check_subscriber(&group, &mut report.mends)?;
    }
    Ok(())
}

/// Keeps the first of several whole subscribers, and returns whether there were several.
pub fn drop_repeats(group: &mut Group) -> bool {
    let mut has_begun = false;
    let mut repeat = None;
    group.values.retain(|value| {
        let (place, _) = Place::split_off(value);
        if Item::is_mark(value, Mark::Beginning) {
            repeat = has_begun.then_some(place);
            has_begun = true;
        }
        repeat != Some(place)
    });
    repeat.is_some()
}

/// free5GC's console leaves the context data of a deleted subscriber behind, so that names nobody.
pub fn names_subscriber(group: &Group) -> bool {
    !group.values.iter().all(|value| Item::is_context(value))
}

/// Once a subscriber has any, another UDR's is stale: even adding some could revive an ended session.
pub fn has_context(shard: &dyn Read, supi: &str) -> Result<bool, DataError> {
    let prefix = Key::of_ue(Space::CONTEXT, supi);
    Ok(shard.prefix(&prefix).next().transpose()?.is_some())
}

fn note_context(data: &'static Data, group: &Group, report: &mut Report) -> Result<(), DataError> {
    if !group.values.iter().any(|value| Item::is_context(value)) {
        return Ok(());
    }
    let supi = group.name();
    let reader = data.reader();
    let shard = reader.shard_of(supi)?;
    if has_context(shard, supi)? {
        report.mend(
            "the export's context data is left out where some is stored",
            supi,
        );
    } else if !names_subscriber(group) && !user_exists(shard, supi)? {
        report.mend("context data without a subscriber is left out", supi);
    }
    Ok(())
}

/// A card gives the default profile only to a new subscriber, not to one whose data was lost.
fn note_missing_service(
    data: &'static Data,
    group: &Group,
    report: &mut Report,
) -> Result<(), DataError> {
    let supi = group.name();
    let reader = data.reader();
    let shard = reader.shard_of(supi)?;
    let has = |kind| {
        let first = shard.prefix(&Address::new(kind, &[supi]).key()).next();
        first.transpose().map(|first| first.is_some())
    };
    let is_card = |value: &Vec<u8>| matches!(Item::decode(supi, value).1, Item::Card(_));
    if has(Kind::AuthenticationSubscription)?
        && !has(Kind::SmData)?
        && group.values.iter().all(is_card)
    {
        report.mend(
            "a stored subscriber has keys but no sm-data, and gets it only with --profile",
            supi,
        );
    }
    Ok(())
}

pub enum Finding {
    Sound,
    /// Its lines hold no subscription, and no fault.
    Unprovisioned,
    /// A fault of one of its lines is reported already.
    Excluded,
    /// The card's settings do not fit the subscriber.
    Refused {
        place: Place,
        problem: Problem,
    },
    /// The keys at `place` are not those of an earlier line or, without one, of the store.
    Conflict {
        place: Place,
        earlier: Option<Place>,
    },
}

pub fn verdict(
    data: &'static Data,
    group: &Group,
    rules: &Rules,
    replace_keys: bool,
) -> Result<Finding, Problem> {
    let supi = group.name();
    let mut first: Option<(Place, [Option<String>; 2])> = None;
    let mut is_card = false;
    let mut is_excluded = false;
    let mut is_provisioned = false;
    for value in &group.values {
        if Item::kind(value).is_some_and(|kind| kind != Kind::AuthenticationSubscription) {
            is_provisioned = true;
            continue;
        }
        let (place, item) = Item::decode(supi, value);
        let keys = match item {
            Item::Document(_, text) => keys_of(Json::new(text)),
            Item::Card(card) => {
                is_card = true;
                if card.own.touches_dnns() {
                    match edit::check(data, data.reader().shard_of(supi)?, supi, &card, rules) {
                        Err(failure) if failure.status() >= 500 => return Err(failure),
                        Err(problem) => return Ok(Finding::Refused { place, problem }),
                        Ok(()) => {}
                    }
                }
                [card.k, card.opc].map(|key| key.map(Secret::to_hex))
            }
            Item::Mark(Mark::Excluded) => {
                is_excluded = true;
                continue;
            }
            Item::Entry(..) => {
                is_provisioned = true;
                continue;
            }
            Item::Context(..) | Item::Mark(_) => continue,
        };
        is_provisioned = true;
        match &first {
            Some((earlier, known)) if *known != keys => {
                return Ok(Finding::Conflict {
                    place,
                    earlier: Some(*earlier),
                });
            }
            Some(_) => {}
            None => first = Some((place, keys)),
        }
    }
    if is_excluded {
        return Ok(Finding::Excluded);
    }
    if !is_provisioned {
        return Ok(Finding::Unprovisioned);
    }
    // A vendor's file says nothing of the store, so an IMSI that is in use there is a mistake.
    if let Some((place, keys)) = first.filter(|_| is_card && !replace_keys) {
        let reader = data.reader();
        let stored = Document::get(
            data,
            reader.shard_of(supi)?,
            &Address::new(Kind::AuthenticationSubscription, &[supi]),
        )?;
        if stored.is_some_and(|stored| keys_of(stored.json()) != keys) {
            return Ok(Finding::Conflict {
                place,
                earlier: None,
            });
        }
    }
    Ok(Finding::Sound)
}

fn report_conflict(report: &mut Report, supi: &str, place: Place, earlier: Option<Place>) {
    let cause = match earlier {
        Some(earlier) => format!(
            "{supi} is a duplicate: line {} has it with other keys",
            earlier.line
        ),
        None => format!("{supi} is stored with other keys; --replace-keys overwrites them"),
    };
    report.fault(place, None, &cause);
}
