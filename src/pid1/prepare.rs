//! Makes this process and the kernel fit for a teardown.

use super::invocation::{Invocation, Role};
use crate::action::Action;
use crate::fs::file_id;
use crate::fs::mount::{self, MountFlags, UnmountFlags};
use crate::fs::paths::{
    BINFMT_MISC_MOUNT_POINT, ENGINE_AS_INIT, ENGINE_AS_SERVICE, OLD_ROOT, OWN_EXECUTABLE,
    STAGE_AS_SERVICE,
};
use crate::fs::sysfs::{names_in, try_set};
use crate::sys::{crash, process};
use crate::tolerate::Tolerate;
use nix::sched::{CloneFlags, unshare};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{self, Pid};
use std::convert::Infallible;
use std::ffi::{CString, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::{env, io};

/// reboot(RB_DISABLE_CAD) fails outside the initial PID namespace, so it detects a container. On a
/// real machine, Ctrl-Alt-Del now sends PID 1 a SIGINT, which we ignore until the supervisor
/// calls reboot(RB_ENABLE_CAD).
pub fn is_in_container() -> bool {
    nix::sys::reboot::set_cad_enabled(false).is_err()
}

pub fn signals() {
    process::reset_signals();
    for signal in [Signal::SIGPIPE, Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT] {
        process::ignore_signal(signal);
    }
    for signal in [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU] {
        process::ignore_signal(signal);
    }
}

pub fn signals_and_crash_handler(action: Action) {
    signals();
    // The kernel then reaps every orphan for us.
    process::ignore_signal(Signal::SIGCHLD);
    crash::install_handler(action.reboot_mode());
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}");
        std::process::abort();
    }));
    umask(Mode::from_bits_truncate(0o022));
    unistd::chdir("/").tolerate("change to /");
}

/// Mounts those of /proc, /sys, /dev and /run that are missing.
pub fn api_mounts() {
    let device = |path| fs::metadata(path).map(|found| found.dev()).ok();
    for (point, fstype) in [("/proc", "proc"), ("/sys", "sysfs"), ("/dev", "devtmpfs")] {
        if device(point).is_none_or(|own| Some(own) == device("/")) {
            (fs::create_dir_all(point))
                .and_then(|()| mount::mount(fstype, point, fstype, MountFlags::NOSUID, ""))
                .tolerate(format_args!("mount {point}"));
        }
    }
    if names_in("/run").next().is_none() {
        (fs::create_dir_all("/run"))
            .and_then(|()| mount::bind(format!("{OLD_ROOT}/run"), "/run"))
            .tolerate("mount /run");
    }
}

/// Under SELinux, executes the copy of this program that runs as a service: see `fs::selinux`.
pub fn leave_init_domain(invocation: &Invocation) {
    let (copy, is_as_init) = match invocation.role {
        Role::Engine => (ENGINE_AS_SERVICE, is_running(ENGINE_AS_INIT)),
        Role::Stage => (STAGE_AS_SERVICE, is_running("/shutdown")),
    };
    if is_as_init && Path::new(copy).exists() {
        unshare(CloneFlags::CLONE_FS).tolerate("stop sharing the root with kernel threads");
        let Err(error) = File::open(copy).and_then(|it| execute(it, &invocation.arguments));
        log::warn!("staying in the init's SELinux domain: cannot run {copy}: {error}");
    }
}

fn is_running(path: &str) -> bool {
    file_id(path).is_some_and(|id| Some(id) == file_id(OWN_EXECUTABLE))
}

/// Where /proc/PID/exe then leads.
pub const IN_MEMORY: &str = "/memfd:pivotdown (deleted)";

/// Executes a copy of this program in a memfd. The file would keep its file system busy. If an
/// upgrade has unlinked it, the kernel would refuse a read-only remount too.
pub fn run_from_memory(arguments: &[OsString]) {
    let own = OWN_EXECUTABLE;
    if fs::read_link(own).is_ok_and(|path| path == Path::new(IN_MEMORY)) {
        return;
    }
    let copy = || -> io::Result<File> {
        let mut copy = File::from(memfd_create("pivotdown", MFdFlags::MFD_CLOEXEC)?);
        io::copy(&mut File::open(own)?, &mut copy)?;
        Ok(copy)
    };
    copy().and_then(|copy| execute(copy, arguments)).tolerate("execute a copy in memory");
}

/// With our arguments and environment. Returns only if it fails.
fn execute(program: File, arguments: &[OsString]) -> io::Result<Infallible> {
    let text = |bytes: &[u8]| CString::new(bytes).ok();
    let arguments: Vec<_> = arguments.iter().filter_map(|word| text(word.as_bytes())).collect();
    let environment: Vec<_> = env::vars_os()
        .filter_map(|(name, value)| text(&[name.as_bytes(), value.as_bytes()].join(&b'=')))
        .collect();
    Ok(unistd::fexecve(program, &arguments, &environment)?)
}

pub fn for_teardown() {
    try_set("/proc/self/comm", "pivotdown");
    close_descriptors();
    // Our code must not have to come back from a swap device that has died.
    mlockall(MlockAllFlags::MCL_CURRENT).tolerate("lock our memory");
    // pivot_root(2) and MS_MOVE refuse shared mounts, and an unmount would propagate.
    mount::make_all_private().tolerate("make the mounts private");
    // Removing a device is mostly waiting for RCU grace periods.
    try_set("/sys/kernel/rcu_expedited", "1");
    // A core dump would write to the disks that are going away.
    try_set("/proc/sys/kernel/core_pattern", "|/bin/false");
    // A storage daemon that was left stopped would block all I/O that it serves.
    kill(Pid::from_raw(-1), Signal::SIGCONT).tolerate("continue stopped processes");
}

/// Removes every binfmt_misc rule, since one with the `F` flag holds its interpreter open.
///
/// binfmt_misc is mounted anew: the usual mount point is an automount that nobody serves any more.
pub fn clear_binfmt_misc() {
    let point = Path::new(BINFMT_MISC_MOUNT_POINT);
    let clear = || {
        fs::create_dir_all(point)?;
        mount::mount("binfmt_misc", point, "binfmt_misc", MountFlags::empty(), "")?;
        try_set(point.join("status"), "-1");
        mount::unmount(point, UnmountFlags::empty())
    };
    if fs::read_to_string("/proc/filesystems").is_ok_and(|known| known.contains("binfmt_misc")) {
        clear().tolerate("clear binfmt_misc");
    }
}

fn close_descriptors() {
    let open = names_in("/proc/self/fd").filter_map(|name| name.to_str()?.parse().ok());
    open.collect::<Vec<i32>>().into_iter().for_each(process::close_if_inherited);
    // The last close(2) of a terminal blocks until its output has drained. So one descriptor of the
    // console is leaked, and no later close is the last.
    let mut options = File::options();
    std::mem::forget(
        options.write(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open("/dev/console"),
    );
    // The standard descriptors may hold a log file open, or lead to a terminal that blocks.
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        unistd::dup2_stdin(&null)
            .and(unistd::dup2_stdout(&null))
            .and(unistd::dup2_stderr(&null))
            .tolerate("redirect the standard descriptors");
    }
}
