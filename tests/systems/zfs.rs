//! A root on OpenZFS, plain and on LUKS, with a dataset that has a native key.

use crate::common::{RELEASED, shut_down_both_ways, with_package};
use crate::harness::{Action, Board, Ending, Guest, Setup, System, recipe};

const FUNCTIONS: &str = include_str!("zfs.sh");
/// What zfs.sh's `native_key` prints.
const NATIVE_KEY: &str = "PIVOTDOWN-NATIVE-ZFS-KEY-0123456";

/// Another machine: it has another host id, so it imports only a pool that was exported.
fn other_host() -> Setup {
    Guest::small().files_of("zfs").prepare(&call("load_zfs"))
}

fn call(command: &str) -> String {
    format!("{FUNCTIONS}{command}")
}

fn setup(is_on_luks: bool) -> Setup {
    let images = recipe("disks@zfs");
    let build = if is_on_luks { "pool_on_luks" } else { "pool_on_partition" };
    let pool = other_host().fill_disks(&images.join("root.img"), &call(build));
    let setup = Guest::full_without_disks(System::Other("zfs", Board::Pc))
        .disk("vda", &images.join("boot.img"))
        .disk("vdb", &pool.join("vdb.qcow2"))
        .cmdline("root=zfs:rpool/root");
    match is_on_luks {
        true => setup.unlocking().cmdline("rd.luks.uuid=aaaaaaaa-0000-4000-8000-000000000001"),
        false => setup,
    }
}

/// Imports the pool without force, runs `script`, and returns what that printed.
fn on_other_host(ending: &mut Ending, script: &str) -> String {
    ending.inspect_with(&other_host()).run(&call(&format!("import_pool; {script}")))
}

fn is_exported_both_ways(is_on_luks: bool) {
    shut_down_both_ways(with_package(&setup(is_on_luks)), |ending| {
        assert!(!(is_on_luks && ending.key_in_ram(1)));
        on_other_host(ending, "test -s /mnt/var/precious");
    });
}

#[test]
fn a_plain_pool_is_exported() {
    is_exported_both_ways(false);
}

#[test]
fn a_pool_on_luks_is_exported() {
    is_exported_both_ways(true);
}

#[test]
fn slow_writes_are_waited_for_and_the_native_key_is_unloaded() {
    // Forced, so that it is not systemd's unmounts that wait for the disk. No unit then mounts the engine.
    for hand_over in ["", "pivotdown install --engine; pivotdown handover;"] {
        let mut guest = with_package(&setup(false));
        guest.run(&call("encrypted_dataset"));
        guest.put("/etc/pivotdown.conf", "rd.shutdown.timeout.umount=3\nrd.shutdown.timeout=8\n");
        guest.run(&format!("{hand_over} pivotdown arm; zpool sync"));
        guest.throttle("vdb", 1 << 20);
        let sum = guest.run(&call("leave_unwritten 24"));
        let mut ending = guest.shut_down("systemctl poweroff --force");
        ending.assert_action(Action::PowerOff).assert_shows(RELEASED).assert_lacks("no answer");
        assert_eq!(ending.shows("systemd-shutdown[1]: "), hand_over.is_empty());
        assert!(ending.seconds() > 16.0, "the disk was not slow");
        assert!(!ending.in_ram(NATIVE_KEY));
        assert_eq!(on_other_host(&mut ending, "cksum </mnt/unwritten"), sum);
    }
}

#[test]
fn control_with_systemd_alone_the_key_stays_and_the_import_needs_force() {
    let mut guest = setup(false).start();
    guest.run(&call("encrypted_dataset"));
    let mut ending = guest.shut_down("rm -f /run/initramfs/.need_shutdown; systemctl poweroff");
    assert!(ending.in_ram(NATIVE_KEY));
    let import = ending.inspect_with(&other_host()).try_run(&call("import_pool"));
    assert!(import.text.contains("previously in use from another system"), "{import:?}");
}
