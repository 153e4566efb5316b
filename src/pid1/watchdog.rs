//! The hardware watchdog. It is never disarmed, so it also covers a reboot(2) that hangs.

use crate::storage::probe::attribute;
use crate::sys::control::{feed_watchdog, set_watchdog_timeout};
use std::env;
use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, Instant};

pub struct Watchdog {
    /// Empty for one that is off: opening it would start it.
    paths: Vec<PathBuf>,
    seconds: Option<i32>,
    device: Option<File>,
    last_fed: Option<Instant>,
}

impl Watchdog {
    /// Takes on the one that systemd asks for, or one that runs already.
    pub fn adopt() -> Self {
        let is_ours = env::var_os("WATCHDOG_PID").is_none_or(|pid| pid == "1");
        let period = env::var("WATCHDOG_USEC").ok().and_then(|text| text.parse::<u64>().ok());
        let period = period.filter(|&period| period > 0 && is_ours);
        let is_running =
            || attribute("/sys/class/watchdog/watchdog0/state").is_some_and(|it| it == b"active");
        let paths = match env::var_os("WATCHDOG_DEVICE") {
            Some(path) if period.is_some() => vec![path.into()],
            _ if period.is_some() || is_running() => {
                vec!["/dev/watchdog0".into(), "/dev/watchdog".into()]
            }
            _ => Vec::new(),
        };
        // The largest period means: keep the one that is set.
        let seconds = period.and_then(|period| period.div_ceil(1_000_000).try_into().ok());
        let mut watchdog = Self { paths, seconds, device: None, last_fed: None };
        watchdog.feed();
        watchdog
    }

    pub fn feed(&mut self) {
        if self.last_fed.is_some_and(|last| last.elapsed() < Duration::from_millis(400)) {
            return;
        }
        self.last_fed = Some(Instant::now());
        // A daemon may have it until that is ended.
        if self.device.is_none() {
            self.device =
                self.paths.iter().find_map(|it| File::options().write(true).open(it).ok());
            if let (Some(device), Some(seconds)) = (&self.device, self.seconds) {
                let _ = set_watchdog_timeout(device, seconds);
            }
        }
        let _ = self.device.as_ref().map(feed_watchdog);
    }

    /// Closes a child's copy.
    pub fn forget(&mut self) {
        self.device = None;
    }
}
