//! The trait that each init implements.

use super::process_1::Process1;
use super::setup::{Account, Fault, Item, Setup};
use super::shutdown_kind::ShutdownKind;
use crate::action::Action;
use crate::fs::Tree;
use anyhow::{Result, ensure};
use serde::{Serialize, Serializer};
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Only the three methods without a body are required. The engine also needs `items` and `hand_over`.
pub trait Init: Sync {
    // Recognising it.

    /// As `install --init` and the install record spell it.
    fn name(&self) -> &'static str;

    /// Whether its executable has this file name.
    fn has_program(&self, name: &[u8]) -> bool;

    fn is_running(&self, process: &Process1) -> bool {
        self.has_program(&process.program)
    }

    /// `program` is the file name that /sbin/init leads to in the tree.
    fn is_installed(&self, _root: &Tree, program: &[u8]) -> bool {
        self.has_program(program)
    }

    // Asking it for a shutdown.

    fn request(&self, request: &Request) -> Result<()>;

    /// The names to look for on `PATH`, if [`Init::request`] runs a command.
    fn control_commands(&self) -> &'static [&'static str] {
        &[]
    }

    /// How the init will fall short of a request, if it will.
    fn request_warning(&self, _kind: ShutdownKind, _has_engine: bool) -> Option<&'static str> {
        None
    }

    // Setting it up.

    /// Whether it pivots into /run/initramfs without the engine.
    fn pivots_by_itself(&self) -> bool {
        false
    }

    /// Why it cannot pivot even with the engine.
    fn pivot_obstacle(&self) -> Option<&'static str> {
        None
    }

    /// The files, links and lines that `install` adds for it.
    fn items(&self, _root: &Tree, setup: &Setup) -> Result<Vec<Item>> {
        ensure!(!setup.engine, "pivotdown cannot set up the engine under {}", self.name());
        Ok(Vec::new())
    }

    /// Those of the engine's items that are lines. They must be known even in a tree that has since
    /// lost what [`Init::items`] needs, to tell them from a user's.
    fn lines(&self, _executable: &str) -> Vec<Item> {
        Vec::new()
    }

    /// The files that earlier releases added for it, and this one does not.
    fn former_paths(&self) -> Vec<String> {
        Vec::new()
    }

    /// What `install` should tell the user.
    fn install_note(&self, _root: &Tree, _setup: &Setup) -> Option<String> {
        None
    }

    /// Called once its items have been added or removed, in any tree.
    fn register(&self, _root: &Tree, _account: &mut Account) -> Result<()> {
        Ok(())
    }

    /// Has the running init give up all but `rest`, before any item is removed.
    fn stop(&self, _rest: Option<&Setup>, _may_stop: bool, _account: &mut Account) -> Result<()> {
        Ok(())
    }

    /// Tells the running init of the change. `setup` is `None` if it is no longer set up.
    fn reload(&self, _setup: Option<&Setup>, _may_start: bool, _: &mut Account) -> Result<()> {
        Ok(())
    }

    /// Why the running init will not do what was set up. `changed` has the items that are not intact.
    fn faults(&self, _setup: &Setup, changed: Vec<Fault>) -> Result<Vec<Fault>> {
        Ok(changed)
    }

    /// What other people have set up and our items keep from running, a sentence each.
    fn overridden(&self, _root: &Tree) -> Vec<String> {
        Vec::new()
    }

    // Making it run the engine.

    /// `pivotdown handover`, which its items run late in its own shutdown. It does nothing by
    /// default, so that a script that is left from another init does no harm.
    fn hand_over(&self) -> Result<()> {
        Ok(())
    }

    /// Starts a shutdown that ends in the engine. `None` if [`Init::request`] does that too.
    fn request_through_engine(&self, _action: Action) -> Option<Result<()>> {
        None
    }

    /// The action of the shutdown that it is carrying out, if it can tell.
    fn shutdown_under_way(&self) -> Option<Action> {
        None
    }

    /// Whether it says that no shutdown is under way or about to be. False if it cannot tell.
    fn is_surely_running(&self) -> bool {
        false
    }

    /// For a deadline: makes the shutdown that is under way end in the engine even if that is not
    /// installed, or undoes that.
    fn end_in_engine(&self, _is_wanted: bool) -> Result<()> {
        Ok(())
    }

    /// Has it execute the engine at once, without waiting for the services that are still stopping.
    fn skip_to_engine(&self, _action: Action) -> Result<()> {
        anyhow::bail!("{} cannot skip its services", self.name())
    }

    /// How long its services may take to stop.
    fn stop_limits(&self) -> Option<StopLimits> {
        None
    }

    /// What a call of one of its own commands asks for, if that is a plain shutdown, now.
    fn parse_command(&self, name: &str, arguments: &[&str]) -> Option<Action> {
        Action::from_verb(name.as_bytes()).filter(|_| arguments.is_empty())
    }

    /// The program that one of our wrappers has replaced, if that is not the file `backup`.
    fn original_command(&self, _backup: &Path) -> Option<PathBuf> {
        None
    }

    /// Whether it is at the end of its shutdown and has started this process, which may then be the
    /// engine without being PID 1.
    fn has_started_engine_as_child(&self) -> bool {
        false
    }
}

/// `None` is no limit, here and in a unit's.
pub struct StopLimits {
    /// For all services together.
    pub total: Option<Duration>,
    /// Before the first is asked to stop: logind's wait for inhibitors.
    pub delay: Duration,
    /// The units that will have to stop, with their timeouts, slowest first.
    pub units: Vec<(String, Option<Duration>)>,
}

pub struct Request<'a> {
    pub kind: ShutdownKind,
    pub no_wall: bool,
    /// The first of [`Init::control_commands`] that was found.
    pub command: &'a Path,
}

impl fmt::Display for dyn Init {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl fmt::Debug for dyn Init {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl PartialEq for dyn Init {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Serialize for dyn Init {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
