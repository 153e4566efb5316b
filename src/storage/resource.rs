//! How a mount, a device or a process is named to a person, and in a report.

use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resource {
    pub kind: ResourceKind,
    pub name: String,
}

macro_rules! resource_kinds {
    ($($variant:ident = $name:literal,)*) => {
        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(from = "String", into = "String")]
        pub enum ResourceKind {
            $($variant,)*
            /// From the report of a later release.
            Unknown(String),
        }

        impl ResourceKind {
            pub fn name(&self) -> &str {
                match self {
                    $(Self::$variant => $name,)*
                    Self::Unknown(name) => name,
                }
            }
        }

        impl From<String> for ResourceKind {
            fn from(name: String) -> Self {
                match &*name {
                    $($name => Self::$variant,)*
                    _ => Self::Unknown(name),
                }
            }
        }
    };
}

resource_kinds! {
    Mount = "mount",
    Filesystem = "filesystem",
    Swap = "swap",
    Process = "process",
    SyncAll = "sync(2)",
    Disk = "disk",
    RemoteDisk = "remote-disk",
    Partition = "partition",
    Crypt = "crypt",
    Integrity = "integrity",
    Verity = "verity",
    Lvm = "lvm",
    Multipath = "multipath",
    Dm = "dm",
    Md = "md",
    Loop = "loop",
    Nbd = "nbd",
    Bcache = "bcache",
    Zram = "zram",
}

impl From<ResourceKind> for String {
    fn from(kind: ResourceKind) -> Self {
        kind.name().to_owned()
    }
}

impl fmt::Display for ResourceKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)
    }
}
