#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| pivotdown::fuzz::module_files(bytes));
