//! Tells the console what a long wait is for, and how much longer it can take.

use super::jobs::Job;
use crate::gate::Wait;
use crate::storage::NodeId;
use std::time::Duration;

/// When a wait is first told, and how often again.
pub const FIRST: Duration = Duration::from_secs(5);
const INTERVAL: Duration = Duration::from_secs(60);

/// A job, what it waits for, the live disk if that is one, for how long, and at most how much longer.
pub type Waiting<'a> = (&'a Job, Wait, Option<NodeId>, Duration, Option<Duration>);

pub struct Notices {
    /// When a wait was last told, and the end that was named.
    told: Option<(Duration, Duration)>,
    told_of_writing: Duration,
}

impl Notices {
    pub fn new(now: Duration) -> Self {
        Self { told: None, told_of_writing: now }
    }

    pub fn tell_of_writing(&mut self, unwritten_kib: u64, now: Duration) {
        if now >= self.told_of_writing + FIRST {
            self.told_of_writing = now;
            log::info!("still writing: {} MiB to go", unwritten_kib.div_ceil(1024));
        }
    }

    /// One line stands for all, and names the wait that can last longest.
    pub fn tell_of_waits<'a>(&mut self, waits: impl Iterator<Item = Waiting<'a>>, now: Duration) {
        let waits: Vec<_> = waits.filter(|&(.., lasted, _)| lasted >= FIRST).collect();
        let end = |left: Option<Duration>| now.saturating_add(left.unwrap_or(Duration::MAX));
        let rank =
            |&&(job, _, disk, _, left): &&Waiting| (!job.is_sync_all(), disk.is_some(), end(left));
        let Some(&(job, wait, disk, _, left)) = waits.iter().rev().max_by_key(rank) else {
            return self.told = None;
        };
        let is_known = self.told.is_some_and(|(when, told)| {
            now < when + INTERVAL && end(left) <= told.saturating_add(FIRST)
        });
        if is_known {
            return;
        }
        self.told = Some((now, end(left)));
        let cause = match (wait, disk) {
            (Wait::Process, _) | (_, None) => String::new(),
            (_, Some(disk)) => {
                format!("{}, which is alive but silent, under ", job.plan.graph.resource(disk))
            }
        };
        let until = match left {
            Some(left) => format!("at most {} s more", left.as_secs() + 1),
            None => "with no time limit".to_owned(),
        };
        log::info!("waiting for {cause}{}{}; {until}", job.name(), and_more(waits.len()));
    }
}

pub fn and_more(count: usize) -> String {
    if count > 1 { format!(" and {} more", count - 1) } else { String::new() }
}
