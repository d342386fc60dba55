//! Deletes all that matches a filter: records (§5.2.2.5.5) or timers (§5.3.2.4.3).

use std::sync::Arc;

use nudra_storage::ShardId;

use super::candidate::StoredCandidate;
use super::expression::Expression;
use super::scan::Search;
use crate::base::data::Commit;
use crate::base::json::{Array, Object, quote};
use crate::base::message::{Answer, Problem};
use crate::base::node::{Caller, Node};
use crate::functions::nudsf::layout::{Kind, Storage};
use crate::functions::nudsf::write;

/// Keep one commit from holding up the worker that owns the shard.
const DELETIONS_PER_COMMIT_MAX: usize = 256;
const READ_BYTES_PER_COMMIT_MAX: usize = 4 << 20;

pub struct BulkDelete {
    pub kind: Kind,
    pub storage: Storage,
    pub filter: Expression,
    /// The consumer has the feature by which an answer may list what was not deleted.
    pub reports_failures: bool,
}

impl BulkDelete {
    /// Each deletion is atomic, the whole is not. It blocks.
    pub fn run(self, node: &'static Node, caller: &Caller) -> Result<Answer<'static>, Problem> {
        let mut ids = {
            let reader = node.data.reader();
            Search::unbounded(node, &reader, self.kind, &self.storage)
                .for_caller(caller)
                .ids(&self.filter)?
        };
        let listed_bytes: usize = ids.iter().map(|id| quote(id).len() + 1).sum();
        caller.check_room(listed_bytes)?;
        let (deleted_member, failed_member) = match self.kind {
            Kind::Timer => ("timerIds", "failedTimerIdList"),
            _ => ("recordIdList", "failedRecordIdList"),
        };
        let shard_of = |id: &str| node.data.shard_of(id);
        ids.sort_by_cached_key(|id| shard_of(id));
        let this = Arc::new(self);
        let mut deleted = Array::new();
        let mut failed = Array::new();
        let mut failure = None;
        for mut rest in ids.chunk_by(|one, other| shard_of(one) == shard_of(other)) {
            while let Some(first) = rest.first() {
                match this.commit(
                    node,
                    shard_of(first),
                    &rest[..rest.len().min(DELETIONS_PER_COMMIT_MAX)],
                ) {
                    Ok(outcomes) => {
                        for (id, _) in rest
                            .iter()
                            .zip(&outcomes)
                            .filter(|(_, is_deleted)| **is_deleted)
                        {
                            deleted.string(id);
                        }
                        rest = &rest[outcomes.len()..];
                    }
                    Err(problem) => {
                        failure = Some(problem);
                        break;
                    }
                }
            }
            for id in rest {
                failed.string(id);
            }
        }
        if deleted.is_empty() {
            return failure.map_or(Ok(Answer::empty(204)), Err);
        }
        if let Some(failure) = failure.filter(|_| !this.reports_failures) {
            let detail =
                format!("only some matches were deleted, so repeat the request: {failure}");
            return Err(Problem::system_failure(detail));
        }
        let mut response = Object::new();
        response.raw(deleted_member, &deleted.finish());
        if !failed.is_empty() {
            response.raw(failed_member, &failed.finish());
        }
        Ok(Answer::json(200, response.finish()))
    }

    /// Says, for as many of `ids` as one commit took, whether each was deleted.
    fn commit(
        self: &Arc<Self>,
        node: &'static Node,
        shard: ShardId,
        ids: &[Box<str>],
    ) -> Result<Vec<bool>, Problem> {
        let this = Arc::clone(self);
        let ids = ids.to_vec();
        node.data.write(shard, move |commit| {
            let mut outcomes = Vec::new();
            let mut read_bytes = 0;
            for id in &ids {
                let deleted_bytes = this.delete_if_matching(node, commit, id)?;
                outcomes.push(deleted_bytes.is_some());
                read_bytes += deleted_bytes.unwrap_or(0);
                if read_bytes > READ_BYTES_PER_COMMIT_MAX || commit.is_large() {
                    break;
                }
            }
            Ok(outcomes)
        })
    }

    /// What was found may have changed since. Returns the size of what was deleted.
    fn delete_if_matching(
        &self,
        node: &Node,
        commit: &mut Commit<'_, '_>,
        id: &str,
    ) -> Result<Option<usize>, Problem> {
        let address = self.storage.address(self.kind, id);
        let Some(entry) = write::read_unexpired(node, commit, &address)? else {
            return Ok(None);
        };
        if !self
            .filter
            .matches(&StoredCandidate::new(self.kind, id, &entry)?)
        {
            return Ok(None);
        }
        write::replace(node, commit, &address, Some(&entry), None)?;
        Ok(Some(entry.body.len()))
    }
}
