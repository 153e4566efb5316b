//! What `scripts/demo` runs: one guest shut down twice, by systemd alone and through pivotdown.

#[path = "../tests/harness/mod.rs"]
mod harness;

use harness::{Action, Ending, Guest, Root, System};
use std::process::ExitCode;

const CHECKS: [&str; 5] =
    ["powered off", "root unmounted", "array stopped", "key gone from RAM", "superblocks clean"];

fn main() -> ExitCode {
    let accelerator = harness::accelerator();
    println!("A Debian 13 guest ({accelerator}) with its root on ext4 on LVM on LUKS2 on RAID1.");
    println!("The first run builds and boots it, which takes some minutes.");
    let setup = Guest::full(System::Debian13, Root::Stack);

    let guest = setup.start();
    println!("\nWith systemd alone:\n# systemctl poweroff");
    let alone = judge(guest.shut_down("rm -f /run/initramfs/.need_shutdown; systemctl poweroff"));

    let mut guest = setup.start();
    println!("\nWith pivotdown:\n# pivotdown install");
    println!("{}\n# systemctl poweroff", guest.run("pivotdown install"));
    let ours = judge(guest.shut_down("systemctl poweroff"));

    println!("\n{:20}{:16}pivotdown", "", "systemd alone");
    let word = |holds| if holds { "yes" } else { "NO" };
    for (index, check) in CHECKS.iter().enumerate() {
        println!("{check:20}{:16}{}", word(alone[index]), word(ours[index]));
    }
    if ours.contains(&false) { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// Prints the teardown, and answers each of [`CHECKS`].
fn judge(mut ending: Ending) -> [bool; CHECKS.len()] {
    let topics = ["pivotdown: ", "EXT4-fs (dm-", "md: ", "root pivot", "finalize", "reboot: "];
    for line in ending.console.lines() {
        if topics.iter().any(|topic| line.contains(topic)) {
            println!("{line}");
        }
    }
    [
        ending.action == Action::PowerOff,
        ending.unmounted("dm-1"),
        ending.stopped("md0"),
        !ending.key_in_ram(1),
        ending.inspect().try_run("stack_is_clean").status == 0,
    ]
}
