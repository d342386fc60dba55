//! The data directory: its lock, its manifest and where the shards lie.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::bytes::{decode_checksummed, encode_checksummed, u64_at};
use crate::disk::{self, Disk, RealDisk};
use crate::error::damage;
use crate::replication::Identity;
use crate::shard::{Limits, Location, Role, Shard};
use crate::{OpenError, Options, ShardId};

/// The largest shard count.
pub const SHARDS_MAX: usize = 256;

const FORMAT_VERSION: u64 = 2;
const MAGIC: u64 = u64::from_le_bytes(*b"nudradir");
const MANIFEST: &str = "manifest";
/// Present while the shards are being made, so that a crash then is told from a lost manifest.
const CREATING: &str = "creating";

/// A data directory, locked until this is dropped.
pub(crate) struct Directory {
    pub path: PathBuf,
    pub shard_count: usize,
    /// Random; seeds the log's checksums, so that no stored value can pass for a record.
    id: u64,
    /// The format version in the manifest.
    version: Mutex<u64>,
    _lock: File,
}

impl Directory {
    pub fn open(path: &Path, options: &Options) -> Result<Self, OpenError> {
        let at = OpenError::at(path);
        let new_count = options.shards.unwrap_or(options.default_shards);
        if !(1..=SHARDS_MAX).contains(&new_count) {
            return Err(OpenError::InvalidOptions(format!(
                "the shard count must be from 1 to {SHARDS_MAX}, not {new_count}"
            )));
        }
        let not_found = || OpenError::NotFound { path: path.into() };
        if options.create {
            create_private(path).map_err(&at)?;
        } else if !path.is_dir() {
            return Err(not_found());
        }
        let lock = File::open(path).map_err(&at)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::Locked { path: path.into() },
            TryLockError::Error(error) => at(error),
        })?;

        let mut directory = Self {
            path: path.to_owned(),
            shard_count: new_count,
            id: fastrand::u64(..),
            version: Mutex::new(FORMAT_VERSION),
            _lock: lock,
        };
        match fs::read(path.join(MANIFEST)) {
            Ok(manifest) => directory.adopt(&manifest)?,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(at(error)),
            Err(_)
                if directory.shard_path(ShardId(0)).exists() && !path.join(CREATING).exists() =>
            {
                return Err(at(damage("it holds shards but no manifest")));
            }
            Err(_) if options.create => directory.create().map_err(&at)?,
            Err(_) => return Err(not_found()),
        }
        match options.shards {
            Some(demanded) if demanded != directory.shard_count => {
                Err(OpenError::ShardCountMismatch {
                    found: directory.shard_count,
                    demanded,
                })
            }
            _ => Ok(directory),
        }
    }

    pub fn open_existing(path: &Path) -> Result<Self, OpenError> {
        let options = Options {
            create: false,
            ..Options::default()
        };
        Self::open(path, &options)
    }

    pub fn shards(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.shard_count as u16).map(ShardId)
    }

    pub fn shard_path(&self, shard: ShardId) -> PathBuf {
        self.path.join(format!("shard-{:03}", shard.0))
    }

    pub fn locate(&self, id: ShardId) -> io::Result<Location> {
        let path = self.shard_path(id);
        Ok(Location {
            id,
            disk: Arc::new(RealDisk::new(&path)?),
            path,
            log_seed: self.id ^ (u64::from(id.0) << 48),
            is_format_2: self.is_format_2(),
        })
    }

    /// See [`Location::open_read_only`].
    pub fn open_read_only(&self, id: ShardId, salvages: bool) -> io::Result<Arc<Shard>> {
        let limits = Limits::new(&Options::default(), self.shard_count);
        let role = match Identity::has_joined(&self.path) {
            Ok(false) => Role::OfflineSingle,
            Err(error) if !salvages => return Err(error),
            // Only a member has the file that cannot be read.
            Ok(true) | Err(_) => Role::OfflineMember,
        };
        self.locate(id)?.open_read_only(limits, role, salvages)
    }

    pub fn is_format_2(&self) -> bool {
        *self.version.lock() == FORMAT_VERSION
    }

    /// Durably marks the directory as one that a release of format 1 must refuse. This has to
    /// precede the first write of anything in format 2.
    pub fn raise_format(&self) -> io::Result<()> {
        let mut version = self.version.lock();
        if *version < FORMAT_VERSION {
            disk::replace_file(&RealDisk::new(&self.path)?, MANIFEST, &self.new_manifest())?;
            *version = FORMAT_VERSION;
        }
        Ok(())
    }

    fn new_manifest(&self) -> Vec<u8> {
        encode_checksummed(
            &[MAGIC, FORMAT_VERSION, self.shard_count as u64, self.id],
            0,
        )
    }

    fn adopt(&mut self, manifest: &[u8]) -> Result<(), OpenError> {
        // Only the first two words keep their place in later formats.
        if let (Some(MAGIC), Some(found)) = (u64_at(manifest, 0), u64_at(manifest, 8))
            && found > FORMAT_VERSION
        {
            return Err(OpenError::NewerFormat {
                path: self.path.clone(),
                found,
                supported: FORMAT_VERSION,
            });
        }
        match decode_checksummed(manifest, 0) {
            Some([MAGIC, version @ 1..=FORMAT_VERSION, count, id])
                if (1..=SHARDS_MAX as u64).contains(&count) =>
            {
                self.shard_count = count as usize;
                self.id = id;
                self.version = Mutex::new(version);
                Ok(())
            }
            _ => Err(OpenError::Damaged {
                path: self.path.join(MANIFEST),
                detail: "its checksum is wrong".into(),
            }),
        }
    }

    fn create(&self) -> io::Result<()> {
        let disk = RealDisk::new(&self.path)?;
        disk::replace_file(&disk, CREATING, &self.new_manifest())?;
        for id in self.shards() {
            let path = self.shard_path(id);
            if path.exists() {
                fs::remove_dir_all(&path)?;
            }
            create_private(&path)?;
            self.locate(id)?.create()?;
        }
        disk.rename(CREATING, MANIFEST)?;
        disk.sync()
    }
}

/// Makes a directory and its missing parents, durably and for the owner only.
pub(crate) fn create_private(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let parent = path.parent().filter(|parent| *parent != Path::new(""));
    let parent = parent.unwrap_or(Path::new("."));
    create_private(parent)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    File::open(parent)?.sync_all()
}
