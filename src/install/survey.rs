//! What is installed in a tree: what the record says, corrected by what is there.
//!
//! The record is in /var, which an image-based system may lose or never update. A package's scripts
//! and `systemctl enable` do not write it, and a run that was killed may have left it a step behind.

use super::lines::OwnLines;
use super::record::{self, Entry, Installation, Record, Stored, checksum};
use super::traces::{self, Part, State, Trace};
use super::{disk, executable, items};
use crate::fs::Tree;
use crate::init::{self, Init, ItemKind, Setup, package};
use anyhow::Result;
use std::path::Path;

pub struct Survey {
    /// `None` if there is neither a record nor a trace.
    pub record: Option<Record>,
    /// What was set up for other inits than the record's.
    pub strays: Vec<Entry>,
    pub own_lines: OwnLines,
    /// Why the stored record was of no use, if there is one.
    pub damage: Option<String>,
}

impl Survey {
    /// `tree_init` is the init that runs the tree, or would.
    pub fn of(root: &Tree, tree_init: Option<&'static dyn Init>) -> Result<Self> {
        let (mut traces, own_lines) = traces::find(root);
        let (stored, damage) = match Record::read(root)? {
            Stored::Whole(record) => (Some(record), None),
            Stored::Nothing => (None, None),
            Stored::Damaged(cause) => (None, Some(format!("{} is damaged: {cause}", record::PATH))),
        };
        let is_stored = stored.is_some();
        let Some(mut record) = stored.or_else(|| guess_record(&traces, tree_init)) else {
            return Ok(Self { record: None, strays: Vec::new(), own_lines, damage });
        };
        let init = record.installation.init;
        let is_stray = |trace: &Trace| trace.init.is_some_and(|it| it != init);
        let strays = traces.iter().filter(|it| is_stray(it)).map(|it| it.entry.clone()).collect();
        traces.retain(|trace| !is_stray(trace));

        // Under a release that had no preset, an image's first boot enabled the engine unasked.
        let adopts_engine = !is_stored || !traces.iter().any(|it| it.part == Part::Former);
        merge(root, &mut record, &traces, adopts_engine);
        merge_executable(root, &mut record, is_stored);
        if package::is_installed(root) {
            // A package has been installed over the modules that we wrote, and owns them now.
            record.entries.retain(|entry| !items::is_module(&entry.path));
        }
        Ok(Self { record: Some(record), strays, own_lines, damage })
    }

    pub fn installation(&self) -> Option<&Installation> {
        self.record.as_ref().filter(|it| !it.is_uninstalled).map(|it| &it.installation)
    }
}

/// A record with no entries and no parts, if the traces show an installation.
fn guess_record(traces: &[Trace], tree_init: Option<&'static dyn Init>) -> Option<Record> {
    // Modules alone may be those of a package that has no units.
    traces.iter().find(|trace| trace.part != Part::Module)?;
    let count = |init| {
        traces.iter().filter(|it| it.init == Some(init) && it.state == State::AsWritten).count()
    };
    let by_traces = traces.iter().filter_map(|trace| trace.init);
    let init = (by_traces.max_by_key(|&init| (Some(init) == tree_init, count(init))))
        .or(tree_init)
        .or_else(|| init::ALL.iter().copied().find(|init| init.pivots_by_itself()))?;
    let executable = traces.iter().find_map(|trace| trace.executable);
    let setup =
        Setup { executable: executable.unwrap_or(package::EXECUTABLE).into(), ..Setup::default() };
    let mut record = Record::new(Installation { init, setup });
    let is_in_use = |it: &Trace| it.part != Part::Module && it.state != State::OnlyBackup;
    record.is_uninstalled = !traces.iter().any(is_in_use);
    Some(record)
}

fn merge(root: &Tree, record: &mut Record, traces: &[Trace], adopts_engine: bool) {
    for Trace { entry: found, state, part, .. } in traces {
        let is_it = |entry: &&mut Entry| disk::is_same_path(root, &entry.path, &found.path);
        if let Some(entry) = record.entries.iter_mut().find(is_it) {
            entry.has_backup |= found.has_backup;
            if *state == State::AsWritten && entry.kind == found.kind {
                entry.checksum = found.checksum;
            }
            continue;
        }
        record.entries.push(found.clone());
        let parents = Path::new(&found.path).ancestors().skip(1).filter_map(Path::to_str);
        let is_ours = |(depth, it): &(usize, &str)| {
            it.contains("pivotdown") || (*depth == 0 && *part == Part::Former)
        };
        record.directories.extend(parents.enumerate().filter(is_ours).map(|it| it.1.into()));
        if *state != State::OnlyBackup {
            record.is_uninstalled &= *part == Part::Module;
            let setup = &mut record.installation.setup;
            setup.engine |= *part == Part::Engine && adopts_engine;
            setup.shutdown_command |= *part == Part::ShutdownCommand;
            setup.linux_dialect |= *part == Part::LinuxDialect;
        }
    }
    record.directories.sort();
    record.directories.dedup();
}

fn merge_executable(root: &Tree, record: &mut Record, is_stored: bool) {
    let path = record.installation.setup.executable.clone();
    if !is_stored && executable::is_our_copy(root, &path) {
        let (kind, has_backup) = (ItemKind::File, disk::has_backup(root, &path));
        let entry = Entry { path, kind, checksum: 0, has_backup, is_system_path: false };
        record.entries.insert(0, entry);
    }
    for entry in record.entries.iter_mut().filter(|entry| items::is_executable(&entry.path)) {
        if !is_stored || executable::is_this_one(root, &entry.path) {
            let content = disk::content(root, &entry.path, entry.kind);
            entry.checksum = checksum(&content.unwrap_or_default());
        }
    }
}
