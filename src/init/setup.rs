//! What `install` and an init tell each other.

use serde::{Deserialize, Serialize};

/// Added to the name of a file that one of ours replaces.
pub const BACKUP_SUFFIX: &str = ".before-pivotdown";

/// The remedy for most faults. It keeps the parts that are installed, and adds none.
pub const INSTALL: &str = "pivotdown install";

/// What was asked for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    /// Where pivotdown is in the tree.
    pub executable: String,
    pub engine: bool,
    pub shutdown_command: bool,
    /// Whether the shutdown command was installed with Linux's meanings.
    #[serde(default)]
    pub linux_dialect: bool,
}

/// Something that the tree is to hold.
pub struct Item {
    pub path: String,
    pub kind: ItemKind,
    /// For a link, its target.
    pub content: Vec<u8>,
    pub mode: u32,
    /// One of the system's packages may own this path, now or later.
    pub is_system_path: bool,
    /// A link that the init's own tools add and remove, to enable and disable a service.
    pub is_enabling: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ItemKind {
    File,
    Link,
    /// Lines of ours in a file of someone else's.
    Lines,
}

impl Item {
    pub fn file(path: impl Into<String>, content: impl Into<Vec<u8>>, mode: u32) -> Self {
        let (path, content) = (path.into(), content.into());
        Self {
            path,
            kind: ItemKind::File,
            content,
            mode,
            is_system_path: false,
            is_enabling: false,
        }
    }

    pub fn link(path: impl Into<String>, target: &str) -> Self {
        Self { kind: ItemKind::Link, ..Self::file(path, target, 0) }
    }

    /// Lines at the top of an existing file, below its `#!` line.
    pub fn lines(path: impl Into<String>, lines: &str) -> Self {
        Self { kind: ItemKind::Lines, ..Self::file(path, lines, 0) }
    }

    pub fn at_system_path(self) -> Self {
        Self { is_system_path: true, ..self }
    }

    pub fn enabling(self) -> Self {
        Self { is_enabling: true, ..self }
    }
}

/// What a run changed and what its user should know, a sentence each. Filled in even if it fails.
#[derive(Debug, Default)]
pub struct Account {
    pub changes: Vec<String>,
    pub notes: Vec<String>,
}

/// A reason why what was installed will not act at the next shutdown.
#[derive(Debug)]
pub struct Fault {
    /// "pivotdown.service is not active"
    pub problem: String,
    /// The command that fixes it; empty if none does.
    pub remedy: String,
}
