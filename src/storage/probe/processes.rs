//! Reads from `/proc` what each process holds, and whether it serves storage.

use super::device_at;
use crate::fs::cgroup;
use crate::fs::paths::{SENDSIGS_OMIT, SENDSIGS_OMIT_DIRECTORY};
use crate::fs::sysfs::{attribute, names_in, text_attribute};
use crate::storage::mount_tree::MountTree;
use crate::storage::{Backing, DaemonRole, DeviceKind, DeviceNumber, Process, Snapshot, mountinfo};
use crate::sys::process::same_address_space;
use crate::sys::{isolate, xattr};
use crate::text::escape;
use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, str};

/// The name of the engine's and the stage's children. Those that root owns never count as holders.
pub const OWN_NAME: &str = "pivotdown:pid1";

const KTHREADD: i32 = 2;
const PF_EXITING: u32 = 0x4;
const PF_KTHREAD: u32 = 0x0020_0000;

/// A process, as `/proc/PID/stat` shows it. Unlike `maps` and `cmdline`, that is read without
/// `mmap_lock`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    pub pid: i32,
    pub name: String,
    pub parent: i32,
    pub has_terminal: bool,
    /// User and system time of all its threads, in clock ticks.
    pub cpu_time: u64,
    /// In clock ticks since the boot.
    started: u64,
    /// In an uninterruptible sleep.
    is_blocked: bool,
    ignores_sigterm: bool,
    is_dying: bool,
    is_kernel_thread: bool,
    has_ended: bool,
}

impl Status {
    /// `None` once the process holds nothing any more.
    pub fn read(pid: i32) -> Option<Self> {
        Self::parse(pid, &attribute(format!("/proc/{pid}/stat"))?)
            .filter(|status| !status.has_ended)
    }

    fn parse(pid: i32, stat: &[u8]) -> Option<Self> {
        // The name may hold anything, brackets too.
        let open = stat.iter().position(|&byte| byte == b'(')?;
        let close = stat.iter().rposition(|&byte| byte == b')')?;
        let fields: Vec<&str> =
            str::from_utf8(&stat[close + 1..]).ok()?.split_ascii_whitespace().take(31).collect();
        let flags: u32 = fields.get(6)?.parse().ok()?;
        let has = |field: usize, signal: i32| {
            Some(fields.get(field)?.parse::<u64>().ok()? & 1 << (signal - 1) != 0)
        };
        let (pending, ignored) = (28, 30);
        Some(Self {
            pid,
            name: escape(stat.get(open + 1..close)?),
            parent: fields.get(1)?.parse().ok()?,
            has_terminal: *fields.get(4)? != "0",
            cpu_time: fields.get(11)?.parse::<u64>().ok()? + fields.get(12)?.parse::<u64>().ok()?,
            started: fields.get(19)?.parse().ok()?,
            is_blocked: fields[0] == "D",
            ignores_sigterm: has(ignored, libc::SIGTERM)?,
            // Any fatal signal is pending as SIGKILL (`complete_signal` in kernel/signal.c).
            is_dying: has(pending, libc::SIGKILL)? || (flags & PF_EXITING != 0 && fields[0] != "Z"),
            is_kernel_thread: flags & PF_KTHREAD != 0,
            // A dead first thread shows as a zombie while the others run on.
            has_ended: matches!(fields[0], "Z" | "X") && matches!(*fields.get(17)?, "0" | "1"),
        })
    }
}

/// Every live user process but PID 1 and our own.
///
/// Being a child of kthreadd does not make a kernel thread: a core dump handler is one too.
pub fn list() -> Vec<Status> {
    let pids = names_in("/proc").filter_map(|name| name.to_str()?.parse::<i32>().ok());
    // In a container, process 2 is not kthreadd.
    let has_kthreadd = Status::read(KTHREADD).is_some_and(|status| status.is_kernel_thread);
    let children = has_kthreadd.then(|| fs::read_to_string("/proc/2/task/2/children").ok());
    let children = children.flatten().unwrap_or_default();
    let children: HashSet<i32> =
        children.split_ascii_whitespace().filter_map(|pid| pid.parse().ok()).collect();
    // A kernel thread has no address space, so kcmp(2) finds it equal to kthreadd. That is much
    // cheaper than reading /proc/PID/stat.
    let is_kernel_thread =
        |pid| children.contains(&pid) && same_address_space(pid, KTHREADD) == Ok(true);
    let own = nix::unistd::getpid().as_raw();
    let others = pids.filter(|&pid| pid != 1 && pid != own && !is_kernel_thread(pid));
    let is_ours = |status: &Status| status.name == OWN_NAME && belongs_to_root(status.pid);
    others.filter_map(Status::read).filter(|it| !it.is_kernel_thread && !is_ours(it)).collect()
}

/// The kernel functions in which a process waits, innermost first. Of several threads it takes one
/// that sleeps uninterruptibly, if there is one.
pub fn kernel_stack(pid: i32) -> Vec<String> {
    const MAX_FRAMES: usize = 12;
    let tasks = Path::new("/proc").join(pid.to_string()).join("task");
    let is_blocked = |task: &PathBuf| {
        text_attribute(task.join("status")).is_some_and(|status| status.contains("State:\tD"))
    };
    let task = names_in(&tasks).map(|name| tasks.join(name)).find(is_blocked);
    let task = task.unwrap_or_else(|| tasks.join(pid.to_string()));
    // `stack` needs CONFIG_STACKTRACE, and has lines like `[<0>] io_schedule+0x46/0x70 [module]`.
    let stack = text_attribute(task.join("stack"))
        .or_else(|| text_attribute(task.join("wchan")).filter(|name| name != "0"));
    let function = |line: &str| {
        let frame = line.split_once("] ").map_or(line, |(_, frame)| frame);
        escape(frame.split('+').next().unwrap_or_default().as_bytes())
    };
    stack.unwrap_or_default().lines().take(MAX_FRAMES).map(function).collect()
}

/// How long systemd-shutdown has waited for storage that is still stuck. It does that in children,
/// and those that it has given up on cannot die.
pub fn waited_by_systemd_shutdown() -> Duration {
    const TICK: Duration = Duration::from_millis(10);
    let is_its_child = |it: &Status| {
        ["(sd-sync)", "(sd-remount)", "(sd-umount)"].contains(&it.name.as_str())
            && it.is_dying
            && belongs_to_root(it.pid)
    };
    let first = list().into_iter().filter(is_its_child).map(|it| it.started).min();
    let ours = Status::read(nix::unistd::getpid().as_raw()).map(|it| it.started);
    TICK * first.zip(ours).map_or(0, |(first, ours)| ours.saturating_sub(first) as u32)
}

/// The processes that we descend from, nearest first, without PID 1.
pub fn ancestors() -> Vec<i32> {
    let parent = nix::unistd::getppid().as_raw();
    let parents = std::iter::successors(Some(parent), |&pid| Some(Status::read(pid)?.parent));
    parents.take_while(|&pid| pid > 1).collect()
}

/// By its real user id. Any user can give a process any name.
fn belongs_to_root(pid: i32) -> bool {
    let status = text_attribute(format!("/proc/{pid}/status")).unwrap_or_default();
    status.lines().any(|line| line.starts_with("Uid:\t0\t"))
}

/// The storage daemon that a process is, going by its name, its owner and its executable.
fn role_by_name(status: &Status) -> Option<DaemonRole> {
    let (program, role) = match status.name.trim_start_matches('@') {
        "mdmon" | "dmon" => ("mdmon", DaemonRole::Mdmon),
        name @ ("iscsid" | "iscsiuio" | "multipathd") => (name, DaemonRole::Transport),
        _ => return None,
    };
    // `comm` is the name that was executed, so through a symlink any user can give it to a
    // set-user-ID program, which may then set its real user id to root's.
    let is_another_program = fs::read_link(format!("/proc/{}/exe", status.pid)).is_ok_and(|path| {
        !path.file_name().unwrap_or_default().as_bytes().starts_with(program.as_bytes())
    });
    (belongs_to_root(status.pid) && !is_another_program).then_some(role)
}

/// Whether a descriptor that shows as `path` in /proc could carry the requests of a disk.
fn can_carry_requests(path: &Path) -> bool {
    // A socket, a pipe or an anonymous inode.
    if !path.is_absolute() {
        return true;
    }
    // Once the old /dev is detached, its files show as if they lay in /.
    let path = path.strip_prefix("/oldroot").or(path.strip_prefix("/")).unwrap_or(path);
    let is_detached_device = || path.file_name().is_some() && Path::new("/dev").join(path).exists();
    let Some(name) = path.strip_prefix("dev").ok().or(is_detached_device().then_some(path)) else {
        return false;
    };
    let is_named = |prefix: &&str| name.as_os_str().as_bytes().starts_with(prefix.as_bytes());
    !["null", "zero", "console", "tty", "pts/", "kmsg", "random", "urandom"].iter().any(is_named)
}

/// Every process with all that it holds.
pub fn inspect_all(snapshot: &Snapshot, heartbeat: &dyn Fn()) -> Vec<Process> {
    inspect(&list(), snapshot, true, heartbeat)
}

/// Whether each of `statuses` is spared or serves storage; without what it holds, unless `holds` is set.
pub fn inspect(
    statuses: &[Status],
    snapshot: &Snapshot,
    holds: bool,
    heartbeat: &dyn Fn(),
) -> Vec<Process> {
    // A process that is stuck on a dead disk or server can hold its mmap_lock for ever, and reading
    // its `maps` or `cmdline` takes that lock. So a child reads them, and is replaced if it hangs.
    const TIMEOUT: Duration = Duration::from_secs(1);
    static HAS_HUNG: AtomicBool = AtomicBool::new(false);
    let mut processes = Vec::new();
    while let rest @ [_, ..] = &statuses[processes.len()..] {
        let has_hung = HAS_HUNG.load(Ordering::Relaxed);
        let scan = |send: &dyn Fn(Process), avoids_blocked: bool| {
            let mut inspector = Inspector::new(snapshot, holds);
            rest.iter()
                .for_each(|it| send(inspector.inspect(it, !(avoids_blocked && it.is_blocked))));
        };
        let (inspected, end) = isolate::stream(TIMEOUT, heartbeat, |send| scan(send, has_hung));
        processes.extend(inspected);
        let Some(next) = statuses.get(processes.len()) else { break };
        log::debug!("cannot read the memory of process {}: {end:?}", next.pid);
        if let Err(isolate::Error::NotStarted(_)) = end {
            let inspected = RefCell::new(Vec::new());
            scan(&|process| inspected.borrow_mut().push(process), true);
            processes.extend(inspected.take());
        } else {
            HAS_HUNG.fetch_or(next.is_blocked, Ordering::Relaxed);
            processes.push(Inspector::new(snapshot, holds).inspect(next, false));
        }
    }
    processes
}

struct Inspector<'a> {
    snapshot: &'a Snapshot,
    tree: MountTree,
    holds: bool,
    has_fuse: bool,
    own_namespace: Option<PathBuf>,
    namespaces: HashMap<PathBuf, BTreeSet<DeviceNumber>>,
    omitted: HashSet<i32>,
    cgroups: HashMap<PathBuf, Cgroup>,
}

#[derive(Clone, Copy, Default)]
struct Cgroup {
    survives: bool,
    is_frozen: bool,
}

impl<'a> Inspector<'a> {
    fn new(snapshot: &'a Snapshot, holds: bool) -> Self {
        Self {
            snapshot,
            tree: if holds { MountTree::new(&snapshot.mounts) } else { MountTree::default() },
            holds,
            has_fuse: snapshot.mounts.iter().any(|mount| Backing::of(mount) == Backing::Fuse),
            own_namespace: fs::read_link("/proc/self/ns/mnt").ok(),
            namespaces: HashMap::new(),
            omitted: omitted_by_sendsigs(),
            cgroups: HashMap::new(),
        }
    }

    fn inspect(&mut self, status: &Status, read_memory: bool) -> Process {
        let mut directory = PathBuf::from(format!("/proc/{}", status.pid));
        let mut process =
            Process { pid: status.pid, name: status.name.clone(), ..Process::default() };
        let cgroup = self.cgroup_of(status.pid);
        process.spared = self.omitted.contains(&status.pid)
            || is_marked(status.pid, read_memory)
            || cgroup.survives;
        process.ignores_sigterm = status.ignores_sigterm || cgroup.is_frozen;
        process.is_dying = status.is_dying;
        let is_its_nbd = |kind: &DeviceKind| *kind == DeviceKind::Nbd { server: Some(status.pid) };
        let is_nbd_client = || self.snapshot.devices.iter().any(|device| is_its_nbd(&device.kind));
        process.role = role_by_name(status).or_else(|| is_nbd_client().then_some(DaemonRole::Nbd));
        if !self.holds && !self.has_fuse {
            return process;
        }
        // Once the first thread has exited, only the others show the process's files.
        if fs::read_link(directory.join("cwd")).is_err() {
            directory.push("task");
            directory.extend(names_in(directory.clone()).last());
        }
        let descriptors = names_in(directory.join("fd")).map(|number| Path::new("fd").join(number));
        let links = ["exe", "cwd", "root"].into_iter().map(PathBuf::from).chain(descriptors);
        let paths: Vec<PathBuf> =
            links.filter_map(|link| fs::read_link(directory.join(link)).ok()).collect();
        // Once the old /dev is detached, its files show as if they lay in /.
        if paths.iter().any(|path| path.ends_with("dev/fuse") || path == Path::new("/fuse")) {
            process.role = Some(DaemonRole::Fuse);
        }
        if self.holds {
            process.may_serve = paths.iter().any(|path| can_carry_requests(path));
            process.controls_dm = paths.iter().any(|path| path.ends_with("mapper/control"));
            self.add_holds(&mut process, &directory, &paths);
            if read_memory {
                self.add_mappings(&mut process, &directory);
            }
        }
        process
    }

    fn add_holds(&mut self, process: &mut Process, directory: &Path, paths: &[PathBuf]) {
        let namespace = fs::read_link(directory.join("ns/mnt")).ok();
        let foreign = namespace.filter(|namespace| Some(namespace) != self.own_namespace.as_ref());
        for path in paths.iter().filter(|path| path.is_absolute()) {
            if path.starts_with("/dev")
                || path.starts_with("/oldroot/dev")
                || path.starts_with("/mapper")
                || path.parent() == Some(Path::new("/"))
            {
                process.devices.extend(device_at(path, &self.snapshot.devices.raw));
            }
            if foreign.is_none() {
                process
                    .mounts
                    .extend(self.tree.containing(path).map(|mount| self.snapshot.mounts[mount].id));
            }
        }
        if let Some(namespace) = foreign {
            let filesystems = self.namespaces.entry(namespace).or_insert_with(|| {
                let mounts =
                    mountinfo::parse(&fs::read(directory.join("mountinfo")).unwrap_or_default());
                mounts.iter().map(|mount| mount.filesystem).collect()
            });
            process.filesystems.extend(filesystems.iter());
        }
    }

    fn add_mappings(&self, process: &mut Process, directory: &Path) {
        let maps = fs::read(directory.join("maps")).unwrap_or_default();
        for (filesystem, path) in maps.split(|&byte| byte == b'\n').filter_map(parse_mapping) {
            process.filesystems.insert(filesystem);
            let mount = self.tree.containing(path).map(|mount| &self.snapshot.mounts[mount]);
            process
                .mounts
                .extend(mount.filter(|mount| mount.filesystem == filesystem).map(|mount| mount.id));
        }
    }

    fn cgroup_of(&mut self, pid: i32) -> Cgroup {
        let Some(directory) = cgroup::of(pid) else { return Cgroup::default() };
        *self.cgroups.entry(directory).or_insert_with_key(|directory| {
            // systemd marks the cgroup of a unit that has `SurviveFinalKillSignal=`.
            let mark = xattr::get(directory, c"user.survive_final_kill_signal");
            Cgroup {
                survives: matches!(mark.as_deref(), Some(b"1" | b"yes" | b"true" | b"on")),
                is_frozen: self.holds && cgroup::is_frozen(directory),
            }
        })
    }
}

/// A storage daemon of the root file system begins its `argv[0]` with `@`, by systemd's convention.
/// A process of root's whose `cmdline` cannot be read counts as marked, as it does for systemd.
fn is_marked(pid: i32, read_memory: bool) -> bool {
    let has_mark =
        || attribute(format!("/proc/{pid}/cmdline")).is_some_and(|line| line.starts_with(b"@"));
    (!read_memory || has_mark()) && belongs_to_root(pid)
}

/// The pids in the files of `/run/sendsigs.omit.d`, which sysvinit's scripts spare.
fn omitted_by_sendsigs() -> HashSet<i32> {
    let directory = Path::new(SENDSIGS_OMIT_DIRECTORY);
    let files =
        names_in(directory).map(|name| directory.join(name)).chain([PathBuf::from(SENDSIGS_OMIT)]);
    let pids_in = |text: String| {
        text.split_ascii_whitespace().filter_map(|pid| pid.parse().ok()).collect::<Vec<i32>>()
    };
    files.filter(|file| file.is_file()).filter_map(text_attribute).flat_map(pids_in).collect()
}

/// The file system and the path in a line of `/proc/PID/maps`.
fn parse_mapping(line: &[u8]) -> Option<(DeviceNumber, &Path)> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let (major, minor) = str::from_utf8(fields.nth(3)?).ok()?.split_once(':')?;
    let number = DeviceNumber::new(
        u32::from_str_radix(major, 16).ok()?,
        u32::from_str_radix(minor, 16).ok()?,
    );
    let path = fields.nth(1)?.trim_ascii_start();
    path.starts_with(b"/").then(|| (number, Path::new(OsStr::from_bytes(path))))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stat(name: &[u8], state: char, threads: u32) -> Vec<u8> {
        let rest = format!(
            ") {state} 7 9 9 1088 9 4194560 0 0 0 0 0 0 0 0 20 0 {threads} 0 5 0 0 0 0 0 0 0 0 0 0 16384"
        );
        [b"9 (", name, rest.as_bytes()].concat()
    }

    #[test]
    fn no_name_can_forge_a_status() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let name: Vec<u8> =
                (0..random.usize(..16)).map(|_| b"() Z1\n\xff"[random.usize(..7)]).collect();
            let line = stat(&name, 'S', 1);
            let status = Status::parse(9, &line).unwrap();
            assert_eq!((status.name, status.parent), (escape(&name), 7));
            assert!(status.ignores_sigterm && !status.is_dying);
            assert!(status.has_terminal && !status.has_ended && !status.is_kernel_thread);
            Status::parse(9, &line[..random.usize(..line.len())]);
        }
    }

    #[test]
    fn a_zombie_with_live_threads_has_not_ended() {
        assert!(Status::parse(9, &stat(b"a", 'Z', 1)).unwrap().has_ended);
        assert!(!Status::parse(9, &stat(b"a", 'Z', 2)).unwrap().has_ended);
    }

    #[test]
    fn only_sockets_pipes_and_devices_can_carry_requests() {
        for path in
            ["socket:[7]", "pipe:[7]", "anon_inode:[io_uring]", "/oldroot/dev/ublkc0", "/full"]
        {
            assert!(can_carry_requests(Path::new(path)), "{path}");
        }
        for path in ["/", "/oldroot", "/var/log/a", "/dev/null", "/oldroot/dev/pts/3", "/ttyS0"] {
            assert!(!can_carry_requests(Path::new(path)), "{path}");
        }
    }

    #[test]
    fn a_mapping_gives_its_file_system_and_path() {
        let mapping = parse_mapping(b"7f00-7f10 r--p 00000000 fd:1a 131       /oldroot/a b");
        assert_eq!(mapping, Some((DeviceNumber::new(253, 26), Path::new("/oldroot/a b"))));
        assert_eq!(parse_mapping(b"7f00-7f10 rw-p 00000000 00:00 0       [stack]"), None);
    }
}
