//! Whether systemd hands descriptors over the kexec that is under way.
//!
//! From version 261, systemd-shutdown gives the stores of units with `FileDescriptorStorePreserve=yes`
//! to the kernel's Live Update Orchestrator. It does so just before reboot(2), and so only if it has
//! not pivoted (`luo_preserve_fd_stores` in shutdown.c).

use crate::fs::paths::LIVE_UPDATE_DEVICE;
use std::path::Path;
use std::process::{Command, Stdio};

const FIRST_VERSION: u32 = 261;

pub fn is_under_way() -> bool {
    let stores =
        ["show", "--property=NFileDescriptorStore,FileDescriptorStorePreserve", "*.service"];
    Path::new(LIVE_UPDATE_DEVICE).exists()
        && systemctl(&["list-jobs", "--no-legend", "kexec.target"]).contains("kexec.target")
        && can_hand_over(&systemctl(&["show", "--value", "--property=Version"]))
        && has_a_store_to_keep(&systemctl(&stores))
}

fn systemctl(arguments: &[&str]) -> String {
    let output = Command::new("systemctl").args(arguments).stdin(Stdio::null()).output();
    output.map(|it| String::from_utf8_lossy(&it.stdout).into_owned()).unwrap_or_default()
}

/// `version` is like `261.2-1.fc45`, or `v261`.
fn can_hand_over(version: &str) -> bool {
    let mut numbers = version.split(|it: char| !it.is_ascii_digit());
    numbers.find_map(|number| number.parse::<u32>().ok()) >= Some(FIRST_VERSION)
}

fn has_a_store_to_keep(units: &str) -> bool {
    units.split("\n\n").any(|unit| {
        let has = |line| unit.lines().any(|it| it == line);
        has("FileDescriptorStorePreserve=yes") && !has("NFileDescriptorStore=0")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_a_new_systemd_and_a_store_that_is_kept_and_not_empty() {
        assert_eq!(
            ["257.8-1\n", "v261", "262~rc1", ""].map(can_hand_over),
            [false, true, true, false]
        );
        let unit = |count, kept| {
            format!("NFileDescriptorStore={count}\nFileDescriptorStorePreserve={kept}\n\n")
        };
        assert!(!has_a_store_to_keep(&(unit(0, "yes") + &unit(9, "restart"))));
        assert!(has_a_store_to_keep(&(unit(0, "no") + &unit(1, "yes"))));
    }
}
