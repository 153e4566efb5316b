//! How long a step may go without progress.

use crate::options::Options;
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// `None` waits for ever, here and below.
    pub operation: Option<Duration>,
    pub total: Option<Duration>,
}

impl Limits {
    pub fn new(options: &Options) -> Self {
        Self { operation: options.operation_timeout, total: options.total_timeout }
    }

    /// The end of the total is kept for making safe what is left.
    fn reserve(self) -> Duration {
        const LONGEST: Duration = Duration::from_secs(20);
        self.total.map_or(LONGEST, |total| LONGEST.min(total / 2))
    }

    /// Whether so much waiting leaves only the reserve.
    pub fn is_overdue(self, waited: Duration) -> bool {
        self.total.is_some_and(|total| waited + self.reserve() >= total)
    }

    /// `is_doubtful` storage has had its full time once, and gets only a short one.
    pub fn for_step(self, is_doubtful: bool, waited: Duration) -> Option<Duration> {
        if !is_doubtful && !self.is_overdue(waited) {
            return self.operation;
        }
        let short = (self.reserve() / 5).clamp(Duration::from_secs(1), Duration::from_secs(3));
        Some(self.operation.map_or(short, |operation| operation.min(short)))
    }
}
