//! Whether operations on one append-only list are linearizable.
//!
//! The list's final contents give the order of the appends. What remains is to find a rising
//! instant for each append, within the bounds that the operations set. That needs no search.

use std::collections::HashMap;

/// Times are ticks of one counter, so that they are distinct and in real-time order.
#[derive(Clone, Debug)]
pub struct Operation {
    pub began: u64,
    pub ended: u64,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub enum Action {
    Read {
        list: Vec<u64>,
        etag: String,
    },
    /// Each value is sent once. `if_len` is the length of the list whose ETag was in If-Match.
    Append {
        value: u64,
        if_len: Option<usize>,
        outcome: Outcome,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Acknowledged,
    PreconditionFailed,
    /// The server said that it wrote nothing.
    Refused,
    /// It may take effect, at any time after it began.
    Unknown,
}

/// `last` is the list after all operations. The error names a contradiction.
pub fn check(operations: &[Operation], last: &[u64]) -> Result<(), String> {
    // The append at each place falls after `earliest` and before `latest`.
    let mut earliest = vec![0; last.len()];
    let mut latest = vec![u64::MAX; last.len()];
    let mut etags = HashMap::new();
    let mut explained = 0;
    for operation in operations {
        let demand = |holds: bool, fault: &str| {
            holds
                .then_some(())
                .ok_or_else(|| format!("{fault}: {operation:?}, but finally {last:?}"))
        };
        let mut after_start = |place: usize| earliest[place] = operation.began.max(earliest[place]);
        let mut before_end = |place: usize| latest[place] = operation.ended.min(latest[place]);
        match operation.action {
            Action::Read { ref list, ref etag } => {
                demand(last.starts_with(list), "a read saw what was later undone")?;
                demand(
                    *etags.entry(list.len()).or_insert(etag) == etag,
                    "one state has two ETags",
                )?;
                if let Some(newest) = list.len().checked_sub(1) {
                    before_end(newest);
                }
                if list.len() < last.len() {
                    after_start(list.len());
                }
            }
            Action::Append {
                value,
                if_len,
                outcome,
            } => match (last.iter().position(|&found| found == value), outcome) {
                (None, Outcome::Acknowledged) => demand(false, "an acknowledged write is lost")?,
                (None, Outcome::PreconditionFailed) => {
                    let rival = if_len.unwrap_or(usize::MAX);
                    demand(rival < last.len(), "a precondition failed without a rival")?;
                    before_end(rival);
                }
                (None, Outcome::Refused | Outcome::Unknown) => {}
                (Some(_), Outcome::PreconditionFailed | Outcome::Refused) => {
                    demand(false, "a refused write took effect")?
                }
                (Some(place), _) => {
                    demand(
                        if_len.is_none_or(|len| len == place),
                        "If-Match let a stale write pass",
                    )?;
                    explained += 1;
                    after_start(place);
                    if outcome == Outcome::Acknowledged {
                        before_end(place);
                    }
                }
            },
        }
    }
    if explained != last.len() {
        return Err(format!("a value was applied twice or never sent: {last:?}"));
    }
    let mut now = 0;
    for (place, value) in last.iter().enumerate() {
        now = earliest[place].max(now);
        if now > latest[place] {
            return Err(format!(
                "{value} was appended by {} and yet not before {now}",
                latest[place]
            ));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::Outcome::*;
    use super::*;

    fn read(began: u64, ended: u64, list: &[u64]) -> Operation {
        let etag = list.len().to_string();
        let list = list.into();
        Operation {
            began,
            ended,
            action: Action::Read { list, etag },
        }
    }

    fn append(
        began: u64,
        ended: u64,
        value: u64,
        if_len: Option<usize>,
        outcome: Outcome,
    ) -> Operation {
        Operation {
            began,
            ended,
            action: Action::Append {
                value,
                if_len,
                outcome,
            },
        }
    }

    #[test]
    fn overlapping_and_late_writes_are_accepted() {
        let history = [
            append(1, 2, 9, None, Unknown),
            append(3, 8, 7, Some(0), Acknowledged),
            read(4, 5, &[]),
            append(6, 7, 8, Some(0), PreconditionFailed),
            read(9, 10, &[7]),
        ];
        assert_eq!(check(&history, &[7, 9]), Ok(()));
        assert_eq!(check(&history, &[7]), Ok(()));
    }

    #[test]
    fn each_kind_of_anomaly_is_rejected() {
        let quick = append(1, 2, 7, None, Acknowledged);
        let slow = append(1, 99, 7, None, Acknowledged);
        let rejects = |history: &[&Operation], last: &[u64], fault: &str| {
            let history: Vec<_> = history.iter().copied().cloned().collect();
            let error = check(&history, last).unwrap_err();
            assert!(error.contains(fault), "{error}");
        };
        rejects(&[&quick], &[], "is lost");
        rejects(&[&quick], &[7, 7], "twice");
        rejects(&[&quick, &read(3, 4, &[])], &[7], "not before");
        rejects(
            &[&slow, &read(2, 3, &[7]), &read(4, 5, &[])],
            &[7],
            "not before",
        );
        rejects(
            &[&quick, &append(3, 4, 8, None, Acknowledged)],
            &[8, 7],
            "not before",
        );
        rejects(
            &[&quick, &append(3, 4, 8, Some(0), Acknowledged)],
            &[7, 8],
            "stale write",
        );
        rejects(
            &[&append(1, 2, 8, Some(0), PreconditionFailed)],
            &[],
            "without a rival",
        );
        rejects(&[&append(1, 2, 8, None, Refused)], &[8], "took effect");
        rejects(
            &[&append(1, 2, 8, None, Unknown), &read(3, 4, &[8])],
            &[],
            "undone",
        );
    }
}
