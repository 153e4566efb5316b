//! What one can ask an init for, and what makes a reboot a cold one.

use crate::action::Action;
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{fmt, fs};

/// Debian's kexec-tools turn every reboot into a kexec, but for the one after this file is made.
const KEXEC_LOADER: &str = "/etc/init.d/kexec-load";
const SKIP_KEXEC_LOADER: &str = "/no-kexec-reboot";
const REBOOT_MODE: &str = "/sys/kernel/reboot/mode";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    Halt,
    Poweroff,
    Reboot,
    /// A reboot through the firmware, never by kexec.
    Powercycle,
}

impl Change {
    pub fn action(self) -> Action {
        match self {
            Self::Halt => Action::Halt,
            Self::Poweroff => Action::Poweroff,
            Self::Reboot | Self::Powercycle => Action::Reboot,
        }
    }

    /// To follow "the system will".
    pub fn as_verb(self) -> &'static str {
        match self {
            Self::Poweroff => "power off",
            Self::Powercycle => "power-cycle",
            Self::Halt | Self::Reboot => self.action().verb(),
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Powercycle { "powercycle" } else { self.action().verb() })
    }
}

/// Runs `ask` with the next reboot made cold, as far as this user may, and undoes that if it fails.
pub fn coldly(ask: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
    let mode = fs::read(REBOOT_MODE).ok().filter(|_| fs::write(REBOOT_MODE, "cold").is_ok());
    let skips_loader =
        Path::new(KEXEC_LOADER).exists() && fs::File::create_new(SKIP_KEXEC_LOADER).is_ok();
    let asked = ask();
    if asked.is_err() {
        mode.map(|mode| fs::write(REBOOT_MODE, mode));
        skips_loader.then(|| fs::remove_file(SKIP_KEXEC_LOADER));
    } else if fs::read("/sys/kernel/kexec_loaded").is_ok_and(|flag| flag.starts_with(b"1")) {
        // Only now, since it cannot be undone; the scripts that would use the image run last.
        let _ = Command::new("kexec").arg("--unload").stderr(Stdio::null()).status();
    }
    asked
}
