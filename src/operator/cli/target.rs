//! What a command works on: a running server, or a data directory that no server has open.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::ToSocketAddrs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, Command, FromArgMatches};
use nudra_storage::{OpenError, Options, OwnerThread, ShardOwner};
use serde_json::Value;

use super::client::{self, Client, ClientArgs};
use super::{config, terminal};
use crate::base::data::Keyring;
use crate::base::node::Node;
use crate::base::settings::Settings;
use crate::interfaces::nrf::Membership;
use crate::operator::admin;
use crate::operator::backup::{self, Purpose};

pub const LISTEN_DEFAULT: &str = "127.0.0.1:7777";
pub const ADMIN_DEFAULT: &str = "127.0.0.1:7778";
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
    /// A running server's admin listener [default without --data: 127.0.0.1:7778]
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

/// The server that will open the directory next. A change must leave the notifications that this
/// server would have sent.
#[derive(Args)]
struct NextServer {
    #[arg(long)]
    listen: Option<String>,
    #[command(flatten)]
    settings: Settings,
}

impl NextServer {
    /// `None` if nothing says where the server listens: a URI without a root is better than a wrong one.
    fn api_root(&self) -> Option<String> {
        let default = self.settings.nrf.advertise.as_ref().map(|_| LISTEN_DEFAULT);
        let listen = self.listen.as_deref().or(default)?;
        let scheme = match self.settings.tls.tls_cert {
            Some(_) => "https",
            None => "http",
        };
        let address = listen.to_socket_addrs().ok()?.next()?;
        Membership::api_root(&self.settings.nrf, scheme, address)
    }
}

/// What a command may do to a data directory.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// Change it, and make it if it is not there.
    Create,
    Change,
    Read,
    /// Read it for an export or a backup.
    Inspect(Purpose),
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
        let Some(dir) = self.data.as_deref().filter(|_| data >= admin) else {
            return Ok(None);
        };
        let describes_server =
            data != Some(ValueSource::CommandLine) && (admin.is_none() || admin == data);
        Ok((!describes_server || !self.is_served(dir)?).then_some(dir))
    }

    fn admin(&self) -> &str {
        self.admin.as_deref().unwrap_or(ADMIN_DEFAULT)
    }

    /// Whether the configured server runs. It holds the lock on its directory, but a relative path
    /// may have led it elsewhere.
    fn is_served(&self, dir: &Path) -> Result<bool> {
        let is_from_file = self.sources.data == Some(ValueSource::DefaultValue);
        let beside = config::path_beside_file("data").filter(|path| is_from_file && is_store(path));
        if is_taken(dir) || beside.as_deref().is_some_and(is_taken) {
            return Ok(true);
        }
        let may_be_elsewhere = !is_store(dir) && (dir.is_relative() || self.admin.is_some());
        Ok(may_be_elsewhere && client::is_listening(self.admin())?)
    }

    /// Runs `work`, and then closes the data directory if there is one.
    pub fn with<T>(&self, access: Access, work: impl FnOnce(&Target) -> Result<T>) -> Result<T> {
        let Some(dir) = self.directory()? else {
            let client = Client::new(self.admin(), &self.client)?;
            return work(&Target::Live(Box::new(client)));
        };
        let purpose = match access {
            Access::Create | Access::Change => Purpose::Write,
            Access::Read => Purpose::Read {
                needs_key: true,
                salvages: false,
            },
            Access::Inspect(purpose) => purpose,
        };
        if purpose == Purpose::Write {
            check_owner(dir)?;
        }
        let server: NextServer = config::of_server()?;
        let is_implied = self.sources.data != Some(ValueSource::CommandLine);
        if access == Access::Create && is_implied && dir.is_relative() && !is_store(dir) {
            let path = std::path::absolute(dir)?;
            terminal::note(format_args!(
                "making a new data directory, {}",
                path.display()
            ));
        }
        let options = Options {
            shards: self.shards,
            default_shards: default_shards(),
            create: access == Access::Create,
            overlay_bytes: OFFLINE_OVERLAY_BYTES,
            ..Options::default()
        };
        let opened = backup::open(dir, options, keyring(self.key_file.as_deref())?, purpose);
        let (data, owners) = opened.map_err(|error| match error.downcast_ref() {
            Some(OpenError::Locked { .. }) => {
                anyhow!("{error}; reach a running server with --admin URL")
            }
            _ => error,
        })?;
        let owners: Vec<OwnerThread> = owners.into_iter().map(ShardOwner::spawn).collect();
        let api_root = server.api_root();
        let node = Node::start(data, server.settings)?;
        if let Some(api_root) = api_root {
            node.set_api_root(api_root);
        }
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

fn is_store(dir: &Path) -> bool {
    dir.join(backup::MANIFEST).exists()
}

/// Whether another process has the directory, or another user.
fn is_taken(dir: &Path) -> bool {
    match File::open(dir) {
        Ok(dir) => dir.try_lock().is_err(),
        Err(error) => error.kind() == ErrorKind::PermissionDenied,
    }
}

/// Changing a directory writes files, and its owner's server could not read those of root.
pub fn check_owner(dir: &Path) -> Result<()> {
    if !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    for path in [dir, &dir.join(backup::MANIFEST)] {
        let owner = fs::metadata(path).map_or(0, |found| found.uid());
        ensure!(
            owner == 0,
            "{} belongs to user {owner}, who cannot read the files that root makes there: run this as that user (sudo -u)",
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
