//! `rd.shutdown.wipe`: clears what is in RAM, once the storage is released.
//!
//! User space cannot overwrite the kernel's memory. But the kernel clears each page that it gives to
//! a process. So all that can be is freed first, and then all free memory is faulted in.

mod files;
mod free_memory;

use super::kill;
use crate::fs::init_on_free;
use crate::fs::sysfs::{meminfo, names_in, try_set};
use crate::gate;
use crate::hooks::{Condition, Hook};
use crate::options::Options;
use crate::report::{Report, Wipe};
use crate::storage::probe::{self, processes};
use crate::sys::{isolate, xen};
use std::collections::HashSet;
use std::path::Path;
use std::time::{Duration, Instant};

/// For each part that can hang on storage that was left.
const PART_TIMEOUT: Duration = Duration::from_secs(30);

/// `survivors` are the processes that no hook has started. `last` is `None` without a pivot.
pub fn wipe(
    report: &mut Report,
    survivors: &HashSet<i32>,
    last: Option<&[Hook]>,
    options: &Options,
    time: Duration,
    heartbeat: &dyn Fn(),
) {
    let end = Instant::now().checked_add(time);
    // Most of the deadline's time is for the free memory.
    let timeout = || end.map_or(PART_TIMEOUT, |end| PART_TIMEOUT.min((end - Instant::now()) / 4));
    let last_hooks = last.unwrap_or_default();
    let conditions: Vec<_> = last_hooks.iter().flat_map(Hook::conditions).collect();
    let has_storage = !report.left.is_empty() || last.is_none();
    kill_survivors(survivors, has_storage, &conditions, timeout(), heartbeat);

    let is_root_needed = !last_hooks.is_empty() || options.wants_shell() || xen::is_running();
    let mut faults = Vec::new();
    let kept = files::Kept::new(is_root_needed, &conditions);
    let file_bytes = files::clear_all(&kept, &timeout, heartbeat, &mut faults);
    log::debug!("cleared {file_bytes} bytes of files in RAM");
    if let Err(error) = isolate::call(timeout(), heartbeat, free_caches_and_pools) {
        faults.push(format!("the caches were not all dropped: {error}"));
    }
    let free_memory = (!init_on_free::is_on()).then(|| {
        let (bytes, fault) = free_memory::clear(end, heartbeat);
        faults.extend(fault.map(String::from));
        bytes
    });
    let total_memory = meminfo("MemTotal").unwrap_or_default();
    let wipe =
        Wipe { files: file_bytes, free_memory, total_memory, is_complete: faults.is_empty() };
    for fault in faults {
        log::warn!("{fault}");
        report.problems.push(fault);
    }
    log::info!("{wipe}");
    report.wipe = Some(wipe);
}

/// Leaves those that may serve what storage is left, and those that a `last` module asks for.
fn kill_survivors(
    survivors: &HashSet<i32>,
    has_storage: bool,
    conditions: &[&Condition],
    time: Duration,
    heartbeat: &dyn Fn(),
) {
    let ancestors = processes::ancestors();
    let mut targets = processes::list();
    targets.retain(|it| {
        let is_asked_for =
            conditions.iter().any(|condition| condition.names_process(it.name.as_bytes()));
        survivors.contains(&it.pid) && !ancestors.contains(&it.pid) && !is_asked_for
    });
    if has_storage && !targets.is_empty() {
        let inspected =
            processes::inspect(&targets, &probe::storage().unwrap_or_default(), true, heartbeat);
        let servers =
            inspected.iter().filter(|it| it.role.is_some() || (it.spared && it.may_serve));
        let servers: HashSet<i32> = servers.map(|process| process.pid).collect();
        targets.retain(|target| !servers.contains(&target.pid));
    }
    // Every file system is gone or takes no more writes, so they have nowhere left to save to.
    if let Some(permit) = gate::after([]) {
        kill::kill_now(targets, permit, time, heartbeat);
    }
}

/// swapoff(2) has emptied zswap already.
fn free_caches_and_pools() {
    // Destroys each System V segment that no process has attached.
    try_set("/proc/sys/kernel/shm_rmid_forced", "1");
    let pools = Path::new("/sys/kernel/mm/hugepages");
    names_in(pools).for_each(|size| try_set(pools.join(size).join("nr_hugepages"), "0"));
    // A zram device that is in use refuses.
    let devices = Path::new("/sys/block");
    for name in names_in(devices).filter(|name| name.as_encoded_bytes().starts_with(b"zram")) {
        try_set(devices.join(name).join("reset"), "1");
    }
    // Last, since it waits for an unmount that hangs. Twice, since a dentry can pin a cached inode.
    for _ in 0..2 {
        try_set("/proc/sys/vm/drop_caches", "3");
    }
}
