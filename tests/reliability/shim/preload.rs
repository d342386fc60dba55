//! A library for `LD_PRELOAD` that fails the C library's calls as the files in the directory
//! `$FAULTS` say. `mod.rs` builds it with `rustc`, and has the meaning of each file.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::path::PathBuf;
use std::{env, fs, mem};

const RTLD_NEXT: *mut c_void = usize::MAX as *mut c_void;
const CLOCK_REALTIME: c_int = 0;
const EIO: c_int = 5;
const SIGKILL: c_int = 9;

// SAFETY: these are the C library's signatures on Linux.
unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    safe fn __errno_location() -> *mut c_int;
    safe fn raise(signal: c_int) -> c_int;
}

fn order_file(name: &str) -> PathBuf {
    PathBuf::from(env::var_os("FAULTS").unwrap_or_default()).join(name)
}

/// Whether the order applies to `subject` now. An order is a pattern and a number of matches to let
/// pass, and is removed when it strikes.
fn strikes(name: &str, subject: impl FnOnce() -> String) -> bool {
    static ONE_AT_A_TIME: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let file = order_file(name);
    let _turn = ONE_AT_A_TIME.lock();
    let order = fs::read_to_string(&file).unwrap_or_default();
    match order
        .split_once(' ')
        .filter(|(pattern, _)| subject().contains(pattern))
    {
        None => false,
        Some((_, "0")) => fs::remove_file(file).is_ok(),
        Some((pattern, count)) => {
            fs::write(
                file,
                format!("{pattern} {}", count.parse::<u32>().unwrap() - 1),
            )
            .unwrap();
            false
        }
    }
}

fn fail() -> c_int {
    // SAFETY: the pointer is to this thread's errno.
    unsafe { *__errno_location() = EIO };
    -1
}

fn original(name: &CStr) -> *mut c_void {
    // SAFETY: the name ends with a zero byte.
    unsafe { dlsym(RTLD_NEXT, name.as_ptr()) }
}

// SAFETY: it has the signature of the function that it replaces.
#[unsafe(no_mangle)]
extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    let file = || format!("{:?}", fs::read_link(format!("/proc/self/fd/{descriptor}")));
    if strikes("kill-at-sync", file) {
        raise(SIGKILL);
    }
    if strikes("fail-sync", file) {
        return fail();
    }
    // SAFETY: the original has this signature.
    let sync: extern "C" fn(c_int) -> c_int = unsafe { mem::transmute(original(c"fdatasync")) };
    sync(descriptor)
}

// SAFETY: it has the signature of the function that it replaces.
#[unsafe(no_mangle)]
extern "C" fn clock_gettime(clock: c_int, time: &mut [i64; 2]) -> c_int {
    let is_wall = clock == CLOCK_REALTIME;
    let thread = || fs::read_to_string("/proc/thread-self/comm").unwrap_or_default();
    if strikes(
        if is_wall {
            "fail-wall-clock"
        } else {
            "fail-steady-clock"
        },
        thread,
    ) {
        return fail();
    }
    // SAFETY: the original has this signature.
    let read: extern "C" fn(c_int, &mut [i64; 2]) -> c_int =
        unsafe { mem::transmute(original(c"clock_gettime")) };
    let outcome = read(clock, time);
    if is_wall && let Ok(seconds) = fs::read_to_string(order_file("clock-offset")) {
        time[0] += seconds.parse::<i64>().unwrap();
    }
    outcome
}

// SAFETY: it has the signature of the function that it replaces.
#[unsafe(no_mangle)]
extern "C" fn pwrite(descriptor: c_int, bytes: *const c_void, len: usize, offset: i64) -> isize {
    let file = || format!("{:?}", fs::read_link(format!("/proc/self/fd/{descriptor}")));
    if offset < 8192 && strikes("fail-header-write", file) {
        return fail() as isize;
    }
    // SAFETY: the original has this signature.
    let write: extern "C" fn(c_int, *const c_void, usize, i64) -> isize =
        unsafe { mem::transmute(original(c"pwrite")) };
    write(descriptor, bytes, len, offset)
}
