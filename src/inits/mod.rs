//! The init that runs as PID 1: which it is, how to ask it for a shutdown, and how to succeed it.

mod ask;
mod change;
mod control;
pub mod handover;
mod identify;

pub use ask::Line;
pub use change::Change;
pub use identify::running;

use serde::{Deserialize, Serialize};
use std::fmt;

/// Where root keeps what matters only until the machine is down.
pub const STATE: &str = "/run/pivotdown";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Init {
    Systemd,
    Busybox,
    Sysvinit,
    /// `openrc-init`. OpenRC's services under another PID 1 count as that init.
    Openrc,
    Runit,
    Dinit,
    S6,
    Nosh,
}

impl Init {
    pub fn name(self) -> &'static str {
        match self {
            Self::Systemd => "systemd",
            Self::Busybox => "busybox",
            Self::Sysvinit => "sysvinit",
            Self::Openrc => "openrc",
            Self::Runit => "runit",
            Self::Dinit => "dinit",
            Self::S6 => "s6",
            Self::Nosh => "nosh",
        }
    }

    /// The init whose executable has this file name. sysvinit's, `init`, tells nothing.
    pub fn of_program(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"systemd" => Self::Systemd,
            b"sysvinit" | b"init.sysvinit" => Self::Sysvinit,
            b"openrc-init" => Self::Openrc,
            b"runit" | b"runit-init" => Self::Runit,
            b"dinit" => Self::Dinit,
            b"s6-svscan" | b"s6-linux-init" => Self::S6,
            b"system-manager" => Self::Nosh,
            _ if name.starts_with(b"busybox") => Self::Busybox,
            _ => return None,
        })
    }
}

impl fmt::Display for Init {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
