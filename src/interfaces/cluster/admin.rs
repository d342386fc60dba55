//! Status and membership on the admin listener.

use nudra_storage::{Cluster, MembershipError, NodeRole};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::base::contract::Cause;
use crate::base::message::{Answer, Problem};
use crate::base::node::Node;

pub const PATH: &str = "/cluster";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Member {
    address: String,
    #[serde(default)]
    learner: bool,
}

/// A change of membership blocks until it is committed.
pub fn serve(
    node: &Node,
    method: &str,
    path: &str,
    body: &[u8],
) -> Result<Answer<'static>, Problem> {
    let allowed = if path == PATH {
        &["GET"][..]
    } else {
        &["PUT", "DELETE"]
    };
    if !allowed.contains(&method) {
        return Err(Problem::method_not_allowed(allowed.iter().copied()));
    }
    let cluster = node.data.store.cluster().ok_or_else(|| {
        Problem::new(
            Cause::Conflict,
            "this node is in no cluster: it was started without --peers",
        )
    })?;
    if path == PATH {
        return Ok(Answer::json(200, status(node, cluster).to_string()));
    }
    let id = path
        .strip_prefix("/cluster/nodes/")
        .and_then(|id| id.parse().ok());
    let id = id.ok_or_else(|| {
        Problem::new(
            Cause::ResourceUriStructureNotFound,
            "a node's path is /cluster/nodes/N",
        )
    })?;
    let changed = match method {
        "PUT" => {
            let member: Member = serde_json::from_slice(body)
                .map_err(|error| Problem::new(Cause::InvalidMsgFormat, error.to_string()))?;
            let role = if member.learner {
                NodeRole::Learner
            } else {
                NodeRole::Voter
            };
            cluster.add(id, &member.address, role)
        }
        _ => cluster.remove(id),
    };
    match changed {
        Ok(()) => Ok(Answer::empty(204)),
        Err(MembershipError::Refused(reason)) => Err(Problem::new(Cause::Conflict, reason)),
        Err(MembershipError::Write(error)) => Err(error.into()),
    }
}

fn status(node: &Node, cluster: &Cluster) -> Value {
    let status = cluster.status();
    let name = |role: &dyn std::fmt::Debug| format!("{role:?}").to_lowercase();
    let nodes = status.nodes.iter().map(|node| {
        let impairment = node.impairment.as_ref();
        json!({
            "id": node.id,
            "address": node.address,
            "role": name(&node.role),
            "settled": node.is_settled,
            "reachable": node.is_reachable,
            "lag": node.lag,
            "preferred": node.is_preferred,
            "symptom": impairment.map(|finding| finding.symptom.name()),
            "problem": node.problem.clone().or(impairment.map(ToString::to_string)),
        })
    });
    let shards = status.shards.iter().map(|shard| {
        json!({
            "shard": shard.shard.index(),
            "role": name(&shard.role),
            "term": shard.term,
            "leader": shard.leader,
            "applied": shard.applied,
            "lag": shard.lag,
        })
    });
    let readiness = super::check_ready(node);
    json!({
        "nodeId": status.node_id,
        "ready": readiness.is_ok(),
        "problem": status.problem.or(readiness.err()),
        "nodes": Value::from_iter(nodes),
        "shards": Value::from_iter(shards),
    })
}
