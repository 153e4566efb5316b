//! What the end of a shutdown asks of the machine. `linux.rs` is the real one; the tests simulate others.
//!
//! Whatever takes a `time` returns within it. That is `Duration::MAX` without a deadline.

use crate::action::Action;
use crate::budget::Budget;
use crate::gate::{Gate, Permit};
use crate::hooks::{Hook, Phase};
use crate::options::Options;
use crate::report::{HookRun, Report};
use crate::storage::Keep;
use crate::teardown::{Machine, SavedState};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// What PID 1 is to do when its child is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Next {
    Pivot,
    Reboot,
}

/// What PID 1 must know if its child fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub budget: Budget,
    /// Each key is wiped, or the console has said that it stays.
    pub are_keys_settled: bool,
}

/// From the engine to the stage, so that no timeout is paid twice.
#[derive(Clone, Serialize, Deserialize)]
pub struct Handover {
    pub report: Report,
    pub teardown: SavedState,
}

pub trait Host {
    type Machine<'a>: Machine
    where
        Self: 'a;
    /// What is left after reboot(2).
    type End;

    /// Since the boot.
    fn now(&self) -> Duration;
    fn action(&self) -> Action;
    /// The init's wait after SIGTERM.
    fn grace(&self) -> Duration;

    // As PID 1.

    /// Runs `work` in a child. That is killed when [`Part::Silence`](crate::budget::Part::Silence) or
    /// [`Part::Work`](crate::budget::Part::Work) is over. The error says how it failed.
    fn supervise(
        &self,
        standing: &mut Standing,
        work: &dyn Fn() -> Next,
    ) -> Result<Next, &'static str>;
    /// Executes the shutdown root's stage. If that fails, returns whether the root has changed.
    fn pivot(&self, budget: Budget) -> bool;
    /// Writes out every file system. It waits for `patience` after the dirty data last fell.
    fn sync(&self, patience: Duration, time: Duration);
    fn reboot(&self, budget: Budget) -> Self::End;

    // As its child.

    fn tell_pid_1(&self, standing: Standing);
    /// With no `time`, only from RAM.
    fn options(&self, has_pivoted: bool, time: Duration) -> Options;
    fn machine(&self, keep: Keep) -> Self::Machine<'_>;
    /// SIGTERM, and SIGKILL when the gate allows. Returns whether there was any process.
    fn kill_all(&self, synced: Permit, gate: Gate, time_to_die: Duration) -> bool;
    fn can_pivot(&self) -> bool;
    /// Why the storage would have needed a pivot.
    fn why_pivot(&self) -> Option<String>;
    fn hand_over(&self, handover: &Handover);
    fn take_over(&self) -> Option<Handover>;

    fn run_system_hooks(&self, options: &Options, time: Duration) -> Vec<HookRun>;
    fn prepare_hooks(&self, options: &Options, time: Duration);
    fn hooks(&self, phase: Phase) -> Vec<Hook>;
    fn run_hook(&self, hook: &Hook, is_final: bool, options: &Options, time: Duration) -> HookRun;
    /// Returns whether a shell was open.
    fn break_at(&self, name: &str, options: &Options) -> bool;

    /// Empties the kernel keyring. Returns a sentence for each key that stays with what is not released.
    fn wipe_keyring(&self, is_released: bool, time: Duration) -> Vec<String>;
    /// Leaves what the `last` hooks need. There are none without a pivot.
    fn wipe_ram(
        &self,
        report: &mut Report,
        last: Option<&[Hook]>,
        options: &Options,
        time: Duration,
    );
    /// The kernel's lines about failed writes, since the request or the last call.
    fn lost_writes(&self) -> Vec<String>;
    /// Adds who asked, and the kernel's last lines if `is_unclean`.
    fn complete(&self, report: &mut Report, is_unclean: bool);
    fn store(&self, report: &Report, options: &Options, time: Duration);
}
