//! Verified tokens. Each thread keeps its own, keyed by the whole token, so a hit shares nothing.

use std::cell::RefCell;

use ahash::AHashMap;

use super::grant::{Flaw, Grant};

/// With the bound on a token's length, at most 8 MiB a thread.
const TOKENS_MAX: usize = 1024;

#[derive(Default)]
struct Cache {
    generation: u64,
    grants: AHashMap<Box<[u8]>, Grant>,
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

/// Calls `judge` with the token's grant, which comes from `verify` unless it is cached.
pub fn with_grant<T>(
    token: &[u8],
    generation: u64,
    verify: impl FnOnce() -> Result<Grant, Flaw>,
    judge: impl FnOnce(&Grant) -> Result<T, Flaw>,
) -> Result<T, Flaw> {
    CACHE.with_borrow_mut(|cache| {
        if cache.generation != generation {
            cache.generation = generation;
            cache.grants.clear();
        }
        if let Some(grant) = cache.grants.get(token) {
            return judge(grant);
        }
        let grant = verify()?;
        let verdict = judge(&grant)?;
        if cache.grants.len() >= TOKENS_MAX {
            cache
                .grants
                .retain(|_, grant| !grant.has_expired() && fastrand::u8(..4) != 0);
        }
        if cache.grants.len() < TOKENS_MAX {
            cache.grants.insert(token.into(), grant);
        }
        Ok(verdict)
    })
}
