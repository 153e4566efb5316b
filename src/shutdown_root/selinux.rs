//! Labels a tree as if it were `/`, so that the policy lets PID 1 run what is in it.

use super::stage_file;
use crate::fs::sysfs::names_in;
use crate::fs::{Tree, selinux};
use crate::programs::{LIBRARY_LINK, PRIVATE};
use crate::text::{escape, show};
use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

const SETFILES: [&str; 3] = ["/usr/sbin/setfiles", "/sbin/setfiles", "/usr/bin/setfiles"];

/// Labels `root`, and the stage that waits in the scratch directory `held_back`.
///
/// A failure only warns. Most are about one odd file, and if the policy does refuse the stage,
/// the init goes on as it would have with no pivot.
pub fn label(root: &Path, held_back: &Path) {
    if !selinux::is_enabled() {
        return;
    }
    let configuration = fs::read_to_string("/etc/selinux/config").unwrap_or_default();
    let Some(policy) = policy_name(&configuration) else { return };
    if let Err(error) = run_setfiles(root, policy).and(label_own_programs(root, held_back, policy))
    {
        log::warn!("not all of {} has its SELinux label: {error:#}", show(root));
    }
}

/// No policy knows our paths. So the stage gets the label of systemd-shutdown, and its second copy
/// and the modules that of any program in /usr/bin.
fn label_own_programs(root: &Path, held_back: &Path, policy: &str) -> Result<()> {
    let stage = held_back.join(stage_file::NAME);
    let samples = Tree::at(held_back);
    let [like_init, like_program] = ["/usr/lib/systemd/systemd-shutdown", "/usr/bin/pivotdown"];
    for sample in [like_init, like_program] {
        samples.write(Path::new(sample), b"", 0o755)?;
    }
    run_setfiles(held_back, policy)?;
    selinux::copy_label(&samples.join(like_init), &stage)?;

    let root = Tree::at(root);
    let mut paths = Vec::from([PRIVATE, LIBRARY_LINK].map(|path| root.join(path)));
    while let Some(path) = paths.pop() {
        let Ok(metadata) = path.symlink_metadata() else { continue };
        selinux::copy_label(&samples.join(like_program), &path)?;
        if metadata.is_dir() {
            paths.extend(names_in(&path).map(|name| path.join(name)));
        }
    }
    Ok(())
}

fn policy_name(configuration: &str) -> Option<&str> {
    let values = configuration.lines().filter_map(|line| line.trim().strip_prefix("SELINUXTYPE="));
    values.map(|value| value.trim().trim_matches(['"', '\''])).next_back()
}

fn run_setfiles(tree: &Path, policy: &str) -> Result<()> {
    let program = SETFILES.into_iter().find(|program| Path::new(program).exists());
    let output = Command::new(program.context("setfiles is not installed")?)
        .arg("-r")
        .arg(tree)
        .arg(Path::new("/etc/selinux").join(policy).join("contexts/files/file_contexts"))
        .arg(tree)
        .stdout(Stdio::null())
        .output()
        .context("cannot run setfiles")?;
    let first_line = output.stderr.split(|&byte| byte == b'\n').next().unwrap_or_default();
    ensure!(output.status.success(), "setfiles: {}: {}", output.status, escape(first_line));
    Ok(())
}
