//! The timeouts that the options set, and which of them applies when.

use crate::options::Options;
use std::time::Duration;

/// I/O or CPU activity that does not reduce the dirty data postpones a timeout for this long, or for
/// the data timeout if that is longer.
const MAX_UNPRODUCTIVE_ACTIVITY: Duration = Duration::from_secs(600);
const MAX_RESERVE: Duration = Duration::from_secs(20);

/// `None` waits for ever.
#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// `rd.shutdown.timeout.umount`
    pub step: Option<Duration>,
    /// `rd.shutdown.timeout.data`
    pub data: Option<Duration>,
    /// `rd.shutdown.timeout`
    pub total: Option<Duration>,
    /// The user has set the total, so it also bounds the wait for a disk that is alive.
    pub total_bounds_data: bool,
}

impl Timeouts {
    pub fn new(options: &Options) -> Self {
        Self {
            step: options.operation_timeout,
            data: options.data_timeout,
            total: options.total_timeout,
            total_bounds_data: options.total_timeout_is_set,
        }
    }

    /// The last part of `rd.shutdown.timeout`, reserved for read-only remounts, flushes and key
    /// wiping.
    fn reserve(self) -> Duration {
        self.total.map_or(MAX_RESERVE, |total| MAX_RESERVE.min(total / 2))
    }

    /// How much more may be waited before only the reserve is left.
    pub fn until_overdue(self, waited: Duration) -> Option<Duration> {
        self.total.map(|total| total.saturating_sub(waited + self.reserve()))
    }

    pub fn is_overdue(self, waited: Duration) -> bool {
        self.until_overdue(waited) == Some(Duration::ZERO)
    }

    /// For storage that has had its full time once, and for everything once the total is overdue.
    pub fn short(self) -> Duration {
        let short = (self.reserve() / 5).clamp(Duration::from_secs(1), Duration::from_secs(3));
        self.step.map_or(short, |step| step.min(short))
    }

    /// For a step that waits for anything but a disk that is alive.
    pub fn for_step(self, has_timed_out_before: bool, waited: Duration) -> Option<Duration> {
        if has_timed_out_before || self.is_overdue(waited) { Some(self.short()) } else { self.step }
    }

    /// For a step that waits for a disk that is alive. That never gets less than any other step.
    pub fn for_live_disk(self, waited: Duration) -> Option<Duration> {
        if self.total_bounds_data && self.is_overdue(waited) {
            return Some(self.short());
        }
        self.step.or(self.total).and(self.data).map(|data| data.max(self.step.unwrap_or_default()))
    }

    pub fn for_unproductive_activity(self) -> Duration {
        self.data.map_or(Duration::MAX, |data| data.max(MAX_UNPRODUCTIVE_ACTIVITY))
    }
}
