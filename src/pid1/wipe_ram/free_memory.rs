//! Faults in all free memory, which has the kernel clear it, without waking the OOM killer.
//!
//! One worker on each processor takes a fixed share in huge pages, and holds it. Then a last one
//! takes the rest, down to the watermarks: see [`take_the_rest`].

use crate::fs::sysfs::{meminfo, text_attribute, try_set};
use crate::storage::probe::processes::Status;
use crate::sys::clock::wait_until;
use crate::sys::isolate::is_readable;
use crate::sys::memory::{HUGE_PAGE_BYTES, Region};
use crate::sys::process;
use crate::tolerate::Tolerate;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, pause, pipe2};
use std::fs::File;
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

const MIB: u64 = 1 << 20;
/// What the workers leave for the last one, besides the room for their page tables.
const RESERVE: u64 = (CUSHIONS * CUSHION_BYTES) as u64 + 3 * MIB;
/// Less is not worth a worker.
const MIN_SHARE: u64 = 4 * MIB;
/// What surely fits in one address space.
const MAX_SHARE: u64 = if usize::BITS < 64 { 1 << 30 } else { 1 << 42 };
const STEP: usize = 16 * HUGE_PAGE_BYTES;
/// The most that a processor keeps on its own lists of free pages, at `percpu_pagelist_high_fraction`'s
/// lowest setting: four batches of 63.
const PER_PROCESSOR_BYTES: usize = 1 << 20;
const CUSHIONS: usize = 3;
/// Reclaim helps only once it has freed more than those lists can hold.
const CUSHION_BYTES: usize = 4 * PER_PROCESSOR_BYTES;
const LAST_STEP: usize = 128 << 10;
/// Reclaim can wait for ever on a file system that is stuck.
const MAX_SILENCE: Duration = Duration::from_secs(15);
/// So many such silences in a row are waited out while the workers compute.
const MAX_SLOW_PERIODS: u32 = 20;
const NOTICE_INTERVAL: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const MIN_FREE: &str = "/proc/sys/vm/min_free_kbytes";
const NO_WORKER: &str = "free memory was not all cleared: cannot start a process";

/// Each worker writes the size of each of its steps to one pipe, and 0 when it is done.
struct Workers<'a> {
    reader: File,
    writer: File,
    pids: Vec<Pid>,
    cleared: u64,
    expected: u64,
    last_notice: Instant,
    /// The report and the `last` hooks need the rest of the deadline.
    end: Option<Instant>,
    heartbeat: &'a dyn Fn(),
}

/// Returns how many bytes were cleared, and why that is not all.
pub fn clear(end: Option<Instant>, heartbeat: &dyn Fn()) -> (u64, Option<&'static str>) {
    let Ok((reader, writer)) = pipe2(OFlag::O_CLOEXEC) else { return (0, Some(NO_WORKER)) };
    // With `defrag=never`, a fault that finds no huge page takes a small one at once.
    try_set("/sys/kernel/mm/transparent_hugepage/enabled", "madvise");
    try_set("/sys/kernel/mm/transparent_hugepage/defrag", "never");
    for (name, value) in [
        ("overcommit_memory", "1"),
        ("panic_on_oom", "0"),
        ("swappiness", "0"),
        ("zone_reclaim_mode", "0"),
        ("compaction_proactiveness", "0"),
        ("watermark_boost_factor", "0"),
        ("watermark_scale_factor", "1"),
        ("percpu_pagelist_high_fraction", "1000000"),
        // Otherwise the lower zones keep memory back from user space.
        ("lowmem_reserve_ratio", "0 0 0 0 0 0"),
    ] {
        try_set(format!("/proc/sys/vm/{name}"), value);
    }
    let mut workers = Workers {
        reader: reader.into(),
        writer: writer.into(),
        pids: Vec::new(),
        cleared: 0,
        expected: meminfo("MemFree").unwrap_or_default(),
        last_notice: Instant::now(),
        end,
        heartbeat,
    };
    log::debug!("{} MiB are free", workers.expected / MIB);
    let min_free = text_attribute(MIN_FREE);
    // After the huge page settings, which raise it.
    try_set(MIN_FREE, "1024");
    let fault = workers.take_all().err();
    log::debug!("cleared {} MiB of free memory", workers.cleared / MIB);
    workers.end();
    min_free.iter().for_each(|kibibytes| try_set(MIN_FREE, kibibytes));
    (workers.cleared, fault)
}

impl Workers<'_> {
    fn take_all(&mut self) -> Result<(), &'static str> {
        let processors = processors();
        // Each pass leaves a 128th, which is more than its page tables take.
        while let spare @ MIN_SHARE.. = (available() / 128 * 127).saturating_sub(RESERVE) {
            let count =
                (spare / MIN_SHARE).min(processors.len() as u64).max(spare.div_ceil(MAX_SHARE));
            let share = (spare / count) as usize / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES;
            let before = self.cleared;
            for &processor in processors.iter().cycle().take(count as usize) {
                self.start(|report| {
                    run_on(processor);
                    take_share(share, report)
                })?;
            }
            self.wait_for(count)?;
            log::debug!("{count} workers have cleared {} MiB", (self.cleared - before) / MIB);
            if self.cleared == before || self.cleared > 2 * self.expected {
                break;
            }
        }
        self.start(|report| take_the_rest(&processors, report).map(|()| None))?;
        self.wait_for(1)
    }

    /// The worker holds the region that `work` returns, until it is killed.
    fn start(
        &mut self,
        work: impl FnOnce(&dyn Fn(usize)) -> nix::Result<Option<Region>>,
    ) -> Result<(), &'static str> {
        let worker = process::fork(|| {
            // Should the OOM killer come after all, it takes a worker. No memory limit may apply.
            try_set("/proc/self/oom_score_adj", "1000");
            try_set("/sys/fs/cgroup/cgroup.procs", "0");
            let report = |bytes: usize| {
                (&self.writer).write_all(&(bytes as u64).to_ne_bytes()).tolerate("report a step");
            };
            let _held = work(&report).tolerate("fault in memory");
            report(0);
            loop {
                pause();
            }
        });
        self.pids.push(worker.map_err(|_| NO_WORKER)?);
        Ok(())
    }

    fn wait_for(&mut self, mut count: u64) -> Result<(), &'static str> {
        let (mut last_heard, mut cpu_time) = (Instant::now(), self.cpu_time());
        let mut slow_periods = 0;
        while count > 0 {
            (self.heartbeat)();
            let mut message = [0; 8];
            if self.end.is_some_and(|end| Instant::now() >= end) {
                return Err("the deadline cut the clearing of free memory short");
            } else if is_readable(&self.reader, POLL_INTERVAL)
                && self.reader.read_exact(&mut message).is_ok()
            {
                (last_heard, slow_periods) = (Instant::now(), 0);
                self.cleared += u64::from_ne_bytes(message);
                count -= u64::from(message == [0; 8]);
            } else if last_heard.elapsed() > MAX_SILENCE {
                // On a busy machine one step can take that long.
                let has_run = std::mem::replace(&mut cpu_time, self.cpu_time()) != cpu_time;
                slow_periods += 1;
                if !has_run || slow_periods > MAX_SLOW_PERIODS {
                    return Err("free memory was not all cleared: reclaiming it does not end");
                }
                last_heard = Instant::now();
            }
            if self.last_notice.elapsed() >= NOTICE_INTERVAL {
                self.last_notice = Instant::now();
                log::info!("clearing RAM: {} of {} MiB", self.cleared / MIB, self.expected / MIB);
            }
        }
        Ok(())
    }

    fn cpu_time(&self) -> u64 {
        self.pids.iter().filter_map(|pid| Status::read(pid.as_raw())).map(|it| it.cpu_time).sum()
    }

    /// Returns once there is memory for what follows. The kernel may still be freeing the rest.
    fn end(&mut self) {
        for &pid in &self.pids {
            kill(pid, Signal::SIGKILL).tolerate("kill a worker");
        }
        wait_until(Duration::from_secs(5), || {
            (self.heartbeat)();
            self.pids.retain(|&pid| {
                waitpid(pid, Some(WaitPidFlag::WNOHANG)) == Ok(WaitStatus::StillAlive)
            });
            self.pids.is_empty() || available() >= 128 * MIB
        });
    }
}

fn take_share(bytes: usize, report: &dyn Fn(usize)) -> nix::Result<Option<Region>> {
    let mut region = Region::new(bytes, true)?;
    for step in (0..bytes).step_by(STEP).map(|taken| STEP.min(bytes - taken)) {
        region.lock_more(step)?;
        report(step);
    }
    Ok(Some(region))
}

/// No count of free pages is exact enough to stop at the last one. So a cushion of cleared pages is
/// given up with MADV_FREE first. The kernel takes those back only when it has no others, and with
/// no call to the OOM killer. Once half of the cushion is gone, all the rest has been faulted in.
///
/// Freeing pushes other pages off the processors' own lists, so this is done several times.
fn take_the_rest(processors: &[usize], report: &dyn Fn(usize)) -> nix::Result<()> {
    // More than is free, since reclaim may still find some cache.
    let most = (meminfo("MemTotal").unwrap_or_default() / 4 + available()).min(MAX_SHARE) as usize;
    let mut region = Region::new(most, false)?;
    let new_cushion = |_| {
        let mut cushion = Region::new(CUSHION_BYTES, false)?;
        cushion.touch_more(CUSHION_BYTES).map(|()| cushion)
    };
    let cushions = (0..CUSHIONS).map(new_cushion).collect::<nix::Result<Vec<_>>>()?;
    try_set(MIN_FREE, "0");
    for (round, cushion) in cushions.iter().enumerate() {
        let half = cushion.resident_pages()? / 2;
        // Before Linux 4.12 this fails, or frees the pages at once. The reserve then stays uncleared.
        cushion.free_lazily()?;
        for &processor in processors.iter().filter(|_| round > 0) {
            run_on(processor);
            clear_own_lists().tolerate("clear a processor's free pages");
        }
        while cushion.resident_pages()? > half {
            region.lock_more(LAST_STEP)?;
            report(LAST_STEP);
        }
    }
    Ok(())
}

/// Each processor has one list for movable pages, such as a process's, and one for unmovable pages,
/// such as a pipe's. No other allocation takes from them.
fn clear_own_lists() -> anyhow::Result<()> {
    Region::new(PER_PROCESSOR_BYTES, false)?.touch_more(PER_PROCESSOR_BYTES)?;
    let (_reader, writer) = pipe2(OFlag::O_NONBLOCK | OFlag::O_CLOEXEC)?;
    fcntl(&writer, FcntlArg::F_SETPIPE_SZ(PER_PROCESSOR_BYTES as i32))?;
    let zeros = &mut io::repeat(0).take(PER_PROCESSOR_BYTES as u64);
    Ok(io::copy(zeros, &mut File::from(writer)).map(drop)?)
}

/// What can be taken without reclaim. `MemAvailable` leaves out the kernel's reserves.
fn available() -> u64 {
    let free = meminfo("MemFree").unwrap_or_default();
    meminfo("MemAvailable").map_or(free - free / 16, |available| available.min(free))
}

/// All that are online. systemd's `CPUAffinity=` may have left us only some.
fn processors() -> Vec<usize> {
    let (this, mut all) = (Pid::from_raw(0), CpuSet::new());
    (0..CpuSet::count()).try_for_each(|processor| all.set(processor)).tolerate("list processors");
    sched_setaffinity(this, &all).tolerate("run on every processor");
    let allowed = sched_getaffinity(this).unwrap_or_default();
    let processors: Vec<_> =
        (0..CpuSet::count()).filter(|&it| allowed.is_set(it) == Ok(true)).collect();
    if processors.is_empty() { vec![0] } else { processors }
}

/// A fault takes memory from its processor's NUMA node first, and then from any other.
fn run_on(processor: usize) {
    let mut set = CpuSet::new();
    set.set(processor)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .tolerate("choose a processor");
}
