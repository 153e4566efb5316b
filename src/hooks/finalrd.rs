//! finalrd's hooks: programs that are called with `setup` on the host, and with the verb in the stage.

use super::runner::{self, Job};
use super::{Obstacle, catalog, runnable};
use crate::fs::Tree;
use crate::fs::paths::FINALRD_RUNTIME_HOOKS;
use crate::fs::remove_if_present;
use crate::options::Options;
use crate::programs::{Copier, PATH};
use crate::report::HookResult;
use crate::text::show;
use crate::tolerate::Tolerate;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

/// All are set up, in this order. Of two with one name, the later runs in the stage.
const DIRECTORIES: [&str; 3] = ["/usr/share/finalrd", "/etc/finalrd", FINALRD_RUNTIME_HOOKS];

/// Where they are in the shutdown root.
pub const COPIES: &str = "/pivotdown/finalrd";

/// The init gives the whole restore 90 s, and one that it kills means no pivot.
const SETUP_TIMEOUT: Duration = Duration::from_secs(20);
const TOTAL_SETUP_TIMEOUT: Duration = Duration::from_secs(60);

pub fn hook_name(path: &Path) -> String {
    format!("50-{}", show(path.file_name().unwrap_or_default()))
}

/// Every hook of `host`, and whether it is set up.
pub fn all(host: &Tree) -> Vec<(PathBuf, Result<(), Obstacle>)> {
    let paths = DIRECTORIES.iter().flat_map(|it| host.glob(&Path::new(it).join("*.finalrd")));
    paths.map(|path| (path.clone(), check(host, &path))).collect()
}

fn check(host: &Tree, path: &Path) -> Result<(), Obstacle> {
    // Packages bring these whether or not finalrd is installed.
    let packaged = path.strip_prefix(DIRECTORIES[0]).ok().and_then(Path::to_str);
    let reason = match packaged {
        Some("mdadm.finalrd" | "kexec-tools.finalrd") => "the stage does its work",
        Some("open-iscsi.finalrd") if !catalog::is_masked(host, "iscsi") => {
            "the iscsi module takes its place"
        }
        _ if !host.is_executable(path) => "it is not executable",
        _ => return Ok(host.trusted(path).map(drop)?),
    };
    Err(Obstacle::Skipped(reason.into()))
}

/// Runs each hook's `setup` with DESTDIR set to the shutdown root, and then copies the hook there.
pub fn set_up(host: &Tree, copier: &mut Copier, options: &Options) {
    let hooks = all(host).into_iter();
    let hooks: Vec<_> =
        hooks.filter_map(|(path, it)| runnable(&show(&path), it).map(|()| path)).collect();
    let started = Instant::now();
    for path in &hooks {
        let limit = options.hook_timeout.unwrap_or(SETUP_TIMEOUT).min(SETUP_TIMEOUT);
        let limit = limit.min(TOTAL_SETUP_TIMEOUT.saturating_sub(started.elapsed()));
        // As under finalrd, a hook whose setup failed still gets its turn in the stage.
        let copied = match call_setup(host, path, copier.root(), limit, options) {
            HookResult::TimedOut => {
                remove_if_present(copier.root().join(copy_of(path))).tolerate("remove a hook");
                Err(Obstacle::Refused("its setup did not end".into()))
            }
            _ => copy(host, path, copier),
        };
        runnable(&show(path), copied);
    }
    if let Some(Err(error)) = (!hooks.is_empty()).then(|| copier.add_shell()) {
        log::warn!("finalrd's hooks have no shell: {error:#}");
    }
}

pub fn copy(host: &Tree, path: &Path, copier: &mut Copier) -> Result<(), Obstacle> {
    Ok(copier.add_from(host, path, &copy_of(path))?)
}

fn copy_of(path: &Path) -> PathBuf {
    Path::new(COPIES).join(path.file_name().unwrap_or_default())
}

fn call_setup(
    host: &Tree,
    path: &Path,
    root: &Tree,
    limit: Duration,
    options: &Options,
) -> HookResult {
    let mut command = Command::new(host.join(path));
    command.arg("setup").current_dir("/").env("PATH", PATH);
    command.env("DESTDIR", root.root()).env("DESTROOTDIR", root.root());
    // The copy_exec of initramfs-tools, which most hooks use, fails if this is unset.
    command.env("verbose", "n");
    let job = Job { name: show(path), phase: "setup", command, limit: Some(limit) };
    let run = runner::run_one(job, options, Duration::MAX, &|| ());
    runner::log_failure(&run);
    run.result
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;
    use crate::hooks::{Phase, find};
    use std::fs;

    #[test]
    fn all_are_set_up_and_the_last_of_a_name_is_copied() {
        let (host, root) = (Fixture::new(), Fixture::new());
        for directory in DIRECTORIES {
            let script = format!("#!/bin/sh\necho {directory} \"$@\" >>\"$DESTDIR/calls\"\n");
            host.put(&format!("{directory}/a.finalrd"), &script);
        }
        host.put("/etc/finalrd/hangs.finalrd", "#!/bin/sh\nexec sleep 600\n");
        host.put("/etc/finalrd/loose.finalrd", "#!/bin/sh\necho loose >>\"$DESTDIR/calls\"\n");
        host.chmod("/etc/finalrd/loose.finalrd", 0o777);
        let options = Options { hook_timeout: Some(Duration::from_secs(2)), ..Options::default() };
        set_up(&host, &mut Copier::new(Tree::host(), root.clone()), &options);

        let calls = DIRECTORIES.map(|directory| format!("{directory} setup\n")).concat();
        assert_eq!(fs::read_to_string(root.join("calls")).unwrap(), calls);
        let found: Vec<_> = find(root.root(), Phase::Last).into_iter().map(|it| it.name).collect();
        assert_eq!(found, ["50-a.finalrd"]);
        let copy = fs::read_to_string(root.join(COPIES).join("a.finalrd")).unwrap();
        assert!(copy.contains("echo /run/finalrd"), "{copy}");
    }
}
