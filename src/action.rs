//! What the machine does once everything is released.

use nix::sys::reboot::RebootMode;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Halt,
    Poweroff,
    Reboot,
    Kexec,
}

impl Action {
    pub const ALL: [Action; 4] = [Self::Halt, Self::Poweroff, Self::Reboot, Self::Kexec];

    pub fn from_verb(verb: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|action| action.verb().as_bytes() == verb)
    }

    pub fn verb(self) -> &'static str {
        match self {
            Self::Halt => "halt",
            Self::Poweroff => "poweroff",
            Self::Reboot => "reboot",
            Self::Kexec => "kexec",
        }
    }

    /// The argument of reboot(2). For a kexec it is the plain reboot that follows if that fails.
    pub fn reboot_mode(self) -> RebootMode {
        match self {
            Self::Halt => RebootMode::RB_HALT_SYSTEM,
            Self::Poweroff => RebootMode::RB_POWER_OFF,
            Self::Reboot | Self::Kexec => RebootMode::RB_AUTOBOOT,
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.verb())
    }
}
