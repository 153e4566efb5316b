//! When a module applies. Nothing is started to find out.

use super::Obstacle;
use crate::fs::Tree;
use crate::text::{escape, show};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// These directories say how the machine is now, and are the same before and after the pivot.
const LIVE_DIRECTORIES: [&str; 4] = ["/dev", "/proc", "/run", "/sys"];

/// `TASK_COMM_LEN` without its NUL.
const MAX_COMM_BYTES: usize = 15;

/// Holds if one of its items does.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Exists(Vec<PathBuf>),
    Running(Vec<Vec<u8>>),
}

/// When the question is asked. What cannot be known then counts as true.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// An image is made for later boots: only the disks are known.
    Pack,
    /// The shutdown root is built, while processes still come and go.
    Build,
    /// The hook is about to run, in the shutdown root: only /dev, /proc, /run and /sys are known.
    Stage,
}

pub fn check(conditions: &[Condition], tree: &Tree, moment: Moment) -> Result<(), Obstacle> {
    let unmet = conditions.iter().find(|condition| !condition.may_hold(tree, moment));
    unmet.map_or(Ok(()), |condition| Err(Obstacle::Skipped(condition.why_unmet())))
}

impl Condition {
    fn may_hold(&self, tree: &Tree, moment: Moment) -> bool {
        match self {
            Self::Exists(patterns) => patterns.iter().any(|pattern| {
                let is_live =
                    LIVE_DIRECTORIES.iter().any(|directory| pattern.starts_with(directory));
                let unknown_at = if is_live { Moment::Pack } else { Moment::Stage };
                moment == unknown_at || !tree.glob(pattern).is_empty()
            }),
            Self::Running(names) => moment != Moment::Stage || is_running(tree, names),
        }
    }

    /// Whether it asks for a process with this `comm`.
    pub fn names_process(&self, comm: &[u8]) -> bool {
        matches!(self, Self::Running(names) if names.iter().any(|name| is_comm_of(name, comm)))
    }

    fn why_unmet(&self) -> String {
        match self {
            Self::Exists(patterns) => {
                format!(
                    "there is no {}",
                    patterns.iter().map(show).collect::<Vec<_>>().join(" or ")
                )
            }
            Self::Running(names) => {
                let names: Vec<_> = names.iter().map(|name| escape(name)).collect();
                format!("no {} is running", names.join(" or "))
            }
        }
    }
}

fn is_running(tree: &Tree, names: &[Vec<u8>]) -> bool {
    let processes = tree.names_in("/proc").into_iter();
    processes.filter(|pid| pid.as_bytes()[0].is_ascii_digit()).any(|pid| {
        let own =
            fs::read(tree.join(Path::new("/proc").join(pid).join("comm"))).unwrap_or_default();
        let own = own.strip_suffix(b"\n").unwrap_or(&own);
        names.iter().any(|name| is_comm_of(name, own))
    })
}

fn is_comm_of(name: &[u8], comm: &[u8]) -> bool {
    comm == &name[..name.len().min(MAX_COMM_BYTES)]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    #[test]
    fn each_moment_asks_what_it_can_know() {
        let root = Fixture::new();
        root.put("/etc/here", "").put("/run/here", "").put("/proc/7/comm", "a-very-long-nam\n");
        let exists = |path: &str| Condition::Exists(vec![path.into()]);
        let running = |name: &str| Condition::Running(vec![name.into()]);
        for (condition, expected) in [
            (exists("/etc/h*"), [true, true, true]),
            (exists("/etc/gone"), [false, false, true]),
            (exists("/run/here"), [true, true, true]),
            (exists("/run/gone"), [true, false, false]),
            (running("a-very-long-name"), [true, true, true]),
            (running("a-very"), [true, true, false]),
        ] {
            let moments = [Moment::Pack, Moment::Build, Moment::Stage];
            assert_eq!(moments.map(|it| condition.may_hold(&root, it)), expected, "{condition:?}");
        }
    }
}
