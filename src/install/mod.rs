//! Sets a system up to shut down through pivotdown, and undoes that.
//!
//! A survey finds what is installed. The init names the files, links and lines that it needs. The
//! editor makes the tree hold exactly those, and records each change. Then a running init is told.

mod backup;
mod disk;
mod diversions;
mod editor;
mod executable;
mod items;
mod lines;
mod record;
mod status;
mod survey;
mod target;
mod traces;

pub use status::{Status, status};

use crate::fs::Tree;
use crate::init::{Account, Init, Item, Setup};
use crate::options::Dialect;
use anyhow::{Context, Result};
use editor::Editor;
use record::{Installation, Record, Stored};
use std::path::Path;
use survey::Survey;

/// The optional parts: those to add for `install`, those to take away for `uninstall`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Parts {
    pub engine: bool,
    pub shutdown_command: bool,
    /// The meanings of the shutdown command. `None` keeps those that it was installed with, or
    /// else takes Linux's.
    pub dialect: Option<Dialect>,
}

/// What a run may do with services. A package's scripts leave that to the distribution's tools.
#[derive(Clone, Copy)]
struct Policy {
    may_enable_and_start: bool,
    may_stop: bool,
}

/// Installs into `directory`, or into the running system. Parts that are installed already stay.
pub fn install(
    directory: Option<&Path>,
    init: Option<&'static dyn Init>,
    parts: Parts,
    account: &mut Account,
) -> Result<Setup> {
    let (root, _lock) = target::open_locked(directory)?;
    let init = init.map_or_else(|| target::choose_init(&root, parts.engine), Ok)?;
    let survey = Survey::of(&root, Some(init))?;
    let earlier = survey.installation().map(|it| it.setup.clone()).unwrap_or_default();
    let shutdown_command = parts.shutdown_command || earlier.shutdown_command;
    // The programs that call /sbin/shutdown mean Linux's.
    let by_default = earlier.linux_dialect || !earlier.shutdown_command;
    let is_linux = parts.dialect.map_or(by_default, |it| it == Dialect::Linux);
    let setup = Setup {
        executable: executable::choose(&root).into(),
        engine: parts.engine || earlier.engine,
        shutdown_command,
        linux_dialect: shutdown_command && is_linux,
    };
    account.notes.extend(init.install_note(&root, &setup));
    let policy = Policy { may_enable_and_start: true, may_stop: true };
    change(&root, survey, Some(Installation { init, setup: setup.clone() }), policy, account)?;
    Ok(setup)
}

/// Brings what is installed up to date, if anything is. What was disabled or stopped stays so.
pub fn upgrade(directory: Option<&Path>, account: &mut Account) -> Result<()> {
    let (root, _lock) = target::open_locked(directory)?;
    let survey = survey_of(&root)?;
    let Some(mut wanted) = survey.installation().cloned() else { return Ok(()) };
    wanted.setup.executable = executable::choose(&root).into();
    let policy = Policy { may_enable_and_start: false, may_stop: true };
    change(&root, survey, Some(wanted), policy, account)
}

/// Takes away `parts`, or everything if none is named.
pub fn uninstall(
    directory: Option<&Path>,
    parts: Parts,
    may_stop: bool,
    account: &mut Account,
) -> Result<()> {
    let (root, _lock) = target::open_locked(directory)?;
    let survey = survey_of(&root)?;
    let rest = survey.installation().cloned().map(|mut rest| {
        rest.setup.engine &= !parts.engine;
        rest.setup.shutdown_command &= !parts.shutdown_command;
        rest.setup.linux_dialect &= rest.setup.shutdown_command;
        rest
    });
    let rest = rest.filter(|rest| parts != Parts::default() && rest.does_anything());
    change(&root, survey, rest, Policy { may_enable_and_start: false, may_stop }, account)
}

/// Whether the engine is installed on the running system, under `init`.
pub fn has_engine(init: &'static dyn Init) -> bool {
    let root = Tree::host();
    // `shutdown` asks this, and should not search the tree if it need not.
    let record = match Record::read(&root) {
        Ok(Stored::Whole(record)) => Some(record),
        _ => Survey::of(&root, Some(init)).ok().and_then(|survey| survey.record),
    };
    let installed = record.filter(|it| !it.is_uninstalled).map(|it| it.installation);
    installed.is_some_and(|it| it.setup.engine && it.init == init)
}

fn survey_of(root: &Tree) -> Result<Survey> {
    Survey::of(root, target::choose_init(root, true).ok())
}

/// Goes from what the survey has found to `wanted`.
fn change(
    root: &Tree,
    survey: Survey,
    wanted: Option<Installation>,
    policy: Policy,
    account: &mut Account,
) -> Result<()> {
    let Survey { record: earlier, strays, own_lines, damage } = survey;
    account.notes.extend(damage.map(|damage| format!("{damage}; went by what is in the tree")));
    let Some(mut record) = earlier.clone().or(wanted.clone().map(Record::new)) else {
        diversions::remove(root, &[], account)?;
        return editor::remove_record(root, account);
    };
    let items = wanted.as_ref().map(|it| wanted_items(root, it, &record, policy)).transpose()?;
    let earlier_init = record.installation.init;
    if let Some(wanted) = &wanted {
        (record.installation, record.is_uninstalled) = (wanted.clone(), false);
    } else {
        for stray in strays {
            if !record.entries.iter().any(|it| disk::is_same_path(root, &it.path, &stray.path)) {
                record.entries.push(stray);
            }
        }
    }
    let init = record.installation.init;
    let running = target::running_init(root);
    let setup = wanted.as_ref().filter(|it| Some(it.init) == running).map(|it| &it.setup);

    // A step that fails does not keep the later ones from doing what they can.
    let stopped = (running.filter(|&running| earlier.is_some() && running == earlier_init))
        .map_or(Ok(()), |running| running.stop(setup, policy.may_stop, account));
    let mut editor = Editor { root, record, own_lines: &own_lines, account };
    let edited = edit(&mut editor, items.as_deref());
    if edited.is_err() && earlier.is_none() && editor.undo().is_ok() {
        account.changes.clear();
        return edited.context("nothing was changed");
    }
    let mut registered = init.register(root, account);
    if earlier_init != init {
        registered = registered.and(earlier_init.register(root, account));
    }
    let may_start = policy.may_enable_and_start && edited.is_ok();
    let reloaded = running.map_or(Ok(()), |running| running.reload(setup, may_start, account));
    if may_start && running != Some(init) {
        account.notes.push(format!("{init} is not running this system: active from its next boot"));
    }
    edited.and(stopped).and(registered).and(reloaded)
}

fn wanted_items(
    root: &Tree,
    wanted: &Installation,
    record: &Record,
    policy: Policy,
) -> Result<Vec<Item>> {
    let mut items = items::all(root, wanted, record.entry(&wanted.setup.executable).is_some())?;
    let is_disabled = |item: &Item| item.is_enabling && !disk::is_present(root, &item.path);
    items.retain(|item| policy.may_enable_and_start || !is_disabled(item));
    Ok(items)
}

/// A diversion lasts only while our file is in place, so that no upgrade misses the one in use.
fn edit(editor: &mut Editor, items: Option<&[Item]>) -> Result<()> {
    let root = editor.root;
    let system_items = items.unwrap_or_default().iter().filter(|item| item.is_system_path);
    let system_paths: Vec<_> = system_items.map(|item| item.path.as_str()).collect();
    let ended = diversions::remove(root, &system_paths, editor.account);
    let edited = match items {
        Some(items) => editor.apply(items),
        None => editor.undo(),
    };
    let entries = editor.record.entries.iter().filter(|entry| entry.is_system_path);
    let in_place = entries.filter(|entry| disk::is_intact(root, editor.own_lines, entry));
    diversions::add(root, &in_place.map(|it| it.path.as_str()).collect::<Vec<_>>(), editor.account);
    edited.and(ended)
}
