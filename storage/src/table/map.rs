//! A read-only map of LMDB's data file.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::ptr;
use std::sync::Arc;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

pub(crate) const CACHE_LINE_BYTES: usize = 64;
const MAP_BYTES_MIN: usize = 64 << 20;

/// Address space, reaching past the end of the file so that the file can grow into it.
struct Mapping {
    start: *mut u8,
    len: usize,
    file: File,
}

// SAFETY: the mapping is read-only and belongs to no thread.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Only for advice that leaves the contents as they are.
    fn advise(&self, offset: usize, len: usize, advice: Advice) -> rustix::io::Result<()> {
        assert!(offset + len <= self.len);
        // SAFETY: the range is ours, and the mapping is of a file and read-only.
        unsafe { mm::madvise(self.start.add(offset).cast(), len, advice) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole of our own mapping, and every slice of it borrowed `self`.
        let _ = unsafe { mm::munmap(self.start.cast(), self.len) };
    }
}

/// The data file at the length that it had when this was made. LMDB never shortens it.
#[derive(Clone)]
pub(crate) struct FileMap {
    mapping: Arc<Mapping>,
    file_bytes: usize,
}

impl FileMap {
    /// Maps `file`, sharing the address space of `earlier` if the file still fits in it.
    pub fn new(file: &File, earlier: Option<&Self>) -> io::Result<Self> {
        let file_bytes = file.metadata()?.len() as usize;
        let mapping = match earlier.filter(|earlier| earlier.mapping.len >= file_bytes) {
            Some(earlier) => earlier.mapping.clone(),
            None => {
                let len = (file_bytes * 2).next_power_of_two().max(MAP_BYTES_MIN);
                let own_file = file.try_clone()?;
                let protection = ProtFlags::READ;
                let sharing = MapFlags::SHARED;
                // SAFETY: the kernel picks a free address, so no memory in use is replaced.
                let start =
                    unsafe { mm::mmap(ptr::null_mut(), len, protection, sharing, file, 0) }?;
                let mapping = Mapping {
                    start: start.cast(),
                    len,
                    file: own_file,
                };
                // A look-up needs one page. Reading ahead would push others out of memory.
                let _ = mapping.advise(0, len, Advice::Random);
                Arc::new(mapping)
            }
        };
        Ok(Self {
            mapping,
            file_bytes,
        })
    }

    pub fn file_bytes(&self) -> usize {
        self.file_bytes
    }

    /// Part of the file. Callers ask only for pages that a read transaction keeps from changing.
    #[inline]
    pub(super) fn bytes(&self, offset: usize, len: usize) -> Option<&[u8]> {
        (offset.checked_add(len)? <= self.file_bytes).then(|| {
            // SAFETY: the range lies within the file and so within the mapping, which lives as
            // long as `self`. The directory's lock keeps other writers away.
            unsafe { std::slice::from_raw_parts(self.mapping.start.add(offset), len) }
        })
    }

    /// A copy of part of the file. `None` also if the disk cannot read it.
    pub(super) fn read(&self, offset: usize, len: usize) -> Option<Vec<u8>> {
        let is_within = offset.checked_add(len)? <= self.file_bytes;
        let mut bytes = is_within.then(|| vec![0; len])?;
        let read = self.mapping.file.read_exact_at(&mut bytes, offset as u64);
        read.ok().map(|()| bytes)
    }

    /// Starts reading part of the file from the disk.
    pub(super) fn read_ahead(&self, offset: usize, len: usize) {
        if offset.saturating_add(len) <= self.file_bytes {
            let _ = self.mapping.advise(offset, len, Advice::WillNeed);
        }
    }

    /// Reads the file into memory and fills the page tables.
    pub fn warm(&self) -> io::Result<()> {
        let advise = |advice| self.mapping.advise(0, self.file_bytes, advice);
        advise(Advice::Normal)?;
        // Linux before 5.14 can only start the reads.
        advise(Advice::LinuxPopulateRead).or_else(|_| advise(Advice::WillNeed))?;
        Ok(advise(Advice::Random)?)
    }
}

/// Starts loading the cache line of `bytes[offset]`, and does not wait for it.
#[inline]
pub(crate) fn prefetch<T>(items: &[T], offset: usize) {
    let address = items.as_ptr().wrapping_add(offset);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, whatever the address, and every x86-64 has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, whatever the address.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    let _ = address;
}
