//! A core asks the same few queries about every UE, such as one slice and one DNN. Checking that
//! one takes 700 ns, a fifth of the read, and copying the result 30 ns. So each thread remembers
//! the last queries that passed.

use std::cell::RefCell;

use crate::base::contract::{Invalid, Operation, Query};

const QUERIES_MAX: usize = 16;
const QUERY_BYTES_MAX: usize = 256;

thread_local! {
    static RECENT: RefCell<Vec<(usize, String, Query)>> = RefCell::default();
}

pub(super) fn parse(operation: &Operation, text: &str, max_depth: usize) -> Result<Query, Invalid> {
    if text.is_empty() || text.len() > QUERY_BYTES_MAX {
        return operation.parse_query(text, max_depth);
    }
    RECENT.with_borrow_mut(|recent| {
        let known = recent
            .iter()
            .find(|(index, known, _)| *index == operation.index && known == text);
        if let Some((.., query)) = known {
            return Ok(query.clone());
        }
        let query = operation.parse_query(text, max_depth)?;
        if recent.len() == QUERIES_MAX {
            recent.swap_remove(fastrand::usize(..QUERIES_MAX));
        }
        recent.push((operation.index, text.into(), query.clone()));
        Ok(query)
    })
}
