//! Finds hooks and runs them.

pub mod import;
pub mod tree;

use crate::action::Action;
use crate::options::Options;
use crate::report::HookRun;
use std::path::Path;

/// All that we add to a root, but for the stage, is in this folder of it.
pub const PRIVATE: &str = "/pivotdown";

const PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    PreShutdown,
    Shutdown,
    Last,
}

#[derive(Clone, Debug)]
pub struct Hook {
    pub phase: Phase,
    /// Hooks of a phase run in the byte order of this name: `10-zfs`, `25-foo.sh`.
    pub name: String,
}

/// The hooks of `phase` in the shutdown root at `root`, in order. Refused ones are logged and left out.
pub fn find(_root: &Path, _phase: Phase) -> Vec<Hook> {
    Vec::new()
}

/// Runs one hook to its end or its limit, and calls `pulse` at least once a second meanwhile.
pub fn run(
    _hook: &Hook,
    _action: Action,
    _is_final: bool,
    _options: &Options,
    _pulse: &dyn Fn(),
) -> HookRun {
    unreachable!("no hook is found yet")
}

/// Runs systemd's `system-shutdown` hooks, all at once.
pub fn run_system_shutdown(_verb: &str, _options: &Options, _pulse: &dyn Fn()) -> Vec<HookRun> {
    Vec::new()
}

/// Gives the console back from a splash screen, before a shell opens.
pub fn before_shell(_options: &Options, _pulse: &dyn Fn()) {}
