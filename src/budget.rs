//! The deadline of the shutdown that is under way, and how its time is shared out.
//!
//! It is a file in /run, so that the process that watches the services, the engine, the stage and
//! their hooks' runner all count from one request. `pid1/enforce_deadline.rs` is that process.

use crate::fs::paths::{DEADLINE, REQUEST_LOCK, RUNTIME_DIRECTORY};
use crate::fs::sysfs::boot_id;
use crate::fs::{Lock, atomic, remove_if_present, try_lock};
use crate::sys::clock::{since_boot, wait_until};
use crate::tolerate::Tolerate;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::fs;
use std::time::Duration;

/// Up to this length there is no time for services, and they are not asked to stop.
pub const MAX_EMERGENCY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deadline {
    /// By [`since_boot`].
    requested: Duration,
    pub length: Duration,
    /// The services had not all stopped in their time.
    pub has_killed_services: bool,
}

impl Deadline {
    pub fn from_now(length: Duration) -> Self {
        Self::counted_from(since_boot(), length)
    }

    pub fn counted_from(requested: Duration, length: Duration) -> Self {
        Self { requested, length, has_killed_services: false }
    }

    pub fn current() -> Option<Self> {
        let (boot, deadline): (String, Self) =
            serde_json::from_slice(&fs::read(DEADLINE).ok()?).ok()?;
        // If /run is no tmpfs, the file may be that of an earlier boot.
        (Some(boot) == boot_id()).then_some(deadline)
    }

    /// Makes this the current one, unless that ends earlier.
    pub fn record(self) -> Result<()> {
        let _lock = lock_requests();
        if Self::current().is_some_and(|current| current.end() < self.end()) {
            return Ok(());
        }
        let text = serde_json::to_vec(&(boot_id().unwrap_or_default(), self))?;
        (fs::create_dir_all(RUNTIME_DIRECTORY))
            .and_then(|()| atomic::write(DEADLINE.as_ref(), &text, 0o644))
            .with_context(|| format!("cannot write {DEADLINE}"))
    }

    /// For a request that the init has refused.
    pub fn withdraw() {
        remove_if_present(DEADLINE).tolerate("withdraw the deadline");
    }

    pub fn with_services_killed(self) -> Self {
        Self { has_killed_services: true, ..self }
    }

    pub fn is_emergency(self) -> bool {
        self.length <= MAX_EMERGENCY
    }

    pub fn elapsed(self) -> Duration {
        since_boot().saturating_sub(self.requested)
    }

    /// How much longer the services may take to stop.
    pub fn left_for_services(self) -> Duration {
        self.left_until(self.end_of_services())
    }

    /// How much longer storage may be synced and released, before what is left loses its keys.
    pub fn left_for_storage(self) -> Duration {
        self.left_until(self.end_of_storage())
    }

    /// How long it is until reboot(2) is called, whatever is unfinished.
    pub fn left(self) -> Duration {
        self.left_until(self.end_of_work())
    }

    fn left_until(self, after_request: Duration) -> Duration {
        after_request.saturating_sub(self.elapsed())
    }

    fn end(self) -> Duration {
        self.requested + self.length
    }

    fn end_of_services(self) -> Duration {
        let reserve = (self.length * 2 / 5).clamp(MAX_EMERGENCY, Duration::from_secs(120));
        self.length.saturating_sub(reserve)
    }

    fn end_of_storage(self) -> Duration {
        let for_keys = (self.length / 10).clamp(Duration::from_secs(1), Duration::from_secs(10));
        self.end_of_work().saturating_sub(for_keys.min(self.length / 3))
    }

    /// reboot(2) still has to flush the disks' caches and stop every device.
    fn end_of_work(self) -> Duration {
        let for_kernel =
            (self.length / 20).clamp(Duration::from_millis(300), Duration::from_secs(5));
        self.length - for_kernel.min(self.length / 3)
    }
}

/// Keeps two requests at once from undoing each other's files. A holder that is stuck must not stop a
/// shutdown, so after a second the caller goes on without the lock.
pub fn lock_requests() -> Option<Lock> {
    fs::create_dir_all(RUNTIME_DIRECTORY).tolerate("make our directory in /run")?;
    let mut attempt = Ok(None);
    wait_until(Duration::from_secs(1), || {
        attempt = try_lock(REQUEST_LOCK.as_ref());
        !matches!(attempt, Ok(None))
    });
    attempt.tolerate("lock the requests")?
}

/// `timeout`, or one `parts`th of the time that the deadline leaves if that is less.
pub fn limit(timeout: Duration, parts: u32) -> Duration {
    Deadline::current().map_or(timeout, |deadline| timeout.min(deadline.left() / parts))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ends(length: Duration) -> [Duration; 3] {
        let deadline = Deadline::from_now(length);
        [deadline.end_of_services(), deadline.end_of_storage(), deadline.end_of_work()]
    }

    #[test]
    fn the_manuals_table_holds() {
        for (seconds, expected) in
            [(5, [0.0, 3.7, 4.7]), (30, [18.0, 25.5, 28.5]), (600, [480.0, 585.0, 595.0])]
        {
            let ends = ends(Duration::from_secs(seconds));
            assert_eq!(ends.map(|end| end.as_millis() as f64 / 1000.0), expected);
        }
    }

    #[test]
    fn any_length_leaves_time_for_storage_keys_and_the_kernel() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let length = Duration::from_millis(1 << random.u32(..31)) * random.u32(1..10);
            let [services, storage, work] = ends(length);
            assert!(services < storage && storage < work && work < length, "{length:?}");
            assert_eq!(services.is_zero(), Deadline::from_now(length).is_emergency());
        }
    }
}
