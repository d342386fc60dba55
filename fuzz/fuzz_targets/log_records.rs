#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| nudra_fuzz::checks::log_records(input));
