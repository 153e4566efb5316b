//! The real [`Machine`]: /proc, /sys and worker processes.

use super::machine::{Event, JobId, Machine, Round};
use super::workers::Workers;
use crate::fs::sysfs::{meminfo, text_attribute};
use crate::storage::probe;
use crate::storage::probe::dm_tables::DmTables;
use crate::storage::probe::health::{self, Counters, Health};
use crate::storage::probe::loop_files::LoopFiles;
use crate::storage::probe::processes::{self, Status};
use crate::storage::{Backing, Device, Operation, ResourceKey, Snapshot};
use std::io;
use std::time::{Duration, Instant};

pub struct Kernel<'a> {
    /// Processes to leave alone, besides those that ask for it.
    pub spared: Vec<i32>,
    heartbeat: Box<dyn Fn() + 'a>,
    origin: Instant,
    workers: Workers,
    dm_tables: DmTables,
    loop_files: LoopFiles,
}

impl<'a> Kernel<'a> {
    pub fn new(heartbeat: Box<dyn Fn() + 'a>) -> Self {
        Self {
            spared: Vec::new(),
            heartbeat,
            origin: Instant::now(),
            workers: Workers::new(),
            dm_tables: DmTables::default(),
            loop_files: LoopFiles::default(),
        }
    }
}

impl Machine for Kernel<'_> {
    fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    fn snapshot(&mut self, with_processes: bool) -> io::Result<Snapshot> {
        let mut snapshot = probe::storage()?;
        probe::former_points::fill_in(&mut snapshot);
        self.dm_tables.fill_in(&mut snapshot, &*self.heartbeat);
        self.loop_files.fill_in(&mut snapshot, &*self.heartbeat);
        // A process may own a suspension, and a FUSE sync shows its progress only in its daemon.
        let processes_matter = || {
            snapshot.devices.iter().any(Device::is_suspended)
                || snapshot.mounts.iter().any(|mount| Backing::of(mount) == Backing::Fuse)
        };
        if with_processes || processes_matter() {
            snapshot.processes = processes::inspect_all(&snapshot, &*self.heartbeat).into();
        }
        for process in &mut snapshot.processes {
            process.spared |= self.spared.contains(&process.pid);
        }
        Ok(snapshot)
    }

    fn begin_round(&mut self, round: &Round) {
        self.workers.begin_round(round);
    }

    fn submit(&mut self, job: JobId) {
        self.workers.submit(job);
    }

    fn end_round(&mut self) -> Vec<JobId> {
        self.workers.end_round()
    }

    fn start_alone(&mut self, job: JobId, operation: &Operation) {
        self.workers.start_alone(job, operation);
    }

    fn wait(&mut self, limit: Duration) -> Vec<Event> {
        self.workers.wait(limit)
    }

    fn interrupt(&mut self, job: JobId) {
        self.workers.interrupt(job);
    }

    fn worker(&self, job: JobId) -> Option<i32> {
        self.workers.worker_of(job).map(|worker| worker.as_raw())
    }

    fn kernel_stack(&self, pid: i32) -> Vec<String> {
        processes::kernel_stack(pid)
    }

    fn cpu_time(&mut self, pid: i32) -> Option<u64> {
        Status::read(pid).map(|status| status.cpu_time)
    }

    fn unwritten(&mut self) -> u64 {
        unwritten(&text_attribute("/proc/meminfo").unwrap_or_default())
    }

    fn is_writing_back(&mut self) -> bool {
        meminfo("Writeback") != Some(0) || meminfo("WritebackTmp").is_some_and(|bytes| bytes > 0)
    }

    fn waited_by_init(&mut self) -> Duration {
        processes::waited_by_systemd_shutdown()
    }

    fn health(&mut self, device: &Device) -> Health {
        health::health(device)
    }

    fn counters(&mut self, device: &Device) -> Option<Counters> {
        health::counters(device)
    }

    fn kernel_holders(&self, snapshot: &Snapshot) -> Vec<(ResourceKey, &'static str)> {
        probe::kernel_holders::find(snapshot)
    }

    fn heartbeat(&self) {
        (self.heartbeat)();
    }
}

fn unwritten(meminfo: &str) -> u64 {
    let value = |name: &str| {
        let line = meminfo.lines().find_map(|line| line.strip_prefix(name))?;
        line.split_ascii_whitespace().next()?.parse::<u64>().ok()
    };
    let owed = ["Dirty:", "Writeback:", "WritebackTmp:", "NFS_Unstable:", "SwapTotal:"];
    let owed: u64 = owed.into_iter().filter_map(value).sum();
    owed.saturating_sub(value("SwapFree:").unwrap_or(0))
}

#[cfg(test)]
mod tests {
    #[test]
    fn dirty_pages_and_used_swap_are_unwritten() {
        let meminfo = "MemFree: 9 kB\nSwapTotal:  500 kB\nSwapFree: 100 kB\nDirty: 20 kB\n\
                       Writeback: 3 kB\nWritebackTmp: 0 kB\n";
        assert_eq!(super::unwritten(meminfo), 423);
        assert_eq!(super::unwritten(""), 0);
    }
}
