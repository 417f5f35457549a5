#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| danestub::fuzz::reply(input));
