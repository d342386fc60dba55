//! A disk in memory that loses, reorders and tears whatever was not synced.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use crate::disk::{Disk, DiskFile};

/// The syncs that the store makes, so that a test can leave one kind out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SyncKind {
    Append,
    NewSegment,
    Directory,
    Recovery,
}

#[derive(Default, Hash)]
struct File {
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
}

/// Atomically removes the first name, and gives a file the second.
type NameChange = (Option<String>, Option<(String, usize)>);

#[derive(Default, Hash)]
struct Directory {
    cached: BTreeMap<String, usize>,
    durable: BTreeMap<String, usize>,
    unsynced: Vec<NameChange>,
}

#[derive(Default)]
pub struct Machine {
    files: Vec<File>,
    directories: BTreeMap<u16, Directory>,
    /// Steps until the process dies; from then on every call fails and changes nothing.
    pub steps_left: Option<u32>,
    pub is_full: bool,
    pub fail_next_sync: bool,
    pub is_recovering: bool,
    pub omitted_sync: Option<SyncKind>,
}

impl Machine {
    pub fn has_crashed(&self) -> bool {
        self.steps_left == Some(0)
    }

    /// A hash of every file that was ever made, and of the names.
    pub fn digest(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (&self.files, &self.directories).hash(&mut hasher);
        hasher.finish()
    }

    /// Keeps a random part of everything unsynced, in pieces down to single bytes.
    pub fn lose_power(&mut self, rng: &mut Rng) {
        let survival = [0.0, 0.5, 0.9, 1.0][rng.usize(..4)];
        for file in &mut self.files {
            rng.shuffle(&mut file.unsynced);
            for (offset, bytes) in file.unsynced.drain(..) {
                let piece_bytes = [1 + rng.usize(..64), 512, 4096][rng.usize(..3)];
                for (place, piece) in bytes.chunks(piece_bytes).enumerate() {
                    if rng.f64() < survival {
                        write_at(&mut file.durable, offset + place * piece_bytes, piece);
                    }
                }
            }
            file.cached.clone_from(&file.durable);
        }
        for directory in self.directories.values_mut() {
            for change in directory.unsynced.drain(..) {
                if rng.bool() {
                    change_name(&mut directory.durable, change);
                }
            }
            directory.cached.clone_from(&directory.durable);
        }
    }

    fn step(&mut self) -> io::Result<()> {
        self.steps_left = self.steps_left.map(|steps| steps.saturating_sub(1));
        if self.has_crashed() {
            return Err(io::Error::other("crashed"));
        }
        Ok(())
    }

    fn check_room(&self) -> io::Result<()> {
        if self.is_full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        Ok(())
    }
}

fn write_at(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..offset + bytes.len()].copy_from_slice(bytes);
}

fn change_name(names: &mut BTreeMap<String, usize>, (removed, added): NameChange) {
    if let Some(removed) = removed {
        names.remove(&removed);
    }
    names.extend(added);
}

#[derive(Clone)]
pub struct SimulatedDisk {
    pub machine: Arc<Mutex<Machine>>,
    pub directory: u16,
}

impl SimulatedDisk {
    fn step(&self) -> io::Result<MutexGuard<'_, Machine>> {
        let mut machine = self.machine.lock();
        machine.step()?;
        Ok(machine)
    }

    fn with_directory<T>(&self, action: impl FnOnce(&mut Directory) -> T) -> io::Result<T> {
        Ok(action(
            self.step()?.directories.entry(self.directory).or_default(),
        ))
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.with_directory(|directory| directory.cached.get(name).copied())?
            .ok_or(io::ErrorKind::NotFound.into())
    }

    fn change(&self, change: NameChange) -> io::Result<()> {
        self.with_directory(|directory| {
            change_name(&mut directory.cached, change.clone());
            directory.unsynced.push(change);
        })
    }
}

impl Disk for SimulatedDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        self.with_directory(|directory| directory.cached.keys().cloned().collect())
    }

    fn open(&self, name: &str, create: bool) -> io::Result<Box<dyn DiskFile>> {
        if create {
            let mut machine = self.step()?;
            machine.files.push(File::default());
            let number = machine.files.len() - 1;
            drop(machine);
            self.change((None, Some((name.into(), number))))?;
        }
        Ok(Box::new(SimulatedFile {
            disk: self.clone(),
            number: self.find(name)?,
        }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change((Some(from.into()), Some((to.into(), self.find(from)?))))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change((Some(name.into()), None))
    }

    fn sync(&self) -> io::Result<()> {
        if self.machine.lock().omitted_sync == Some(SyncKind::Directory) {
            return Ok(());
        }
        self.with_directory(|directory| {
            directory.unsynced.clear();
            directory.durable.clone_from(&directory.cached);
        })
    }

    /// The crash falls before or after the commit: its atomicity is LMDB's promise.
    fn commit_table(&self, commit: &mut dyn FnMut() -> io::Result<()>) -> io::Result<()> {
        self.step()?.check_room()?;
        commit()?;
        self.step().map(drop)
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    number: usize,
}

impl DiskFile for SimulatedFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.step()?.files[self.number].cached.len() as u64)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let machine = self.disk.step()?;
        let rest = machine.files[self.number].cached.get(offset as usize..);
        io::Read::read_exact(&mut rest.unwrap_or_default(), buffer)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut machine = self.disk.step()?;
        let offset = offset as usize;
        if offset + bytes.len() > machine.files[self.number].cached.len() {
            machine.check_room()?;
        }
        let file = &mut machine.files[self.number];
        write_at(&mut file.cached, offset, bytes);
        file.unsynced.push((offset, bytes.to_vec()));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut machine = self.disk.step()?;
        let names = &machine.directories[&self.disk.directory].cached;
        let is_live =
            |(name, file): (&String, &usize)| *file == self.number && name.starts_with("log-");
        let kind = match names.iter().any(is_live) {
            _ if machine.is_recovering => SyncKind::Recovery,
            true => SyncKind::Append,
            false => SyncKind::NewSegment,
        };
        if machine.omitted_sync == Some(kind) {
            return Ok(());
        }
        let fails = kind == SyncKind::Append && std::mem::take(&mut machine.fail_next_sync);
        let file = &mut machine.files[self.number];
        // Like Linux, a failed sync leaves the data in the cache, marked as clean.
        for (offset, bytes) in file.unsynced.drain(..).filter(|_| !fails) {
            write_at(&mut file.durable, offset, &bytes);
        }
        if fails {
            return Err(io::Error::other("the device failed"));
        }
        Ok(())
    }
}
