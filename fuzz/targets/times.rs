#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| pivotdown::fuzz::times(bytes));
