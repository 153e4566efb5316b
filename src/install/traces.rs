//! Looks in a tree for everything that some `install` could have put there. It needs no record.

use super::lines::{self, OwnLines};
use super::record::{Entry, checksum};
use super::{disk, executable, items};
use crate::fs::Tree;
use crate::init::{self, Init, Item, ItemKind, Setup};

#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    /// What `install` adds with no option.
    Base,
    /// Likewise, but only an earlier release.
    Former,
    Engine,
    ShutdownCommand,
    LinuxDialect,
    Module,
}

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    AsWritten,
    Edited,
    /// Ours is gone, and the file that it replaced is still beside it.
    OnlyBackup,
}

pub struct Trace {
    pub entry: Entry,
    pub state: State,
    pub part: Part,
    /// `None` if it is the same under every init.
    pub init: Option<&'static dyn Init>,
    /// The executable that it runs, if it does.
    pub executable: Option<&'static str>,
}

pub fn find(root: &Tree) -> (Vec<Trace>, OwnLines) {
    let candidates = candidates(root);
    let mut own_lines = OwnLines::default();
    for (item, ..) in candidates.iter().filter(|(item, ..)| item.kind == ItemKind::Lines) {
        own_lines.add(&item.content);
    }
    let trace = |(item, part, init): (Item, _, _)| {
        let (state, content) = examine(root, &own_lines, &item, part)?;
        let mut entry = Entry::of(&item);
        entry.has_backup = item.kind != ItemKind::Lines && disk::has_backup(root, &item.path);
        if state == State::AsWritten {
            entry.checksum = checksum(&content);
        }
        Some(Trace { entry, state, part, init, executable: executable::named_in(&content) })
    };
    let mut traces: Vec<_> = candidates.into_iter().filter_map(trace).collect();
    // Several candidates can share a path, and the closest counts.
    traces.sort_by_key(|trace| trace.state as u8);
    (traces, own_lines)
}

/// The items of every init, with every part, for every place of the executable.
fn candidates(root: &Tree) -> Vec<(Item, Part, Option<&'static dyn Init>)> {
    let mut all: Vec<_> =
        items::modules(root).into_iter().map(|it| (it, Part::Module, None)).collect();
    for executable in executable::PATHS {
        let plain = Setup { executable: executable.into(), ..Setup::default() };
        let full =
            Setup { engine: true, shutdown_command: true, linux_dialect: true, ..plain.clone() };
        for item in items::shutdown_command(&full) {
            let is_dialect = item.path == items::DIALECT_PATH;
            all.push((
                item,
                if is_dialect { Part::LinuxDialect } else { Part::ShutdownCommand },
                None,
            ));
        }
        for &init in init::ALL {
            let base = init.items(root, &plain).unwrap_or_default();
            let mut more = init.items(root, &full).unwrap_or_else(|_| init.lines(executable));
            more.retain(|item| {
                !base.iter().any(|it| it.path == item.path && it.content == item.content)
            });
            all.extend(base.into_iter().map(|item| (item, Part::Base, Some(init))));
            all.extend(more.into_iter().map(|item| (item, Part::Engine, Some(init))));
        }
    }
    for &init in init::ALL {
        let former = init.former_paths().into_iter().map(|path| Item::file(path, "", 0));
        all.extend(former.map(|item| (item, Part::Former, Some(init))));
    }
    all
}

/// Whether the tree has `item` in some form, and what it holds then.
fn examine(root: &Tree, own: &OwnLines, item: &Item, part: Part) -> Option<(State, Vec<u8>)> {
    let only_backup = || {
        let has_backup = item.is_system_path && disk::has_backup(root, &item.path);
        has_backup.then(|| (State::OnlyBackup, Vec::new()))
    };
    let Some(content) = disk::content(root, &item.path, item.kind) else { return only_backup() };
    if item.kind == ItemKind::Lines {
        let ours = own.found_in(&content);
        let state = if ours == item.content { State::AsWritten } else { State::Edited };
        return lines::has_marker(&content).then_some((state, ours));
    }
    // A user's own copy of a package's unit has the path of ours, but names another executable.
    let named = executable::named_in(&content);
    let runs_the_same = named == executable::named_in(&item.content);
    let is_as_written = (content == item.content && part != Part::Former) || item.is_enabling;
    let is_edited = matches!(part, Part::Module | Part::Former)
        || (runs_the_same && named.is_some() && !item.is_system_path);
    match (is_as_written, is_edited) {
        (true, _) => Some((State::AsWritten, content)),
        (_, true) => Some((State::Edited, content)),
        _ => only_backup(),
    }
}
