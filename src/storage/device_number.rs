//! The major and minor number of a block device or a file system.

use crate::sys::dm::Mapping;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct DeviceNumber {
    pub major: u32,
    pub minor: u32,
}

impl DeviceNumber {
    pub const fn new(major: u32, minor: u32) -> Self {
        Self { major, minor }
    }

    pub fn from_raw(raw: libc::dev_t) -> Self {
        Self::new(libc::major(raw), libc::minor(raw))
    }

    pub fn to_raw(self) -> libc::dev_t {
        libc::makedev(self.major, self.minor)
    }

    /// The kernel makes up such a number for a file system that has no one block device.
    pub fn is_anonymous(self) -> bool {
        self.major == 0
    }
}

impl From<DeviceNumber> for Mapping {
    fn from(DeviceNumber { major, minor }: DeviceNumber) -> Self {
        Self { major, minor }
    }
}

impl FromStr for DeviceNumber {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (major, minor) = text.split_once(':').ok_or(())?;
        Ok(Self::new(major.parse().map_err(drop)?, minor.parse().map_err(drop)?))
    }
}

impl fmt::Display for DeviceNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.major, self.minor)
    }
}
