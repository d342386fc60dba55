//! What a command works on: a running server, or a data directory that no server has open.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, Command, FromArgMatches};
use nudra_storage::{OpenError, Options, OwnerThread, ShardOwner};
use serde_json::Value;

use super::client::{self, Client, ClientArgs};
use crate::base::data::Keyring;
use crate::base::node::Node;
use crate::base::settings::Settings;
use crate::operator::admin;
use crate::operator::backup::{self, Purpose};

pub const ADMIN_DEFAULT: &str = "http://127.0.0.1:7778";
/// An import writes in key order, so it gains nothing from a server's large checkpoints.
const OFFLINE_OVERLAY_BYTES: usize = 32 << 20;

#[derive(Args)]
#[command(next_help_heading = "What to work on")]
pub struct TargetArgs {
    // First, because reading a flag's value forgets where it came from.
    #[command(flatten)]
    sources: Sources,
    /// A data directory that no server has open
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// A running server's admin listener [default without --data: http://127.0.0.1:7778]
    #[arg(long, value_name = "URL")]
    pub admin: Option<String>,
    /// With --data: the key that seals permanent keys
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// With --data: the shard count, if the directory is new [default: one for each core]
    #[arg(long, value_name = "N")]
    pub shards: Option<usize>,
    #[command(flatten)]
    client: ClientArgs,
}

/// Where `--data` and `--admin` came from: a flag, a variable or the configuration file.
#[derive(Clone, Copy)]
struct Sources {
    data: Option<ValueSource>,
    admin: Option<ValueSource>,
}

impl FromArgMatches for Sources {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self {
            data: matches.value_source("data"),
            admin: matches.value_source("admin"),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|sources| *self = sources)
    }
}

impl Args for Sources {
    fn augment_args(command: Command) -> Command {
        command
    }

    fn augment_args_for_update(command: Command) -> Command {
        command
    }
}

/// What a command may do to a data directory.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// Change it, and make it if it is not there.
    Create,
    Change,
    Read,
    /// Read it without its key.
    Copy,
}

pub enum Target {
    Offline(&'static Node),
    Live(Box<Client>),
}

impl TargetArgs {
    /// The directory to open, or `None` to ask a server.
    pub fn directory(&self) -> Result<Option<&Path>> {
        let Sources { data, admin } = self.sources;
        if data == Some(ValueSource::CommandLine) && data == admin {
            bail!("give either --data or --admin, not both");
        }
        // A server's configuration names both, and the server holds the lock while it runs.
        let is_free =
            |dir: &Path| !dir.exists() || File::open(dir).is_ok_and(|dir| dir.try_lock().is_ok());
        Ok(self
            .data
            .as_deref()
            .filter(|dir| data > admin || data == admin && is_free(dir)))
    }

    /// Runs `work`, and then closes the data directory if there is one.
    pub fn with<T>(&self, access: Access, work: impl FnOnce(&Target) -> Result<T>) -> Result<T> {
        let Some(dir) = self.directory()? else {
            let client = Client::new(self.admin.as_deref().unwrap_or(ADMIN_DEFAULT), &self.client)?;
            return work(&Target::Live(Box::new(client)));
        };
        check_owner(dir)?;
        let options = Options {
            shards: self.shards,
            default_shards: default_shards(),
            create: access == Access::Create,
            overlay_bytes: OFFLINE_OVERLAY_BYTES,
            ..Options::default()
        };
        let purpose = match access {
            Access::Create | Access::Change => Purpose::Write,
            Access::Read => Purpose::Read,
            Access::Copy => Purpose::Copy,
        };
        let opened = backup::open(dir, options, keyring(self.key_file.as_deref())?, purpose);
        let (data, owners) = opened.map_err(|error| match error.downcast_ref() {
            Some(OpenError::Locked { .. }) => {
                anyhow!("{error}; reach a running server with --admin URL")
            }
            _ => error,
        })?;
        let owners: Vec<OwnerThread> = owners.into_iter().map(ShardOwner::spawn).collect();
        let node = Node::start(data, Settings::default())?;
        let outcome = work(&Target::Offline(node));
        drop(owners);
        let closed = node.data.store.close();
        let result = outcome?;
        closed?;
        Ok(result)
    }

    pub fn call(&self, access: Access, method: &str, target: &str, body: &[u8]) -> Result<Value> {
        self.with(access, |opened| opened.call(method, target, body))
    }
}

impl Target {
    /// Makes a request of the REST API for subscribers and profiles.
    pub fn call(&self, method: &str, target: &str, body: &[u8]) -> Result<Value> {
        match self {
            Self::Offline(node) => {
                client::json(&*admin::provisioning::serve(node, method, target, body)?.body)
            }
            Self::Live(client) => client.call(method, target, body),
        }
    }
}

/// Opening a directory writes files, and the server could not read those of root.
pub fn check_owner(dir: &Path) -> Result<()> {
    let owner = fs::metadata(dir.join(backup::MANIFEST)).map(|manifest| manifest.uid());
    if let (Ok(owner), true) = (owner, rustix::process::geteuid().is_root()) {
        ensure!(
            owner == 0,
            "{} belongs to user {owner}: run this as that user (sudo -u)",
            dir.display()
        );
    }
    Ok(())
}

pub fn keyring(key_file: Option<&Path>) -> Result<Option<Keyring>> {
    Ok(key_file.map(|path| Keyring::load(path, &[])).transpose()?)
}

/// As many as `serve` has workers by default.
pub fn default_shards() -> usize {
    std::thread::available_parallelism()
        .map_or(1, usize::from)
        .min(nudra_storage::SHARDS_MAX)
}
