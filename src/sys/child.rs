//! Starts programs in a clean state.
