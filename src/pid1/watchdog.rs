//! The hardware watchdog. It is never disarmed, so it also covers a reboot(2) that hangs.
//!
//! Only one that the init asks for is fed. sbd, wdmd and Proxmox HA leave theirs running so that it
//! resets a node that is fenced, and feeding that would let the node go on writing to shared disks.

use crate::fs::sysfs::text_attribute;
use crate::sys::ioctl;
use crate::tolerate::Tolerate;
use std::env;
use std::fs::File;
use std::time::{Duration, Instant};

const FEED_INTERVAL: Duration = Duration::from_millis(400);

pub struct Watchdog {
    device: Option<File>,
    last_fed: Option<Instant>,
}

impl Watchdog {
    /// Opens the one that `WATCHDOG_USEC` asks for. If a daemon has it open, it stays the daemon's.
    pub fn open() -> Self {
        let is_ours = env::var_os("WATCHDOG_PID").is_none_or(|pid| pid == "1");
        let period = env::var("WATCHDOG_USEC").ok().and_then(|text| text.parse::<u64>().ok());
        let device = period.filter(|&period| period > 0 && is_ours).and_then(open_with_period);
        let state = || text_attribute("/sys/class/watchdog/watchdog0/state");
        if device.is_none() && state().is_some_and(|state| state == "active") {
            log::info!("watchdog0 is running and is not ours to feed; it may reset the machine");
        }
        let mut watchdog = Self { device, last_fed: None };
        watchdog.feed();
        watchdog
    }

    pub fn is_open(&self) -> bool {
        self.device.is_some()
    }

    pub fn feed(&mut self) {
        if self.last_fed.is_none_or(|last| last.elapsed() >= FEED_INTERVAL) {
            self.last_fed = Some(Instant::now());
            self.device.as_ref().map(|it| ioctl::wdioc_keepalive(it).tolerate("feed the watchdog"));
        }
    }

    /// Closes a child's copy.
    pub fn forget(&mut self) {
        self.device = None;
    }
}

fn open_with_period(microseconds: u64) -> Option<File> {
    let paths = match env::var_os("WATCHDOG_DEVICE") {
        Some(path) => vec![path],
        None => vec!["/dev/watchdog0".into(), "/dev/watchdog".into()],
    };
    let device = paths.iter().find_map(|path| File::options().write(true).open(path).ok())?;
    // systemd passes USEC_INFINITY to keep the timeout that is set. That does not fit an `int`.
    if let Ok(seconds) = microseconds.div_ceil(1_000_000).try_into() {
        ioctl::wdioc_settimeout(&device, seconds).tolerate("set the watchdog's timeout");
    }
    Some(device)
}
