#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| pivotdown::fuzz::mount_tables(bytes));
