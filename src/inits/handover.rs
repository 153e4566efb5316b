//! Makes the running init turn into the engine.
//!
//! None of them has a setting for it, but most can be made to execute a file: the engine is
//! mounted over that file for this one shutdown, and nothing on disk changes. Where a step fails,
//! the init takes the machine down as it would without us.

use super::{Init, STATE, control};
use crate::action::Action;
use crate::storage::mountinfo;
use crate::sys::child::start_clean;
use crate::text::show;
use anyhow::{Context, Result, bail, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::signal::Signal;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

/// Where the engine looks for its verb when the init passes none.
const VERB: &str = "/run/pivotdown/verb";
/// Where runit keeps it, and where Debian's and Void's do.
const RUNIT_REBOOT_FLAGS: [&str; 3] =
    ["/etc/runit/reboot", "/run/runit.reboot", "/run/runit/reboot"];
const OWN_EXECUTABLE: &str = "/proc/self/exe";
const TIME_TO_HAND_OVER: Duration = Duration::from_secs(20);
/// What systemd allows its unit.
const TIME_TO_RESTORE: Duration = Duration::from_secs(90);

/// The last step of the init's own shutdown. Under sysvinit and runit it returns only on failure.
pub fn finish(init: Init) -> Result<()> {
    match init {
        Init::Systemd => {
            uncover_systemd()?;
            cover(&systemd_shutdown()?, Path::new(OWN_EXECUTABLE))
        }
        Init::Sysvinit => {
            leave_verb(sysvinit_action()?)?;
            succeed(Path::new("/sbin/init"), || control::tell_sysvinit(b'u'))
        }
        Init::Runit => {
            let arguments = ["engine", "--under-init", runit_action()?.verb()];
            let error = Command::new(OWN_EXECUTABLE).arg0("pivotdown").args(arguments).exec();
            Err(error).context("cannot run the engine")
        }
        // A script left from another init must not disturb this one's shutdown.
        _ => Ok(()),
    }
}

/// Lets systemd-shutdown be seen, and replaced, again.
pub fn uncover_systemd() -> Result<()> {
    let path = systemd_shutdown()?;
    let covers = mountinfo::read()?.iter().filter(|mount| mount.point == path).count();
    (0..covers)
        .try_for_each(|_| umount2(&path, MntFlags::MNT_DETACH))
        .with_context(|| format!("cannot unmount {}", show(&path)))
}

fn systemd_shutdown() -> Result<PathBuf> {
    ["/usr/lib/systemd/systemd-shutdown", "/lib/systemd/systemd-shutdown"]
        .into_iter()
        .find_map(|path| fs::canonicalize(path).ok())
        .context("cannot find systemd-shutdown")
}

/// Whether a shutdown through the engine has to begin with [`begin`], not with the init's command.
pub fn must_begin(init: Init) -> bool {
    matches!(init, Init::Busybox | Init::Openrc)
}

/// Starts a whole shutdown in the place of the init's own command, and returns at once.
pub fn begin(init: Init, action: Action) -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), "{init} lets only root {action}");
    match init {
        Init::Busybox => restart_busybox(action),
        Init::Dinit => control::tell_dinit(action),
        _ => {
            let mut command = Command::new(OWN_EXECUTABLE);
            command.arg0("pivotdown").args(["handover", "--stop-openrc", action.verb()]);
            command.current_dir("/").stdin(Stdio::null()).stdout(Stdio::piped());
            // With signals held back as `shutdown` holds them, the engine would have to kill it.
            start_clean(&mut command);
            // It closes its output once the end of our session can no longer reach it.
            let mut child = command.stderr(Stdio::null()).spawn().context("cannot fork")?;
            child.stdout.take().map(std::io::read_to_string);
            Ok(())
        }
    }
}

/// On SIGQUIT busybox runs its `shutdown` entries, ends every process and executes `restart`.
fn restart_busybox(action: Action) -> Result<()> {
    let (table, ours) = (Path::new("/etc/inittab"), Path::new(STATE).join("inittab"));
    let old = fs::read(table).context("cannot read /etc/inittab")?;
    let new = busybox_table(&old, env::current_exe()?.as_os_str().as_bytes(), action);
    fs::create_dir_all(STATE)
        .and_then(|()| fs::write(&ours, new))
        .with_context(|| format!("cannot write {}", show(&ours)))?;
    cover(table, &ours)?;
    // Of two pending signals it takes the lower first, so it has read the table before it quits.
    control::signal(Signal::SIGHUP)?;
    control::signal(Signal::SIGQUIT)
}

fn busybox_table(old: &[u8], program: &[u8], action: Action) -> Vec<u8> {
    let mut table = [b"::shutdown:", program, b" handover --restore\n"].concat();
    for line in old.split(|&byte| byte == b'\n') {
        let fields: Vec<_> = line.splitn(4, |&byte| byte == b':').collect();
        let is_replaced = match fields[..] {
            [_, _, b"restart", _] => true,
            // `umount -a` would take /run and the shutdown root, and either may hang.
            [_, _, b"shutdown", command] => {
                let words: Vec<_> = command.split(u8::is_ascii_whitespace).collect();
                let runs = |name: &[u8]| words.iter().take(2).any(|word| word.ends_with(name));
                (runs(b"umount") || runs(b"swapoff"))
                    && words.iter().any(|word| word.starts_with(b"-") && word.contains(&b'a'))
                    && !command.iter().any(|byte| b";&|".contains(byte))
            }
            _ => false,
        };
        if !is_replaced {
            table.extend([line, b"\n"].concat());
        }
    }
    [&table, &b"::restart:"[..], program, b" engine ", action.verb().as_bytes(), b"\n"].concat()
}

/// Does what openrc-init does for `action`, since it reads no order meanwhile, and then succeeds it.
pub fn stop_openrc(action: Action) -> Result<()> {
    leave_session();
    let is_restart = matches!(action, Action::Reboot | Action::Kexec);
    if let Err(error) = restore() {
        log::warn!("{error:#}");
    }
    let mut openrc = Command::new("openrc");
    openrc.arg(if is_restart { "reboot" } else { "shutdown" });
    openrc.env_clear().env("PATH", "/sbin:/usr/sbin:/bin:/usr/bin");
    if let Err(error) = openrc.status() {
        log::warn!("cannot run openrc: {error}");
    }
    leave_verb(action)
        .and_then(|()| succeed(&openrc_init()?, || control::tell_openrc("reexec")))
        .or_else(|error| {
            log::warn!("{error:#}");
            control::tell_openrc(action.verb())
        })
}

/// The file that openrc-init executes to restart itself: its first argument.
fn openrc_init() -> Result<PathBuf> {
    let arguments = fs::read("/proc/1/cmdline")?;
    let first = arguments.split(|&byte| byte == 0).next().unwrap_or_default();
    let path = Path::new(std::ffi::OsStr::from_bytes(first));
    Ok(Path::new("/sbin").join(path))
}

/// Gets out of reach of the service that we were started from, which is about to be stopped.
fn leave_session() {
    for hierarchy in ["", "unified/", "openrc/"] {
        let members = format!("/sys/fs/cgroup/{hierarchy}cgroup.procs");
        if Path::new(&members).exists() {
            let _ = fs::write(members, process::id().to_string());
        }
    }
    let open = |path| fs::OpenOptions::new().write(true).custom_flags(libc::O_NOCTTY).open(path);
    if let Ok(console) = open("/dev/console").or_else(|_| open("/dev/null")) {
        let _ = nix::unistd::dup2_stderr(&console);
        let _ = nix::unistd::dup2_stdout(&console);
    }
}

/// `restore` with a time limit and `guard`, which under systemd the units provide.
pub fn restore() -> Result<()> {
    let run = |arguments: &[&str]| -> Result<bool> {
        let mut command = Command::new(OWN_EXECUTABLE);
        let mut child = command.arg0("pivotdown").args(arguments).stdout(Stdio::null()).spawn()?;
        let mut status = None;
        wait_until(TIME_TO_RESTORE, || {
            status = child.try_wait().ok().flatten();
            status.is_some()
        });
        let _ = child.kill();
        Ok(status.is_some_and(|status| status.success()))
    };
    if !run(&["restore", "--lean"])? {
        run(&["guard"])?;
        bail!("the restore did not finish");
    }
    Ok(())
}

/// Covers `init`, has it restart itself, and waits to be ended by the engine.
fn succeed(init: &Path, ask_to_restart: impl FnOnce() -> Result<()>) -> Result<()> {
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let before = identity("/proc/1/exe");
    cover(init, Path::new(OWN_EXECUTABLE))?;
    let asked = ask_to_restart();
    if asked.is_ok() && wait_until(TIME_TO_HAND_OVER, || identity("/proc/1/exe") != before) {
        // The next script would cut the power under the engine.
        loop {
            thread::park();
        }
    }
    let _ = umount2(init, MntFlags::MNT_DETACH);
    asked?;
    bail!("PID 1 did not execute the engine")
}

fn cover(path: &Path, with: &Path) -> Result<()> {
    mount(Some(with), path, None::<&str>, MsFlags::MS_BIND, None::<&str>)
        .with_context(|| format!("cannot mount over {}", show(path)))
}

pub fn leave_verb(action: Action) -> Result<()> {
    fs::create_dir_all(STATE)
        .and_then(|()| fs::write(VERB, action.verb()))
        .with_context(|| format!("cannot write {VERB}"))
}

pub fn withdraw_verb() {
    let _ = fs::remove_file(VERB);
}

fn sysvinit_action() -> Result<Action> {
    // OpenRC's services see little of the environment, but those who started them have it all.
    let variable = |name: &str| {
        let prefix = format!("{name}=");
        ancestry("environ").find_map(|item| Some(item.strip_prefix(prefix.as_bytes())?.to_vec()))
    };
    let halts_by_default = || {
        let settings = fs::read_to_string("/etc/default/halt").unwrap_or_default();
        settings.lines().any(|line| line.replace('"', "").trim().eq_ignore_ascii_case("HALT=halt"))
    };
    Ok(match (variable("RUNLEVEL").as_deref(), variable("INIT_HALT").as_deref()) {
        (Some(b"6"), _) => Action::Reboot,
        (Some(b"0"), Some(b"HALT")) => Action::Halt,
        (Some(b"0"), None) if halts_by_default() => Action::Halt,
        (Some(b"0"), _) => Action::Poweroff,
        _ => bail!("the engine takes over only in runlevels 0 and 6"),
    })
}

fn runit_action() -> Result<Action> {
    let is_stage_3 = ancestry("cmdline").any(|argument| argument == b"/etc/runit/3");
    ensure!(is_stage_3, "the engine takes over only from /etc/runit/3");
    let is_set = |flag| fs::metadata(flag).is_ok_and(|flag| flag.mode() & 0o100 != 0);
    Ok(if RUNIT_REBOOT_FLAGS.into_iter().any(is_set) {
        Action::Reboot
    } else if fs::read(VERB).is_ok_and(|verb| verb == b"halt") {
        Action::Halt
    } else {
        Action::Poweroff
    })
}

/// The items in `/proc/PID/file`, of this process and then of each ancestor but PID 1.
fn ancestry(file: &str) -> impl Iterator<Item = Vec<u8>> {
    let parent = |pid: &u32| {
        let status = fs::read(format!("/proc/{pid}/status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        let parent = status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().parse();
        parent.ok().filter(|&parent| parent > 1)
    };
    std::iter::successors(Some(process::id()), parent).flat_map(move |pid| {
        let items = fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default();
        items.split(|&byte| byte == 0).map(Vec::from).collect::<Vec<_>>()
    })
}

fn wait_until(limit: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !is_done() {
        if started.elapsed() > limit {
            return false;
        }
        thread::sleep(Duration::from_millis(10));
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_restores_first_keeps_the_services_and_ends_in_the_engine() {
        let old = "::sysinit:/etc/init.d/rcS\n::restart:/sbin/init\n::shutdown:/etc/init.d/rcK\n\
            ::shutdown:/sbin/swapoff -a\nnull::shutdown:/bin/busybox umount -ar\n\
            ::shutdown:umount /data\n::shutdown:umount -a; /bin/park-heads";
        let new = busybox_table(old.as_bytes(), b"/bin/pivotdown", Action::Halt);
        let expected = "::shutdown:/bin/pivotdown handover --restore\n::sysinit:/etc/init.d/rcS\n\
            ::shutdown:/etc/init.d/rcK\n::shutdown:umount /data\n\
            ::shutdown:umount -a; /bin/park-heads\n::restart:/bin/pivotdown engine halt\n";
        assert_eq!(String::from_utf8_lossy(&new), expected);
    }
}
