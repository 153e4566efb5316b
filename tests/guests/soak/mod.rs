//! Random machines, shut down and judged from outside. docs/contributing/soak.md is the manual.

// The test and the command each use a part of this module.
#![allow(dead_code, unused_imports)]

mod judge;
mod machine;
mod run;
mod script;
mod shrink;

pub use judge::{Violation, check, does_no_harm};
pub use machine::Machine;
pub use run::{Contender, Outcome, run};
pub use script::describe;
pub use shrink::shrink;
