//! Who a data directory is in its cluster.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::replica::stored;
use super::roster::Roster;
use super::types::MemberId;
use crate::disk::RealDisk;
use crate::{ClusterOptions, OpenError};

const FILE: &str = "member";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    #[serde(skip)]
    dir: PathBuf,
    cluster_id: String,
    pub(super) member: MemberId,
    /// Drawn when the cluster is founded, to tell it from an earlier one with the same id.
    /// Until it is known, the directory is still a single node's.
    pub(super) cluster_incarnation: Option<u64>,
    /// On the founder: the first state of every shard.
    pub(super) founding: Option<(BTreeSet<MemberId>, Roster)>,
}

impl Identity {
    pub fn has_joined(dir: &Path) -> io::Result<bool> {
        Ok(Self::read(dir)?.is_some_and(|identity| identity.cluster_incarnation.is_some()))
    }

    /// Reads the directory's identity, or gives it one.
    pub fn load(dir: &Path, options: &ClusterOptions) -> Result<Self, OpenError> {
        match Self::read(dir).map_err(OpenError::at(dir))? {
            Some(found)
                if (found.member.node, &found.cluster_id)
                    == (options.node_id, &options.cluster_id) =>
            {
                return Ok(Self {
                    dir: dir.into(),
                    ..found
                });
            }
            Some(found) if found.cluster_incarnation.is_some() => {
                return Err(OpenError::InvalidOptions(format!(
                    "{} belongs to node {} of cluster {:?}, not to node {} of {:?}",
                    dir.display(),
                    found.member.node,
                    found.cluster_id,
                    options.node_id,
                    options.cluster_id
                )));
            }
            _ => {}
        }
        let identity = Self {
            dir: dir.into(),
            cluster_id: options.cluster_id.clone(),
            member: MemberId {
                node: options.node_id,
                incarnation: random(),
            },
            cluster_incarnation: None,
            founding: None,
        };
        identity.save().map_err(OpenError::at(dir))?;
        Ok(identity)
    }

    pub(super) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(super) fn save(&self) -> io::Result<()> {
        stored::write_file(&RealDisk::new(&self.dir)?, FILE, self)
    }

    fn read(dir: &Path) -> io::Result<Option<Self>> {
        stored::read_file(&RealDisk::new(dir)?, FILE)
    }
}

/// A number that differs between machines and starts: the hasher's keys come from the kernel.
pub(super) fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(std::time::SystemTime::now())
}
