//! A read-only map of LMDB's data file.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ptr;
use std::sync::Arc;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

pub(crate) const CACHE_LINE_BYTES: usize = 64;
const MAP_BYTES_MIN: usize = 64 << 20;

/// Address space, reaching past the end of the file so that the file can grow into it.
struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: the mapping is read-only and belongs to no thread.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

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
                let protection = ProtFlags::READ;
                let sharing = MapFlags::SHARED;
                // SAFETY: the kernel picks a free address, so no memory in use is replaced.
                let start =
                    unsafe { mm::mmap(ptr::null_mut(), len, protection, sharing, file, 0) }?;
                Arc::new(Mapping {
                    start: start.cast(),
                    len,
                })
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

    /// Reads the file into memory and fills the page tables.
    pub fn warm(&self) -> io::Result<()> {
        let advise = |advice| {
            // SAFETY: the range is ours, and neither advice changes its contents.
            unsafe { mm::madvise(self.mapping.start.cast(), self.file_bytes, advice) }
        };
        // Linux before 5.14 can only start the reads.
        Ok(advise(Advice::LinuxPopulateRead).or_else(|_| advise(Advice::WillNeed))?)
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
