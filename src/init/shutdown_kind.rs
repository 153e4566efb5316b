//! What one can ask an init for.

use crate::action::Action;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ShutdownKind {
    Halt,
    Poweroff,
    Reboot,
    /// A reboot through the firmware, never by kexec.
    Powercycle,
}

impl ShutdownKind {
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

impl fmt::Display for ShutdownKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Powercycle { "powercycle" } else { self.action().verb() })
    }
}
