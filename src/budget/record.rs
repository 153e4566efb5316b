//! The budget of the shutdown that is under way, for the processes that take it over in turn.

use super::Budget;
use crate::fs::Lock;
use crate::fs::paths::{DEADLINE, REQUEST_LOCK};
use crate::fs::run_file::{self, RunFile};
use crate::sys::clock::{since_boot, wait_until};
use crate::tolerate::Tolerate;
use anyhow::Result;
use std::time::Duration;

const FILE: RunFile<Budget> = RunFile::new(DEADLINE, 0o644);

/// One that has run out belongs to a shutdown that was cancelled, and whose watcher was killed.
pub fn current() -> Option<Budget> {
    FILE.read().filter(|budget| !budget.left(since_boot()).is_zero())
}

/// Makes this the current one, unless that ends earlier.
pub fn write(budget: Budget) -> Result<()> {
    let _lock = lock_requests();
    FILE.write(&budget.or_earlier(current().unwrap_or(budget)))
}

/// For a shutdown that will not happen.
pub fn withdraw() {
    FILE.remove();
}

/// Keeps two requests at once from undoing each other's files. A holder that is stuck must not stop a
/// shutdown, so after a second the caller goes on without the lock.
pub fn lock_requests() -> Option<Lock> {
    let mut attempt = Ok(None);
    wait_until(Duration::from_secs(1), || {
        attempt = run_file::try_lock(REQUEST_LOCK);
        !matches!(attempt, Ok(None))
    });
    attempt.tolerate("lock the requests")?
}
