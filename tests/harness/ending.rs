//! A guest that has gone down, judged from outside: by its kernel's lines, its RAM and its disks.

use super::machine::{DISKS, disks_in};
use super::{Guest, Setup};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    PowerOff,
    Reboot,
    Halt,
    /// The new kernel has printed its first line.
    Kexec,
    Panic,
    /// The hardware watchdog fired.
    Watchdog,
    Hung,
}

pub struct Ending {
    pub action: Action,
    /// What the console showed from the request on.
    pub console: String,
    pub(super) guest: Guest,
}

impl Ending {
    pub fn shows(&self, text: &str) -> bool {
        self.console.contains(text)
    }

    #[track_caller]
    pub fn assert_action(&self, action: Action) -> &Self {
        assert_eq!(self.action, action);
        self
    }

    #[track_caller]
    pub fn assert_shows(&self, text: &str) -> &Self {
        self.assert_order(&[text])
    }

    #[track_caller]
    pub fn assert_lacks(&self, text: &str) -> &Self {
        assert!(!self.shows(text), "the console shows {text:?}");
        self
    }

    #[track_caller]
    pub fn assert_order(&self, texts: &[&str]) -> &Self {
        let mut rest = self.console.as_str();
        for (index, text) in texts.iter().enumerate() {
            let Some((_, after)) = rest.split_once(text) else {
                panic!("the console lacks {text:?} after {:?}", &texts[..index]);
            };
            rest = after;
        }
        self
    }

    /// Whether the kernel reported the ext4 file system on a device, such as `dm-1`, unmounted.
    pub fn unmounted(&self, device: &str) -> bool {
        self.shows(&format!("EXT4-fs ({device}): unmounting filesystem"))
    }

    pub fn stopped(&self, array: &str) -> bool {
        self.shows(&format!("md: {array} stopped."))
    }

    /// Whether RAM holds either half of the volume key of library.sh's `luks DEVICE NAME NUMBER`.
    /// The stack's is number 1. Ask before looking at the disks.
    pub fn key_in_ram(&self, number: u8) -> bool {
        let halves =
            ["FIRSTHALF", "OTHERHALF"].map(|half| format!("PIVOTDOWN-VOLUME-KEY-{number}-{half}"));
        !self.guest.machine.find_in_ram(&[&halves[0], &halves[1]]).is_empty()
    }

    /// [`Self::key_in_ram`] for all four keys, in one search.
    pub fn any_key_in_ram(&self) -> bool {
        self.in_ram("PIVOTDOWN-VOLUME-KEY-")
    }

    pub fn in_ram(&self, text: &str) -> bool {
        self.guest.in_ram(text)
    }

    /// How often each of `texts` occurs.
    pub fn count_in_ram(&self, texts: &[&str]) -> Vec<usize> {
        let found = self.guest.machine.find_in_ram(texts);
        texts
            .iter()
            .map(|text| found.iter().filter(|it| text.lines().any(|line| line == *it)).count())
            .collect()
    }

    /// A command for QEMU's monitor, as [`Guest::monitor`].
    pub fn monitor(&self, line: &str) -> String {
        self.guest.monitor(line)
    }

    pub fn watchdog_is_armed(&self) -> bool {
        self.guest.watchdog_is_armed()
    }

    /// The stack's root is unmounted, its array stopped and its key gone.
    #[track_caller]
    pub fn assert_stack_released(&self) -> &Self {
        assert!(self.unmounted("dm-1"), "the root is still mounted");
        assert!(self.stopped("md0"), "the array is still running");
        assert!(!self.key_in_ram(1), "the volume key is still in RAM");
        self
    }

    /// The kernel's clock at the first of its lines that holds `text`.
    #[track_caller]
    pub fn time_of(&self, text: &str) -> f64 {
        let mut before = self.console.lines().filter_map(|line| Some(line.split_once(text)?.0));
        let time = before
            .find_map(|start| start.rsplit_once('[')?.1.split_once(']')?.0.trim().parse().ok());
        let Some(time) = time else { panic!("no line of the kernel's holds {text:?}") };
        time
    }

    /// Seconds from the request or the hand-over to the kernel's last line, by the guest's clock.
    #[track_caller]
    pub fn seconds(&self) -> f64 {
        self.time_of("reboot: ") - self.time_of("guest: shutdown requested")
    }

    /// A fresh small guest on copies of these disks, with nothing assembled or mounted.
    pub fn inspect(&mut self) -> Guest {
        self.inspect_with(&Guest::small())
    }

    /// The same with a small guest that is prepared in a way that has not touched its disks.
    pub fn inspect_with(&mut self, setup: &Setup) -> Guest {
        self.guest.machine.quit();
        let mut disks = disks_in(&self.guest.machine.directory);
        for (disk, name) in disks.iter_mut().zip(DISKS) {
            if let Some(served) = self.guest.served.get(name) {
                *disk = Some(served.image.clone());
            }
        }
        self.keep_disks_for(setup.start_on(disks))
    }

    /// Boots a full guest again, on copies of these disks.
    pub fn boot_again(&mut self) -> Guest {
        self.boot_again_as(&self.guest.setup.clone())
    }

    pub fn boot_again_as(&mut self, setup: &Setup) -> Guest {
        self.guest.machine.quit();
        self.keep_disks_for(setup.boot_on(disks_in(&self.guest.machine.directory), None))
    }

    fn keep_disks_for(&self, mut next: Guest) -> Guest {
        next.machine.scratch.extend(self.guest.machine.scratch.iter().cloned());
        next
    }
}
