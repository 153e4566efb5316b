//! shutdown(8): times, warnings, asking the init.
