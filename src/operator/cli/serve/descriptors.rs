//! Sharing the process's file descriptors between clients and everything else.

use nudra_net::ServerConfig;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// A worker's ring, timer and wake-ups.
const PER_WORKER: usize = 6;
/// The log files that a shard is about to use, and its directory.
const PER_SHARD: usize = 4;
/// A quarter of the limit, up to this, is left for callbacks, peers, the admin listener and backups.
const SPARE_MAX: usize = 1024;

/// The usual soft limit of 1,024 is below the default number of connections.
pub fn raise_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    setrlimit(Resource::Nofile, Rlimit { current, maximum }).ok();
}

/// Lowers the limit on connections until they cannot take the descriptors that storage needs.
/// Call it once the store is open.
pub fn fit_connections(config: &mut ServerConfig, shards: usize, takes_http1: bool) {
    let Some(limit) = getrlimit(Resource::Nofile).current else {
        return;
    };
    let limit = usize::try_from(limit).unwrap_or(usize::MAX);
    let open = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
    let kept = open + config.workers * PER_WORKER + shards * PER_SHARD + SPARE_MAX.min(limit / 4);
    let per_connection = if takes_http1 { 2 } else { 1 };
    let fitting = (limit.saturating_sub(kept) / per_connection).max(1);
    let asked = config.limits.connections;
    if fitting < asked {
        tracing::warn!(
            "--max-connections is lowered from {asked} to {fitting}, to fit the limit of {limit} \
             open files; raise that with ulimit -n or LimitNOFILE"
        );
        config.limits.connections = fitting;
    }
}
