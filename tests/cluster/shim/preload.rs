//! A library for `LD_PRELOAD` that makes the disk slow, hung or full while the file `$DISK_FAULT`
//! says so. After that word comes a part of the names of the files that it concerns.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_void};
use std::time::Duration;
use std::{env, fs, mem, thread};

const RTLD_NEXT: *mut c_void = usize::MAX as *mut c_void;
const ENOSPC: c_int = 28;

type Write = extern "C" fn(c_int, *const c_void, usize, i64) -> isize;

// SAFETY: these are the C library's signatures on Linux.
unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    safe fn __errno_location() -> *mut c_int;
}

fn is(fault: &str, descriptor: c_int) -> bool {
    let order = fs::read_to_string(env::var_os("DISK_FAULT").unwrap_or_default());
    let file = || fs::read_link(format!("/proc/self/fd/{descriptor}")).unwrap_or_default();
    let order = order.unwrap_or_default();
    let pattern = order.strip_prefix(fault).map(str::trim);
    pattern.is_some_and(|pattern| file().to_string_lossy().contains(pattern))
}

// SAFETY: it has the signature of the function that it replaces.
#[unsafe(no_mangle)]
extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    if is("slow", descriptor) {
        thread::sleep(Duration::from_secs(1));
    }
    while is("hung", descriptor) {
        thread::sleep(Duration::from_millis(20));
    }
    // SAFETY: the name ends with a zero byte, and the original has this signature.
    let sync: extern "C" fn(c_int) -> c_int =
        unsafe { mem::transmute(dlsym(RTLD_NEXT, c"fdatasync".as_ptr())) };
    sync(descriptor)
}

// SAFETY: it has the signature of the function that it replaces.
#[unsafe(no_mangle)]
extern "C" fn pwrite64(descriptor: c_int, bytes: *const c_void, len: usize, at: i64) -> isize {
    let size = || fs::metadata(format!("/proc/self/fd/{descriptor}")).map_or(0, |file| file.len());
    if is("full", descriptor) && at as u64 + len as u64 > size() {
        // SAFETY: the pointer is to this thread's errno.
        unsafe { *__errno_location() = ENOSPC };
        return -1;
    }
    // SAFETY: the name ends with a zero byte, and the original has this signature.
    let write: Write = unsafe { mem::transmute(dlsym(RTLD_NEXT, c"pwrite64".as_ptr())) };
    write(descriptor, bytes, len, at)
}
