//! The machine that we run on.

use super::machine::{Event, JobId, Machine};
use super::workers::Workers;
use crate::storage::probe::{self, text_attribute};
use crate::storage::{Device, Plan, Snapshot};
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub struct Kernel<'a> {
    /// Processes to leave alone, besides those that ask for it.
    pub spared: Vec<i32>,
    pulse: &'a dyn Fn(),
    origin: Instant,
    workers: Workers,
}

impl<'a> Kernel<'a> {
    pub fn new(pulse: &'a dyn Fn()) -> Self {
        Self { spared: Vec::new(), pulse, origin: Instant::now(), workers: Workers::new() }
    }
}

impl Machine for Kernel<'_> {
    fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    fn look(&mut self, with_processes: bool) -> io::Result<Snapshot> {
        if !with_processes {
            return probe::storage();
        }
        let mut snapshot = probe::everything(self.pulse)?;
        for process in &mut snapshot.processes {
            process.spared |= self.spared.contains(&process.pid);
        }
        Ok(snapshot)
    }

    fn begin_round(&mut self, plan: Rc<Plan>, first: JobId) {
        self.workers.begin_round(plan, first);
    }

    fn submit(&mut self, job: JobId) {
        self.workers.submit(job);
    }

    fn end_round(&mut self) -> Vec<JobId> {
        self.workers.end_round()
    }

    fn wait(&mut self, limit: Duration) -> Vec<Event> {
        self.workers.wait(limit)
    }

    fn abandon(&mut self, job: JobId) {
        self.workers.abandon(job);
    }

    fn unwritten(&mut self) -> u64 {
        unwritten(&text_attribute("/proc/meminfo").unwrap_or_default())
    }

    fn writes(&mut self, disk: &Device) -> Option<u64> {
        text_attribute(disk.sysfs().join("queue/iostats")).filter(|counts| counts != "0")?;
        let counts = text_attribute(disk.sysfs().join("stat"))?;
        // Writes, discards and flushes. Some drivers count nothing, whatever they are set to.
        let count = |field| counts.split_ascii_whitespace().nth(field)?.parse::<u64>().ok();
        Some([4, 11, 15].into_iter().filter_map(count).sum()).filter(|&sum| sum > 0)
    }

    fn pulse(&self) {
        (self.pulse)();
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
