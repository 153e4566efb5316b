//! Labels a tree as if it were `/`, so that the policy lets PID 1 run what is in it.

use crate::text::{escape, show};
use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

const SETFILES: [&str; 3] = ["/usr/sbin/setfiles", "/sbin/setfiles", "/usr/bin/setfiles"];

/// A failure only warns. Most are about one odd file, and if the policy does refuse the stage,
/// the init goes on as it would have with no pivot.
pub fn label(tree: &Path) {
    if !Path::new("/sys/fs/selinux/enforce").exists() {
        return;
    }
    let configuration = fs::read_to_string("/etc/selinux/config").unwrap_or_default();
    if let Some(Err(error)) = policy_name(&configuration).map(|it| run_setfiles(tree, it)) {
        log::warn!("not all of {} has its SELinux label: {error:#}", show(tree));
    }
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
