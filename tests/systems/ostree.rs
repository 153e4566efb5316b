//! An ostree deployment: /usr and /sysroot are read-only, and an update is finished during the shutdown.

use crate::common::{assert_all_was_kept, assert_plain_root_is_down, power_off};
use crate::harness::{Board, Ending, Guest, Setup, System, package, recipe};
use std::fs;

fn booting(options: &str) -> Setup {
    let images = recipe("ostree-disks");
    Guest::full_without_disks(System::Other("ostree", Board::Pc))
        .disk("vda", &images.join("boot.img"))
        .disk("vdb", &images.join("root.img"))
        .cmdline(options.trim())
        .cmdline("rd.shutdown.pivot=always")
}

/// As a boot loader would: with the options of the entry that has the highest version.
fn boot_newest(ending: &mut Ending) -> Guest {
    let options = ending.inspect().run(
        "mount /dev/vda2 /mnt; set -- /mnt/loader/entries/*.conf; shift $(($# - 1))
         sed -n 's/^options //p' $1",
    );
    ending.boot_again_as(&booting(&options))
}

#[test]
fn a_staged_update_boots_with_pivotdown_and_uninstalling_leaves_nothing() {
    let options = fs::read_to_string(recipe("ostree-disks").join("options")).unwrap();
    let mut guest = booting(&options).start();
    guest.put("/tmp/pivotdown.tar.gz", package("tar", &[]));
    guest.run(
        "test ! -w /usr; rm /usr/local/bin/pivotdown
         tar -xf /tmp/pivotdown.tar.gz -C /tmp; /tmp/pivotdown-*/usr/bin/pivotdown install",
    );
    for (has_engine, update) in [(false, "2"), (true, "1")] {
        guest.run(&format!(
            "test $(cat /usr/share/generation) != {update}
             ostree admin deploy --stage debian/{update}; test -e /run/ostree/staged-deployment"
        ));
        let mut ending = power_off(guest, has_engine);
        assert_plain_root_is_down(&mut ending);
        guest = boot_newest(&mut ending);
        assert_eq!(guest.run("cat /usr/share/generation"), update);
        assert_all_was_kept(&mut guest, has_engine);
    }
    let ours = "ostree admin config-diff | grep -c pivotdown || true";
    assert_ne!(guest.run(ours), "0");
    guest.run("pivotdown uninstall; test ! -e /run/initramfs/shutdown");
    assert_eq!(guest.run(ours), "0");
    guest.shut_down("systemctl poweroff").assert_lacks("pivotdown: ");
}
