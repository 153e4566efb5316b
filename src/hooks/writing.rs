//! Tells whether a hook is still writing. A hook has the machine to itself, so every write counts as
//! its own: also those of the kernel's threads, which do the work of a sync or of a pool's export.

use crate::fs::sysfs::text_attribute;
use std::time::{Duration, Instant};

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
/// A loop that only logs can go on for ever. So much in [`Writing::max_trickle`] is more than that.
const BULK_KIB: u64 = 64 << 10;

pub struct Writing {
    started: Instant,
    /// How long less than [`BULK_KIB`] counts as writing.
    max_trickle: Duration,
    sampled: Duration,
    last: Option<Sample>,
    last_write: Duration,
    /// When the last bulk was complete, and the KiB written until then.
    last_bulk: (Duration, u64),
}

#[derive(Clone, Copy)]
struct Sample {
    /// A count that grows with each KiB that is dirtied or sent to a disk.
    kib: u64,
    is_writing_back: bool,
}

impl Writing {
    pub fn from_now(max_trickle: Duration) -> Self {
        let zero = Duration::ZERO;
        let started = Instant::now();
        Self {
            started,
            max_trickle,
            sampled: zero,
            last: None,
            last_write: zero,
            last_bulk: (zero, 0),
        }
    }

    /// How long ago the last write was.
    pub fn silence(&mut self) -> Duration {
        let now = self.started.elapsed();
        if now >= self.sampled + SAMPLE_INTERVAL {
            self.add(sample(&text_attribute("/proc/vmstat").unwrap_or_default()), now);
        }
        now - self.last_write
    }

    fn add(&mut self, sample: Sample, now: Duration) {
        self.sampled = now;
        let Some(last) = self.last.replace(sample) else { return self.last_bulk.1 = sample.kib };
        if sample.kib.saturating_sub(self.last_bulk.1) >= BULK_KIB {
            self.last_bulk = (now, sample.kib);
        }
        if (sample.kib > last.kib || sample.is_writing_back)
            && now - self.last_bulk.0 < self.max_trickle
        {
            self.last_write = now;
        }
    }
}

fn sample(vmstat: &str) -> Sample {
    const SMALLEST_PAGE_KIB: u64 = 4;
    let value = |name| {
        let values = vmstat.lines().filter_map(|line| line.split_once(' '));
        values.filter(|(key, _)| *key == name).find_map(|(_, it)| it.parse().ok()).unwrap_or(0_u64)
    };
    Sample {
        kib: value("pgpgout") + value("nr_dirtied") * SMALLEST_PAGE_KIB,
        is_writing_back: value("nr_writeback") > 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When the last write is taken to be, after an hour of so many KiB a second.
    fn last_write(kib_a_second: u64) -> u64 {
        let mut writing = Writing::from_now(Duration::from_secs(600));
        for second in 1..=3600 {
            let vmstat =
                format!("nr_writeback 0\nnr_writeback_temp 7\npgpgout {}", second * kib_a_second);
            writing.add(sample(&vmstat), Duration::from_secs(second));
        }
        writing.last_write.as_secs()
    }

    #[test]
    fn a_trickle_counts_for_a_while_and_real_work_for_as_long_as_it_goes_on() {
        assert_eq!([0, 16, 1024].map(last_write), [0, 599, 3600]);
    }
}
