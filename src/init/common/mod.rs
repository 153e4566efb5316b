//! What several inits have in common.

pub mod control;
pub mod deadline;
pub mod handover;
pub mod package;
pub mod rc_scripts;
pub mod wrappers;
