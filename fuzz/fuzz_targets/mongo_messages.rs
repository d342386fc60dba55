#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| nudra_fuzz::checks::mongo_messages(input));
