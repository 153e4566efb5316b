//! Sets a system up to shut down through pivotdown, and undoes that.
//!
//! A setup becomes a list of files, links and lines; the editor makes the tree hold exactly those;
//! then a running init is told.

mod edit;
mod record;
mod root;
mod scripts;
mod status;
mod systemd;

pub use edit::DISPLACED;
pub use status::{Fault, Status, status};

use crate::hooks::SHIPPED;
use crate::inits::{self, Init};
use crate::text::{escape, show};
use anyhow::{Context, Result, bail, ensure};
use edit::{Editor, Item};
use record::{Record, Setup};
use root::Root;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// Where a package puts the executable, and how the files in `packaging/` name it.
const PACKAGED_EXECUTABLE: &str = "/usr/bin/pivotdown";
const LOCAL_EXECUTABLE: &str = "/usr/local/bin/pivotdown";
const MODULES: &str = "/usr/lib/pivotdown/modules";

/// The optional parts: those to add for `install`, those to take away for `uninstall`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Parts {
    pub engine: bool,
    pub shutdown_command: bool,
}

/// What a run did and what its user should know, a sentence each. Filled in even if it fails.
#[derive(Debug, Default)]
pub struct Account {
    pub changes: Vec<String>,
    pub notes: Vec<String>,
}

/// Installs into `folder`, or into the running system. Parts that are installed already stay.
pub fn install(
    folder: Option<&Path>,
    init: Option<Init>,
    parts: Parts,
    account: &mut Account,
) -> Result<()> {
    let (root, _lock) = open_locked(folder)?;
    let earlier = Record::read(&root)?;
    let had = |part: fn(&Setup) -> bool| earlier.as_ref().is_some_and(|record| part(&record.setup));
    let setup = Setup {
        init: init.map_or_else(|| choose_init(&root, parts.engine), Ok)?,
        executable: choose_executable(&root).into(),
        engine: parts.engine || had(|setup| setup.engine),
        shutdown_command: parts.shutdown_command || had(|setup| setup.shutdown_command),
    };
    account.notes.extend(scripts::limits(&setup).map(String::from));
    account.notes.extend(scripts::refused_calls(&root, &setup));
    change(&root, earlier, Some(setup), account)
}

/// Takes away `parts`, or everything if none is named.
pub fn uninstall(folder: Option<&Path>, parts: Parts, account: &mut Account) -> Result<()> {
    let (root, _lock) = open_locked(folder)?;
    let Some(earlier) = Record::read(&root)? else { return Ok(()) };
    let mut setup = earlier.setup.clone();
    setup.engine &= !parts.engine;
    setup.shutdown_command &= !parts.shutdown_command;
    let is_of_use = setup.init == Init::Systemd || setup.engine || setup.shutdown_command;
    let rest = (parts != Parts::default() && is_of_use).then_some(setup);
    change(&root, Some(earlier), rest, account)
}

/// Whether the engine is installed on the running system, under `init`.
pub fn has_engine(init: Init) -> bool {
    let record = Root::open(None).and_then(|root| Record::read(&root));
    record.ok().flatten().is_some_and(|record| record.setup.engine && record.setup.init == init)
}

fn open_locked(folder: Option<&Path>) -> Result<(Root, File)> {
    let root = Root::open(folder)?;
    ensure!(!is_own(&root) || nix::unistd::geteuid().is_root(), "only root can change the system");
    let lock =
        File::open(root.path()).with_context(|| format!("cannot open {}", show(root.path())))?;
    // Not every file system has locks, and two installs at once are rare.
    let _ = lock.lock();
    Ok((root, lock))
}

fn change(
    root: &Root,
    earlier: Option<Record>,
    setup: Option<Setup>,
    account: &mut Account,
) -> Result<()> {
    let Some(mut record) = earlier.clone().or(setup.clone().map(Record::new)) else {
        return Ok(());
    };
    let items = setup.as_ref().map(|setup| items(root, setup, &record)).transpose()?;
    if systemd::packaged_units(root).is_some() {
        // A package has been installed over what we wrote, and owns it now.
        record.entries.retain(|entry| !entry.path.starts_with(MODULES));
    }
    record.setup = setup.clone().unwrap_or(record.setup);

    let mut editor = Editor { root, record, changes: Vec::new() };
    let edited = match &items {
        Some(items) => editor.apply(items),
        None => editor.undo(),
    };
    if edited.is_err() && earlier.is_none() && editor.undo().is_ok() {
        return edited.context("nothing was changed");
    }
    let files_changed = !editor.changes.is_empty();
    account.changes.append(&mut editor.changes);
    edited?;

    scripts::register(root, &editor.record, account)?;
    let running = inits::running().ok().filter(|_| is_running(root));
    if running == Some(Init::Systemd) {
        let setup = setup.as_ref().filter(|setup| setup.init == Init::Systemd);
        systemd::follow(setup, files_changed, &mut account.changes)?;
    } else if running.is_some() && files_changed {
        scripts::tell_openrc(root, account);
    }
    if let Some(Setup { init, .. }) = setup.filter(|setup| Some(setup.init) != running) {
        account
            .notes
            .push(format!("{init} is not running this system: in force from its next boot"));
    }
    Ok(())
}

fn items(root: &Root, setup: &Setup, record: &Record) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    let executable = &setup.executable;
    if record.entry(executable).is_some() || !holds_us(root, executable) {
        let content = fs::read("/proc/self/exe").context("cannot read our own executable")?;
        items.push(Item::file(executable, content, 0o755));
    }
    match setup.init {
        Init::Systemd => items.extend(systemd::items(root, setup)),
        _ if setup.engine => items.extend(scripts::items(root, setup)?),
        _ if setup.shutdown_command => {}
        init => bail!("{init} has no pivot of its own: use `pivotdown install --engine`"),
    }
    if systemd::packaged_units(root).is_none() {
        items.extend(modules());
    }
    if setup.shutdown_command {
        items.extend(scripts::shutdown_command(root, setup));
    }
    Ok(items)
}

fn modules() -> impl Iterator<Item = Item> {
    SHIPPED
        .iter()
        .map(|file| Item::file(format!("{MODULES}/{}", file.path), file.content, file.mode))
}

fn is_packaged(root: &Root, setup: &Setup) -> bool {
    setup.executable == PACKAGED_EXECUTABLE && systemd::packaged_units(root).is_some()
}

/// A file from `packaging/`, made to run the executable where it is.
fn embedded(text: &str, setup: &Setup) -> String {
    text.replace(PACKAGED_EXECUTABLE, &setup.executable)
}

/// An init runs it as root, late in the shutdown: so never from a home or a build folder.
fn choose_executable(root: &Root) -> &'static str {
    let places = [
        PACKAGED_EXECUTABLE,
        LOCAL_EXECUTABLE,
        "/usr/sbin/pivotdown",
        "/usr/local/sbin/pivotdown",
        "/bin/pivotdown",
        "/sbin/pivotdown",
    ];
    places.into_iter().find(|place| holds_us(root, place)).unwrap_or(LOCAL_EXECUTABLE)
}

fn holds_us(root: &Root, path: &str) -> bool {
    let (theirs, ours) = (root.entry(path), Path::new("/proc/self/exe"));
    let (Ok(file), Ok(own)) = (theirs.symlink_metadata(), ours.metadata()) else { return false };
    let is_same_file = (file.dev(), file.ino()) == (own.dev(), own.ino());
    let is_copy = || file.len() == own.len() && fs::read(&theirs).ok() == fs::read(ours).ok();
    file.is_file() && file.mode() & 0o100 != 0 && (is_same_file || is_copy())
}

fn choose_init(root: &Root, for_engine: bool) -> Result<Init> {
    let on_disk = init_on_disk(root);
    if !is_running(root) {
        // A tree that is still being put together may have no init yet.
        return on_disk.or((!for_engine).then_some(Init::Systemd)).with_context(|| {
            format!("cannot tell the init of {}: name it with --init", show(root.path()))
        });
    }
    // The units do no harm in a container that is building an image.
    inits::running().or_else(|unknown| {
        on_disk.filter(|&init| init == Init::Systemd && !for_engine).ok_or(unknown)
    })
}

fn init_on_disk(root: &Root) -> Option<Init> {
    let program: PathBuf = ["/sbin/init", "/usr/lib/systemd/systemd", "/lib/systemd/systemd"]
        .map(|path| root.entry(path))
        .into_iter()
        .find(|path| path.symlink_metadata().is_ok())?;
    let program = root.target(program.strip_prefix(root.path()).ok()?);
    let has_runlevels = || {
        let table = fs::read(root.target("/etc/inittab")).unwrap_or_default();
        String::from_utf8_lossy(&table).contains(":initdefault:")
    };
    Init::of_program(program.file_name()?.as_bytes()).or(has_runlevels().then_some(Init::Sysvinit))
}

fn is_own(root: &Root) -> bool {
    root.path() == Path::new("/")
}

/// Whether PID 1 runs in this tree: not so with `--root`, or in a chroot.
fn is_running(root: &Root) -> bool {
    let identity = |path| fs::metadata(path).ok().map(|folder| (folder.dev(), folder.ino()));
    is_own(root)
        && Path::new("/proc/1").exists()
        && identity("/proc/1/root").is_none_or(|theirs| Some(theirs) == identity("/"))
}

/// Runs one of the system's tools, and returns its output.
fn tool(program: &str, arguments: &[&str]) -> Result<String> {
    let line = format!("{program} {}", arguments.join(" "));
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run `{line}`"))?;
    ensure!(output.status.success(), "`{line}` failed: {}", escape(output.stderr.trim_ascii()));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
