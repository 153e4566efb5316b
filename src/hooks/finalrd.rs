//! finalrd's hooks: programs that are called with `setup` on the host, and with the verb in the stage.

use super::import::Importer;
use super::runner::{self, Job};
use super::tree::Tree;
use super::{Obstacle, PATH, admit, catalog};
use crate::options::Options;
use crate::report::HookResult;
use crate::text::show;
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

/// All are set up, in this order. Of two with one name, the later runs in the stage.
const FOLDERS: [&str; 3] = ["/usr/share/finalrd", "/etc/finalrd", "/run/finalrd"];

/// Where they are in the shutdown root.
pub const CARRIED: &str = "/pivotdown/finalrd";

/// The init gives the whole restore 90 s, and one that it kills means no pivot.
const ONE_SETUP: Duration = Duration::from_secs(20);
const ALL_SETUPS: Duration = Duration::from_secs(60);

pub fn hook_name(path: &Path) -> String {
    format!("50-{}", show(path.file_name().unwrap_or_default()))
}

/// Every hook of `host`, and whether it is set up.
pub fn all(host: &Tree) -> Vec<(PathBuf, Result<(), Obstacle>)> {
    let paths = FOLDERS.iter().flat_map(|it| host.matching(&Path::new(it).join("*.finalrd")));
    paths.map(|path| (path.clone(), check(host, &path))).collect()
}

fn check(host: &Tree, path: &Path) -> Result<(), Obstacle> {
    // Packages bring these whether or not finalrd is installed.
    let packaged = path.strip_prefix(FOLDERS[0]).ok().and_then(Path::to_str);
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

/// Has each hook fill the importer's root, and copies it there.
pub fn set_up(host: &Tree, importer: &mut Importer, options: &Options) {
    let hooks = all(host).into_iter();
    let hooks: Vec<_> =
        hooks.filter_map(|(path, it)| admit(&show(&path), it).map(|()| path)).collect();
    let started = Instant::now();
    for path in &hooks {
        let limit = options.hook_timeout.unwrap_or(ONE_SETUP).min(ONE_SETUP);
        let limit = limit.min(ALL_SETUPS.saturating_sub(started.elapsed()));
        let target = Path::new(CARRIED).join(path.file_name().unwrap_or(OsStr::new("")));
        // As under finalrd, a hook whose setup failed still gets its turn in the stage.
        let copied = match call_setup(host, path, importer.root(), limit, options) {
            HookResult::TimedOut => {
                let _ = fs::remove_file(importer.root().join(&target));
                Err(Obstacle::Refused("its setup did not end".into()))
            }
            _ => importer.add_from(host, path, &target).map_err(Obstacle::from),
        };
        admit(&show(path), copied);
    }
    if !hooks.is_empty()
        && let Err(error) = importer.add_shell()
    {
        log::warn!("finalrd's hooks have no shell: {error:#}");
    }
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
    let run = runner::run_one(job, options, &|| ());
    runner::log_failure(&run);
    run.result
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hooks::fixture::Fixture;
    use crate::hooks::{Phase, find};

    #[test]
    fn all_are_set_up_and_the_last_of_a_name_is_carried() {
        let (host, root) = (Fixture::new(), Fixture::new());
        for folder in FOLDERS {
            let script = format!("#!/bin/sh\necho {folder} \"$@\" >>\"$DESTDIR/calls\"\n");
            host.put(&format!("{folder}/a.finalrd"), &script);
        }
        host.put("/etc/finalrd/hangs.finalrd", "#!/bin/sh\nexec sleep 600\n");
        host.put("/etc/finalrd/loose.finalrd", "#!/bin/sh\necho loose >>\"$DESTDIR/calls\"\n");
        host.chmod("/etc/finalrd/loose.finalrd", 0o777);
        let options = Options { hook_timeout: Some(Duration::from_secs(2)), ..Options::default() };
        set_up(&host, &mut Importer::new(Tree::host(), root.clone()), &options);

        let calls = FOLDERS.map(|folder| format!("{folder} setup\n")).concat();
        assert_eq!(fs::read_to_string(root.join("calls")).unwrap(), calls);
        let found: Vec<_> = find(root.root(), Phase::Last).into_iter().map(|it| it.name).collect();
        assert_eq!(found, ["50-a.finalrd"]);
        let carried = fs::read_to_string(root.join(CARRIED).join("a.finalrd")).unwrap();
        assert!(carried.contains("echo /run/finalrd"), "{carried}");
    }
}
