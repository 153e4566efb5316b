//! Reads from `/proc` what each process holds, and whether it serves storage.

use super::{attribute, device_at, names_in, text_attribute};
use crate::storage::mount_tree::MountTree;
use crate::storage::{Backing, DeviceKind, DeviceNumber, Duty, Process, Snapshot, mountinfo};
use crate::sys::{isolate, process::extended_attribute};
use crate::text::escape;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// The name that the engine, the stage and their workers go by. They never count as holders.
pub const OWN_NAME: &str = "pivotdown:pid1";

const KERNEL_THREAD: u32 = 0x0020_0000;

/// A process, as `/proc/PID/stat` shows it. Reading that takes none of its locks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    pub pid: i32,
    pub name: String,
    pub parent: i32,
    pub has_terminal: bool,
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
            str::from_utf8(&stat[close + 1..]).ok()?.split_ascii_whitespace().take(18).collect();
        Some(Self {
            pid,
            name: escape(stat.get(open + 1..close)?),
            parent: fields.get(1)?.parse().ok()?,
            has_terminal: *fields.get(4)? != "0",
            is_kernel_thread: fields.get(6)?.parse::<u32>().ok()? & KERNEL_THREAD != 0,
            // A dead first thread shows as a zombie while the others run on.
            has_ended: matches!(fields[0], "Z" | "X") && matches!(*fields.get(17)?, "0" | "1"),
        })
    }
}

/// Every live user process but PID 1 and our own.
pub fn list() -> Vec<Status> {
    let pids: Vec<i32> = names_in("/proc").filter_map(|name| name.to_str()?.parse().ok()).collect();
    // Saves a read for each kernel thread. In a container, process 2 is no such thread.
    let has_kthreadd = Status::read(2).is_some_and(|status| status.is_kernel_thread);
    let children = if has_kthreadd {
        fs::read_to_string("/proc/2/task/2/children").unwrap_or_default()
    } else {
        String::new()
    };
    let mut skipped: HashSet<i32> =
        children.split_ascii_whitespace().filter_map(|pid| pid.parse().ok()).collect();
    skipped.extend([1, nix::unistd::getpid().as_raw()]);
    let statuses = pids.into_iter().filter(|pid| !skipped.contains(pid)).filter_map(Status::read);
    statuses.filter(|status| !status.is_kernel_thread && status.name != OWN_NAME).collect()
}

/// Every process with all that it holds.
pub fn inspect_all(snapshot: &Snapshot, pulse: &dyn Fn()) -> Vec<Process> {
    inspect(&list(), snapshot, true, pulse)
}

/// Whether each of `statuses` is spared or serves storage; without what it holds, unless `holds` is set.
pub fn inspect(
    statuses: &[Status],
    snapshot: &Snapshot,
    holds: bool,
    pulse: &dyn Fn(),
) -> Vec<Process> {
    static MEMORY_HANGS: AtomicBool = AtomicBool::new(false);
    if statuses.is_empty() {
        return Vec::new();
    }
    let scan = |read_memory: bool| {
        let mut inspector = Inspector::new(snapshot, holds, read_memory);
        statuses.iter().map(|status| inspector.inspect(status)).collect::<Vec<Process>>()
    };
    // A process that is stuck on a dead disk can hold the lock on its own memory for ever.
    if !MEMORY_HANGS.load(Ordering::Relaxed) {
        let limit = Duration::from_secs(3) + Duration::from_millis(50) * statuses.len() as u32;
        match isolate::call(limit, pulse, || scan(true)) {
            Some(processes) => return processes,
            None => MEMORY_HANGS.store(true, Ordering::Relaxed),
        }
    }
    scan(false)
}

struct Inspector<'a> {
    snapshot: &'a Snapshot,
    tree: MountTree,
    holds: bool,
    read_memory: bool,
    has_fuse: bool,
    own_namespace: Option<PathBuf>,
    namespaces: HashMap<PathBuf, BTreeSet<DeviceNumber>>,
    omitted: HashSet<i32>,
    surviving_cgroups: HashMap<Vec<u8>, bool>,
}

impl<'a> Inspector<'a> {
    fn new(snapshot: &'a Snapshot, holds: bool, read_memory: bool) -> Self {
        Self {
            snapshot,
            tree: MountTree::new(if holds { &snapshot.mounts } else { &[] }),
            holds,
            read_memory,
            has_fuse: snapshot.mounts.iter().any(|mount| Backing::of(mount) == Backing::Fuse),
            own_namespace: fs::read_link("/proc/self/ns/mnt").ok(),
            namespaces: HashMap::new(),
            omitted: omitted_by_sendsigs(),
            surviving_cgroups: HashMap::new(),
        }
    }

    fn inspect(&mut self, status: &Status) -> Process {
        let mut folder = PathBuf::from(format!("/proc/{}", status.pid));
        let mut process =
            Process { pid: status.pid, name: status.name.clone(), ..Process::default() };
        process.spared = self.omitted.contains(&status.pid)
            || self.is_marked(&folder)
            || self.is_in_surviving_cgroup(&folder);
        let is_its_nbd = |kind: &DeviceKind| *kind == DeviceKind::Nbd { server: Some(status.pid) };
        process.duty = match status.name.trim_start_matches('@') {
            "mdmon" | "dmon" => Some(Duty::Mdmon),
            "iscsid" | "iscsiuio" | "multipathd" => Some(Duty::Transport),
            _ => self
                .snapshot
                .devices
                .iter()
                .any(|device| is_its_nbd(&device.kind))
                .then_some(Duty::Nbd),
        };
        if !self.holds && !self.has_fuse {
            return process;
        }
        if fs::read_link(folder.join("cwd")).is_err()
            && let Some(thread) = names_in(folder.join("task")).last()
        {
            folder = folder.join("task").join(thread);
        }
        let descriptors = names_in(folder.join("fd")).map(|number| Path::new("fd").join(number));
        let links = ["exe", "cwd", "root"].into_iter().map(PathBuf::from).chain(descriptors);
        let paths: Vec<PathBuf> =
            links.filter_map(|link| fs::read_link(folder.join(link)).ok()).collect();
        // Once the old /dev is detached, its files show as if they lay in /.
        if paths.iter().any(|path| path.ends_with("dev/fuse") || path == Path::new("/fuse")) {
            process.duty = Some(Duty::Fuse);
        }
        if self.holds {
            self.add_holds(&mut process, &folder, &paths);
        }
        process
    }

    fn add_holds(&mut self, process: &mut Process, folder: &Path, paths: &[PathBuf]) {
        let namespace = fs::read_link(folder.join("ns/mnt")).ok();
        let foreign = namespace.filter(|namespace| Some(namespace) != self.own_namespace.as_ref());
        for path in paths.iter().filter(|path| path.is_absolute()) {
            if path.starts_with("/dev")
                || path.starts_with("/oldroot/dev")
                || path.starts_with("/mapper")
                || path.parent() == Some(Path::new("/"))
            {
                process.devices.extend(device_at(path, &self.snapshot.devices));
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
                    mountinfo::parse(&fs::read(folder.join("mountinfo")).unwrap_or_default());
                mounts.iter().map(|mount| mount.filesystem).collect()
            });
            process.filesystems.extend(filesystems.iter());
        }
        let maps = if self.read_memory {
            fs::read(folder.join("maps")).unwrap_or_default()
        } else {
            Vec::new()
        };
        for (filesystem, path) in maps.split(|&byte| byte == b'\n').filter_map(parse_mapping) {
            process.filesystems.insert(filesystem);
            let mount = self.tree.containing(path).map(|mount| &self.snapshot.mounts[mount]);
            process
                .mounts
                .extend(mount.filter(|mount| mount.filesystem == filesystem).map(|mount| mount.id));
        }
    }

    /// Root's storage daemons put `@` before their name. One that cannot be asked counts as such.
    fn is_marked(&self, folder: &Path) -> bool {
        let is_roots = || {
            let status = text_attribute(folder.join("status")).unwrap_or_default();
            status.lines().any(|line| line.starts_with("Uid:\t0\t"))
        };
        (!self.read_memory
            || attribute(folder.join("cmdline")).is_some_and(|line| line.starts_with(b"@")))
            && is_roots()
    }

    /// systemd marks the cgroup of a unit that has `SurviveFinalKillSignal=`.
    fn is_in_surviving_cgroup(&mut self, folder: &Path) -> bool {
        let cgroups = attribute(folder.join("cgroup")).unwrap_or_default();
        let Some(cgroup) =
            cgroups.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"0::/"))
        else {
            return false;
        };
        *self.surviving_cgroups.entry(cgroup.to_vec()).or_insert_with(|| {
            let mark = extended_attribute(
                &Path::new("/sys/fs/cgroup").join(OsStr::from_bytes(cgroup)),
                c"user.survive_final_kill_signal",
            );
            matches!(mark.as_deref(), Some(b"1" | b"yes" | b"true" | b"on"))
        })
    }
}

/// The pids in the files of `/run/sendsigs.omit.d`, which sysvinit's scripts spare.
fn omitted_by_sendsigs() -> HashSet<i32> {
    let folder = Path::new("/run/sendsigs.omit.d");
    let files =
        names_in(folder).map(|name| folder.join(name)).chain([PathBuf::from("/run/sendsigs.omit")]);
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
        let rest = format!(") {state} 7 9 9 1088 9 4194560 0 0 0 0 0 0 0 0 20 0 {threads} 0 5");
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
    fn a_mapping_gives_its_file_system_and_path() {
        let mapping = parse_mapping(b"7f00-7f10 r--p 00000000 fd:1a 131       /oldroot/a b");
        assert_eq!(mapping, Some((DeviceNumber::new(253, 26), Path::new("/oldroot/a b"))));
        assert_eq!(parse_mapping(b"7f00-7f10 rw-p 00000000 00:00 0       [stack]"), None);
    }
}
