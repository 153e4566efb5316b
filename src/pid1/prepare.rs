//! Makes this process and the kernel fit for a teardown.

use super::power;
use crate::action::Action;
use crate::storage::probe::names_in;
use crate::sys::{crash, process};
use nix::mount::{MsFlags, mount};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{self, Pid};
use std::ffi::{CString, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::{env, io};

const NOTHING: Option<&str> = None;

/// Only the machine's own PID namespace may say what Ctrl-Alt-Del does. It is made harmless.
pub fn is_in_container() -> bool {
    nix::sys::reboot::set_cad_enabled(false).is_err()
}

pub fn signals() {
    process::reset_signals();
    for signal in [Signal::SIGPIPE, Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT] {
        process::ignore(signal, true);
    }
    for signal in [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU] {
        process::ignore(signal, true);
    }
}

pub fn own_process(action: Action) {
    signals();
    // The kernel then reaps every orphan for us.
    process::ignore(Signal::SIGCHLD, true);
    crash::end_in(power::mode(action));
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}");
        std::process::abort();
    }));
    umask(Mode::from_bits_truncate(0o022));
    let _ = unistd::chdir("/");
}

/// Mounts those of /proc, /sys, /dev and /run that are missing.
pub fn api_mounts() {
    let device = |path| fs::metadata(path).map(|found| found.dev()).ok();
    for (point, fstype) in [("/proc", "proc"), ("/sys", "sysfs"), ("/dev", "devtmpfs")] {
        if device(point).is_none_or(|own| Some(own) == device("/")) {
            let _ = fs::create_dir(point);
            let _ = mount(Some(fstype), point, Some(fstype), MsFlags::MS_NOSUID, NOTHING);
        }
    }
    if names_in("/run").next().is_none() {
        let _ = fs::create_dir("/run");
        let _ = mount(Some("/oldroot/run"), "/run", NOTHING, MsFlags::MS_BIND, NOTHING);
    }
}

/// Executes a copy of this program in memory. The file would keep its file system busy, and
/// writable too if an upgrade has replaced it.
pub fn run_from_memory(arguments: &[OsString]) {
    let own = "/proc/self/exe";
    if fs::read_link(own).is_ok_and(|path| path.as_os_str().as_bytes().starts_with(b"/memfd:")) {
        return;
    }
    let copy = || -> io::Result<File> {
        let mut copy = File::from(memfd_create("pivotdown", MFdFlags::MFD_CLOEXEC)?);
        io::copy(&mut File::open(own)?, &mut copy)?;
        Ok(copy)
    };
    let Ok(copy) = copy() else { return };
    let text = |bytes: &[u8]| CString::new(bytes).ok();
    let arguments: Vec<_> = arguments.iter().filter_map(|word| text(word.as_bytes())).collect();
    let environment: Vec<_> = env::vars_os()
        .filter_map(|(name, value)| text(&[name.as_bytes(), value.as_bytes()].join(&b'=')))
        .collect();
    let _ = unistd::fexecve(copy, &arguments, &environment);
}

pub fn kernel() {
    let _ = fs::write("/proc/self/comm", "pivotdown");
    release_descriptors();
    // Our code must not have to come back from a swap device that has died.
    let _ = mlockall(MlockAllFlags::MCL_CURRENT);
    let _ = mount(NOTHING, "/", NOTHING, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NOTHING);
    // Removing a device is mostly waiting for grace periods.
    let _ = fs::write("/sys/kernel/rcu_expedited", "1");
    // A core dump would write to the disks that are going away.
    let _ = fs::write("/proc/sys/kernel/core_pattern", "|/bin/false");
    let _ = kill(Pid::from_raw(-1), Signal::SIGCONT);
}

/// A binfmt_misc rule can hold its interpreter open. Our own mount triggers no autofs.
pub fn forget_interpreters() {
    let point = Path::new("/run/pivotdown/binfmt_misc");
    let known = fs::read_to_string("/proc/filesystems").unwrap_or_default();
    if known.contains("binfmt_misc")
        && fs::create_dir_all(point).is_ok()
        && mount(Some("binfmt_misc"), point, Some("binfmt_misc"), MsFlags::empty(), NOTHING).is_ok()
    {
        let _ = fs::write(point.join("status"), "-1");
        let _ = nix::mount::umount(point);
    }
}

fn release_descriptors() {
    // The descriptors of a live update must last until kexec.
    if env::var_os("SYSTEMD_LUO_SERIALIZE_FD").is_none() {
        let open = names_in("/proc/self/fd").filter_map(|name| name.to_str()?.parse().ok());
        process::close_inherited(open.collect::<Vec<i32>>());
    }
    // The last close of a terminal waits for its output, so none of ours may be the last.
    let mut options = File::options();
    std::mem::forget(
        options.write(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open("/dev/console"),
    );
    // They may lead to a log file, or to a terminal that blocks. We log through the kernel.
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        let _ = (unistd::dup2_stdin(&null), unistd::dup2_stdout(&null), unistd::dup2_stderr(&null));
    }
}
