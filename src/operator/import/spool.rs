//! Holds an import until all of it is checked, and gives it back in groups, sorted by key.
//!
//! This is an external merge sort, so memory does not grow with the file. The runs go to a nameless
//! temporary file under a key that only this process knows: permanent keys that came through a pipe
//! never reach the disk in the clear.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::rand::SystemRandom;

/// How much is sorted in memory.
const RUN_BYTES: usize = 16 << 20;
/// How much of each run the merge holds.
const BLOCK_BYTES: usize = 64 << 10;
/// A record begins with the lengths of its key and its value.
const HEADER_BYTES: usize = 8;

pub struct Spool {
    directory: PathBuf,
    run_bytes: usize,
    /// The records of the run that is being filled, and where each begins.
    records: Vec<u8>,
    starts: Vec<usize>,
    disk: Option<Disk>,
    /// Each run's blocks in the file.
    runs: Vec<Vec<Range<u64>>>,
}

impl Spool {
    pub fn new(directory: &Path) -> Self {
        Self {
            directory: directory.to_owned(),
            run_bytes: RUN_BYTES,
            records: Vec::new(),
            starts: Vec::new(),
            disk: None,
            runs: Vec::new(),
        }
    }

    /// For records of a few bytes, so that they take as much memory in a small import as in a large one.
    pub fn for_short_records(directory: &Path) -> Self {
        Self {
            run_bytes: RUN_BYTES / 8,
            ..Self::new(directory)
        }
    }

    pub fn is_empty(&self) -> bool {
        self.starts.is_empty() && self.runs.is_empty()
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.starts.push(self.records.len());
        for length in [key.len(), value.len()] {
            let length = u32::try_from(length).map_err(io::Error::other)?;
            self.records.extend_from_slice(&length.to_le_bytes());
        }
        self.records.extend_from_slice(key);
        self.records.extend_from_slice(value);
        if self.records.len() >= self.run_bytes {
            self.write_run().map_err(|error| {
                let directory = self.directory.display();
                io::Error::new(
                    error.kind(),
                    format!("cannot write a temporary file in {directory}: {error}"),
                )
            })?;
        }
        Ok(())
    }

    /// Starts a pass over the records. The values of one key come in the order they were added.
    pub fn groups(&mut self) -> io::Result<Groups<'_>> {
        let mut last_run = Vec::with_capacity(self.records.len());
        for record in sorted(&self.records, &mut self.starts) {
            last_run.extend_from_slice(record);
        }
        let on_disk = self.runs.iter().map(|blocks| (&blocks[..], Vec::new()));
        let mut groups = Groups {
            disk: self.disk.as_ref(),
            runs: Vec::new(),
            next: BinaryHeap::new(),
        };
        for (blocks, block) in on_disk.chain([(&[][..], last_run)]) {
            let mut run = Run {
                blocks,
                block,
                at: 0,
            };
            if let Some((key, _)) = run.peek(groups.disk)? {
                groups.next.push(Reverse((key.to_vec(), groups.runs.len())));
            }
            groups.runs.push(run);
        }
        Ok(groups)
    }

    fn write_run(&mut self) -> io::Result<()> {
        let disk = match &mut self.disk {
            Some(disk) => disk,
            none => none.insert(Disk::create(&self.directory)?),
        };
        let mut blocks = Vec::new();
        let mut block = Vec::new();
        let mut records = sorted(&self.records, &mut self.starts).peekable();
        while let Some(record) = records.next() {
            block.extend_from_slice(record);
            if block.len() >= BLOCK_BYTES || records.peek().is_none() {
                blocks.push(disk.append(&mut block)?);
                block.clear();
            }
        }
        drop(records);
        self.runs.push(blocks);
        self.records.clear();
        self.starts.clear();
        Ok(())
    }
}

fn sorted<'a>(records: &'a [u8], starts: &'a mut [usize]) -> impl Iterator<Item = &'a [u8]> {
    starts.sort_by_key(|&start| split(&records[start..]).0);
    starts.iter().map(|&start| {
        let (key, value) = split(&records[start..]);
        &records[start..start + HEADER_BYTES + key.len() + value.len()]
    })
}

/// The key and value of the record that `bytes` begin with.
fn split(bytes: &[u8]) -> (&[u8], &[u8]) {
    let length = |at: usize| u32::from_le_bytes(std::array::from_fn(|i| bytes[at + i])) as usize;
    let (key, rest) = bytes[HEADER_BYTES..].split_at(length(0));
    (key, &rest[..length(4)])
}

struct Disk {
    file: File,
    length: u64,
    key: LessSafeKey,
}

impl Disk {
    fn create(directory: &Path) -> io::Result<Self> {
        let secret: [u8; 16] = ring::rand::generate(&SystemRandom::new())
            .map_err(cipher_failed)?
            .expose();
        let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &secret).map_err(cipher_failed)?);
        Ok(Self {
            file: tempfile::tempfile_in(directory)?,
            length: 0,
            key,
        })
    }

    fn append(&mut self, block: &mut Vec<u8>) -> io::Result<Range<u64>> {
        let start = self.length;
        self.key
            .seal_in_place_append_tag(nonce(start), Aad::empty(), block)
            .map_err(cipher_failed)?;
        self.length += block.len() as u64;
        self.file.write_all_at(block, start)?;
        Ok(start..self.length)
    }

    fn read(&self, place: &Range<u64>, block: &mut Vec<u8>) -> io::Result<()> {
        block.resize((place.end - place.start) as usize, 0);
        self.file.read_exact_at(block, place.start)?;
        let plain = self
            .key
            .open_in_place(nonce(place.start), Aad::empty(), block);
        let length = plain.map_err(cipher_failed)?.len();
        block.truncate(length);
        Ok(())
    }
}

/// No offset is written twice, so no nonce repeats.
fn nonce(offset: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&offset.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

fn cipher_failed(_: ring::error::Unspecified) -> io::Error {
    io::Error::other("the import's temporary file cannot be sealed, or is damaged")
}

struct Run<'a> {
    /// The blocks that are still to be read.
    blocks: &'a [Range<u64>],
    block: Vec<u8>,
    at: usize,
}

impl Run<'_> {
    fn peek(&mut self, disk: Option<&Disk>) -> io::Result<Option<(&[u8], &[u8])>> {
        if self.at == self.block.len() {
            let (Some(disk), Some(place)) = (disk, self.blocks.split_off_first()) else {
                return Ok(None);
            };
            disk.read(place, &mut self.block)?;
            self.at = 0;
        }
        Ok(Some(split(&self.block[self.at..])))
    }
}

pub struct Groups<'a> {
    disk: Option<&'a Disk>,
    runs: Vec<Run<'a>>,
    /// The next key of each run that has one, and the run's number.
    next: BinaryHeap<Reverse<(Vec<u8>, usize)>>,
}

pub struct Group {
    pub key: Vec<u8>,
    pub values: Vec<Vec<u8>>,
}

impl Group {
    /// The key, where that is text.
    pub fn name(&self) -> &str {
        str::from_utf8(&self.key).unwrap_or_default()
    }
}

impl Groups<'_> {
    pub fn next(&mut self) -> io::Result<Option<Group>> {
        let Some(Reverse((key, _))) = self.next.peek() else {
            return Ok(None);
        };
        let mut group = Group {
            key: key.clone(),
            values: Vec::new(),
        };
        while let Some(&Reverse((ref key, number))) = self.next.peek()
            && *key == group.key
        {
            self.next.pop();
            let run = &mut self.runs[number];
            while let Some((key, value)) = run.peek(self.disk)? {
                if key != group.key {
                    self.next.push(Reverse((key.to_vec(), number)));
                    break;
                }
                group.values.push(value.to_vec());
                run.at += HEADER_BYTES + key.len() + value.len();
            }
        }
        Ok(Some(group))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn groups_match_a_map_across_runs_and_passes() {
        let mut spool = Spool::new(&std::env::temp_dir());
        spool.run_bytes = 3 * BLOCK_BYTES;
        let mut model: BTreeMap<Vec<u8>, Vec<Vec<u8>>> = BTreeMap::new();
        let mut random = fastrand::Rng::with_seed(1);
        for _pass in 0..2 {
            for number in 0..4000 {
                let key = random.u16(..900).to_string().into_bytes();
                let value = format!("secret {number}")
                    .repeat(random.usize(..30))
                    .into_bytes();
                spool.push(&key, &value).unwrap();
                model.entry(key).or_default().push(value);
            }
            let mut groups = spool.groups().unwrap();
            let found = std::iter::from_fn(|| groups.next().unwrap());
            assert!(
                found
                    .map(|group| (group.key, group.values))
                    .eq(model.clone())
            );
        }
        assert!(spool.runs.len() > 3);
        let mut on_disk = vec![0; BLOCK_BYTES];
        spool
            .disk
            .unwrap()
            .file
            .read_exact_at(&mut on_disk, 0)
            .unwrap();
        assert!(memchr::memmem::find(&on_disk, b"secret").is_none());
    }
}
