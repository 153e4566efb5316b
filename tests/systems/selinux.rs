//! SELinux, enforcing from the boot on, with `init_t` confined as under Fedora's policy.

use crate::common::{add_module, assert_stack_is_down, shut_down_both_ways, with_package};
use crate::harness::{Guest, Root, System};

const DENIAL: &str = "avc:  denied";
const MODULE_RAN: &str = "50-test: system_u:system_r:";

fn with_module() -> Guest {
    let setup = Guest::full(System::Selinux, Root::Stack).cmdline("security=selinux");
    // Debian's policy does not let a confined init_t set up logind's sandbox.
    let mut guest = with_package(&setup.prepare("systemctl mask --now systemd-logind"));
    assert_eq!(guest.run("getenforce"), "Enforcing");
    add_module(&mut guest, "shutdown", "cat", "cat /proc/self/attr/current");
    // Without auditd, denials go to the kernel's log, which would otherwise drop most of a burst.
    guest.run("echo kernel.printk_ratelimit=0 >/etc/sysctl.d/all.conf; sysctl -q --system");
    guest
}

/// The policy denies a confined systemd a few things of its own, so those of its programs are left out.
fn our_denials(log: &str) -> Vec<&str> {
    let names = ["pivotdown", "\"shutdown\"", "/shutdown", "scontext=system_u:system_r:initrc_t"];
    let is_ours = |line: &&str| names.iter().any(|name| line.contains(name));
    log.lines().filter(|line| line.contains(DENIAL)).filter(is_ours).collect()
}

#[test]
fn modules_run_the_report_is_kept_and_nothing_is_denied() {
    let guest = shut_down_both_ways(with_module(), |ending| {
        assert_eq!(our_denials(&ending.console), [""; 0]);
        let (_, after_the_module) =
            ending.console.split_once(MODULE_RAN).expect("the module's line");
        assert!(!after_the_module.contains(DENIAL));
        assert_stack_is_down(ending);
    });
    assert_eq!(our_denials(&guest.console()), [""; 0]);
}

#[test]
fn control_with_the_policys_own_labels_no_module_runs() {
    let mut guest = with_module();
    guest.put(
        "/run/systemd/system/pivotdown.service.d/relabel.conf",
        "[Service]\nExecStop=/bin/sh -c 'setfiles -F -r /run/initramfs \
         /etc/selinux/default/contexts/files/file_contexts /run/initramfs'\n",
    );
    guest.run("restorecon -R /run/systemd/system; systemctl daemon-reload");
    let ending = guest.shut_down("systemctl poweroff");
    assert!(!our_denials(&ending.assert_lacks(MODULE_RAN).console).is_empty());
}
