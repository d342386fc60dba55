//! What can go wrong, by activity.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::{JOB_BYTES_MAX, KEY_BYTES_MAX};

/// Why a data directory could not be opened.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{} is not a data directory", path.display())]
    NotFound { path: PathBuf },
    #[error("{} is in use by another process", path.display())]
    Locked { path: PathBuf },
    #[error(
        "{} has format version {found}, but this program reads up to {supported}: use a newer release; if none has opened it, its manifest is damaged",
        path.display()
    )]
    NewerFormat {
        path: PathBuf,
        found: u64,
        supported: u64,
    },
    #[error(
        "the data directory has {found} shards, not {demanded}: only a backup and restore changes the count"
    )]
    ShardCountMismatch { found: usize, demanded: usize },
    #[error("{0}")]
    InvalidOptions(String),
    /// Acknowledged data is unreadable. Restore a backup, or rejoin the cluster with no data.
    #[error("{} is damaged: {detail}", path.display())]
    Damaged { path: PathBuf, detail: String },
    #[error("{}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
}

impl OpenError {
    /// Inside this crate damage travels as [`io::ErrorKind::InvalidData`]; see [`damage`].
    pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| {
            let path = path.to_owned();
            match error.kind() {
                io::ErrorKind::InvalidData => Self::Damaged {
                    path,
                    detail: error.to_string(),
                },
                _ => Self::Io { path, error },
            }
        }
    }
}

pub(crate) fn damage(detail: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, detail.into())
}

/// Why a read failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    #[error("the store is closed")]
    Closed,
    #[error("page {page} of the data file is damaged")]
    Damaged { page: u64 },
}

impl From<ReadError> for io::Error {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Closed => io::Error::other(error),
            ReadError::Damaged { .. } => io::Error::new(io::ErrorKind::InvalidData, error),
        }
    }
}

/// Why a job was not acknowledged. Nothing was written, unless the variant says otherwise.
#[derive(Clone, Debug, thiserror::Error)]
pub enum WriteError {
    /// The shard's queue is full. Try again shortly.
    #[error("too many writes are waiting")]
    Busy,
    /// Writes resume by themselves when there is room.
    #[error("the disk is full")]
    DiskFull,
    /// The write may still appear after a restart. After a failed sync only a restart helps.
    #[error("storage failed: {0}")]
    Io(Arc<io::Error>),
    #[error("a key of {len_bytes} bytes is longer than the limit of {KEY_BYTES_MAX}")]
    KeyTooLong { len_bytes: usize },
    #[error("a key is empty or starts with the reserved byte 0xFF")]
    InvalidKey,
    #[error("one write changes more than {JOB_BYTES_MAX} bytes")]
    TooLarge,
    #[error("the write panicked")]
    Panicked,
    #[error("the store is closed")]
    Closed,
    /// The shard has no leader within reach. Another node may do better.
    #[error("no majority of the cluster is reachable")]
    Unavailable,
    /// The write may take effect, wholly and at most once. Read before trying again.
    #[error("the write was started, but its outcome is unknown")]
    OutcomeUnknown,
}

impl From<io::Error> for WriteError {
    fn from(error: io::Error) -> Self {
        if is_disk_full(&error) {
            Self::DiskFull
        } else {
            Self::Io(Arc::new(error))
        }
    }
}

impl From<ReadError> for WriteError {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Closed => Self::Closed,
            ReadError::Damaged { .. } => io::Error::from(error).into(),
        }
    }
}

pub(crate) fn is_disk_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}
