//! `install` and `uninstall` on a running systemd: each is active for the very next shutdown.

use crate::harness::{Action, Ending, Guest, Root, System, in_chroot};

const RELEASED: &str = "pivotdown: released everything";
const BY_SYSTEMD: &str = "systemd-shutdown[1]: ";
const BY_DRACUT: &str = "dracut: Disassembling device-mapper devices";

/// Units that act when those of finalrd and mkinitcpio do, and one that is ordered as plymouth's is.
const NEIGHBOURS: &str = r#"
    unit() { name=$1; shift; printf '%s\n' '[Unit]' DefaultDependencies=no "$@" >/usr/lib/systemd/system/$name.service; }
    say() { echo "/bin/sh -c 'echo \"<5>guest: $1\" >/dev/kmsg'"; }
    unit finalrd Conflicts=shutdown.target Before=shutdown.target \
        '[Service]' Type=oneshot RemainAfterExit=yes ExecStart=/bin/true "ExecStop=$(say 'finalrd ran')"
    unit mkinitcpio-generate-shutdown-ramfs Before=shutdown.target \
        '[Service]' Type=oneshot "ExecStart=$(say 'mkinitcpio ran')"
    unit splash 'After=dracut-shutdown.service dracut-shutdown-onfailure.service' Before=shutdown.target \
        ConditionPathExists=/run/initramfs/lib/dracut-lib.sh ConditionPathExists=/run/initramfs/shutdown \
        '[Service]' Type=oneshot "ExecStart=$(say 'splash found the image')"
    systemctl add-wants shutdown.target mkinitcpio-generate-shutdown-ramfs.service splash.service
    systemctl start finalrd
"#;
const RIVALS: [&str; 2] = ["guest: finalrd ran", "guest: mkinitcpio ran"];
const SPLASH: &str = "guest: splash found the image";

/// The installed systemd as a package of a later version, whose systemd-shutdown differs.
const REPACK: &str = r#"
    mkdir -p /tmp/new/DEBIAN; cd /tmp/new
    dpkg -L systemd | sed -n 's|^/||p' | tar -C / -c --no-recursion --ignore-failed-read -T - 2>/dev/null | tar -x
    echo upgraded >>usr/lib/systemd/systemd-shutdown
    for part in preinst postinst prerm postrm conffiles triggers; do
        cp /var/lib/dpkg/info/systemd.$part DEBIAN/$part || :
    done
    dpkg-query -W -f 'Package: systemd\nVersion: ${Version}+1\nArchitecture: ${Architecture}\n' systemd >DEBIAN/control
    dpkg-query -W -f 'Provides: ${Provides}\nMulti-Arch: foreign\nMaintainer: none\nDescription: an upgrade\n' systemd >>DEBIAN/control
    dpkg-deb -Znone --build . /host/systemd.deb
"#;

const STATE: &str = "find /etc/systemd /run/systemd/system /usr/lib/pivotdown /usr/local /usr/sbin/shutdown* \
    -printf '%p %l\\n' 2>/dev/null | sort; cksum /usr/lib/systemd/systemd-shutdown";

fn with_neighbours(system: System) -> Guest {
    Guest::full(system, Root::Stack).prepare(NEIGHBOURS).start()
}

fn upgrade_systemd(guest: &mut Guest) {
    let directory = tempfile::tempdir().unwrap();
    in_chroot(System::Debian13, directory.path(), REPACK);
    guest.put("/tmp/systemd.deb", std::fs::read(directory.path().join("systemd.deb")).unwrap());
    guest.run("dpkg --no-triggers --install /tmp/systemd.deb");
    assert_eq!(guest.run("tail -c 9 /usr/lib/systemd/systemd-shutdown"), "upgraded");
    assert_eq!(guest.run("dpkg --verify systemd"), "");
}

#[track_caller]
fn assert_only_ours_ran(ending: &Ending) {
    ending
        .assert_action(Action::PowerOff)
        .assert_order(&[SPLASH, RELEASED])
        .assert_stack_released();
    ending.assert_lacks(RIVALS[0]).assert_lacks(RIVALS[1]).assert_lacks(BY_DRACUT);
}

#[track_caller]
fn assert_only_theirs_ran(ending: &Ending) {
    ending.assert_action(Action::PowerOff).assert_order(&[SPLASH, BY_SYSTEMD, BY_DRACUT]);
    ending.assert_shows(RIVALS[0]).assert_shows(RIVALS[1]).assert_lacks("pivotdown: ");
    ending.assert_stack_released();
}

/// Waits until dracut's unit has its command, or has none.
pub fn await_dracut(guest: &mut Guest, is_enabled: bool) {
    let not = if is_enabled { "" } else { "!" };
    let has_command =
        "systemctl show -p ExecStop dracut-shutdown | grep -q dracut-initramfs-restore";
    guest.run(&format!("is_so() {{ {not} {has_command}; }}; await is_so"));
}

/// Runs the remedy that `check` gives for `problem`, and sees that it has worked.
fn paste_remedy(guest: &mut Guest, problem: &str) {
    let check = guest.try_run("pivotdown check").text;
    let line = check.lines().find(|line| line.contains(problem));
    guest.run(line.and_then(|line| line.split_once(" -> ")).expect(&check).1);
    assert!(guest.run("pivotdown check").contains("active under systemd"));
}

#[test]
fn the_engine_is_active_at_once_and_conflicting_units_are_disabled() {
    let mut guest = with_neighbours(System::Debian13);
    let said = guest.run("pivotdown install --engine");
    assert!(said.contains("started pivotdown.service, pivotdown-engine.service"), "{said}");
    assert_eq!(guest.run("pivotdown install"), "installed already: nothing changed");
    let ending = guest.shut_down("systemctl poweroff");
    assert_only_ours_ran(ending.assert_lacks(BY_SYSTEMD));
}

#[test]
fn uninstall_gives_the_others_their_job_back_at_once() {
    let mut guest = with_neighbours(System::Debian13);
    let before = guest.run(STATE);
    guest.run("pivotdown install --engine --shutdown-command; pivotdown uninstall");
    assert_eq!(guest.run("pivotdown uninstall"), "not installed: nothing changed");
    assert_eq!(guest.run(STATE), before);
    assert_only_theirs_ran(guest.shut_down("systemctl poweroff").assert_lacks("pivotdown"));
}

#[test]
fn the_engine_survives_an_upgrade_of_systemd() {
    let mut guest = with_neighbours(System::Debian13);
    guest.run("pivotdown install --engine");
    upgrade_systemd(&mut guest);
    let ending = guest.shut_down("systemctl poweroff");
    assert_only_ours_ran(ending.assert_lacks(BY_SYSTEMD));
}

#[test]
fn uninstall_after_a_boot_and_an_upgrade_leaves_systemd_as_packaged() {
    let mut guest = with_neighbours(System::Debian13);
    guest.run(
        "pivotdown install --engine --shutdown-command; systemctl add-wants sysinit.target finalrd",
    );
    let mut guest = guest.shut_down("systemctl reboot").boot_again();
    assert_eq!(guest.run("systemctl is-active pivotdown pivotdown-engine"), "active\nactive");
    upgrade_systemd(&mut guest);
    guest.run("pivotdown uninstall");
    // The guest is built without manuals, which dpkg would report.
    assert_eq!(guest.run("dpkg --verify systemd systemd-sysv | grep -v ' /usr/share/' || :"), "");
    assert_only_theirs_ran(&guest.shut_down("systemctl poweroff"));
}

#[test]
fn on_debian_12_mdadm_stands_down_and_the_engine_can_be_taken_away_alone() {
    let mut guest = with_neighbours(System::Debian12);
    guest.run("systemctl start mdadm-shutdown; mv /usr/bin/dracut /usr/bin/dracut.real");
    guest.put("/usr/bin/dracut", "#!/bin/sh\necho '<5>guest: mdadm ran dracut' >/dev/kmsg\n");
    guest.run("systemctl cat mdadm-shutdown | grep '^ExecStop=.*dracut'");
    guest.run("pivotdown install --engine; pivotdown uninstall --engine");
    let ending = guest.shut_down("systemctl poweroff");
    assert_only_ours_ran(ending.assert_shows(BY_SYSTEMD).assert_lacks("mdadm ran dracut"));
}

#[test]
fn the_others_are_disabled_only_while_our_unit_is_active() {
    let mut guest = with_neighbours(System::Debian13);
    guest.run("pivotdown install");
    await_dracut(&mut guest, false);
    guest.run("systemctl stop pivotdown; test -x /run/initramfs/shutdown");
    await_dracut(&mut guest, true);
    paste_remedy(&mut guest, "pivotdown.service is not active");
    await_dracut(&mut guest, false);
    guest.run("systemctl disable --now pivotdown; await test ! -e /run/initramfs/shutdown");
    assert_only_theirs_ran(&guest.shut_down("systemctl poweroff"));
}

#[test]
fn masked_while_active_it_leaves_the_shutdown_to_the_others() {
    let mut guest = with_neighbours(System::Debian13);
    // As `systemctl mask` does where the unit is a package's.
    let mask = "ln -sf /dev/null /etc/systemd/system/pivotdown.service; systemctl daemon-reload";
    guest.run(&format!("pivotdown install; {mask}; systemctl stop pivotdown"));
    await_dracut(&mut guest, true);
    paste_remedy(&mut guest, "pivotdown.service is masked");
    await_dracut(&mut guest, false);
    guest.run(mask);
    assert_only_theirs_ran(&guest.shut_down("systemctl poweroff"));
}

#[test]
fn it_outlasts_fedora_s_presets_and_once_disabled_dracut_pivots() {
    let mut guest = Guest::full(System::Debian13, Root::Stack).start();
    // Not `preset-all`, which would disable the harness's agent.
    guest.run(
        "pivotdown install; echo 'disable *' >/usr/lib/systemd/system-preset/99-default.preset
         systemctl preset pivotdown pivotdown-collect",
    );
    let mut guest = guest.shut_down("systemctl reboot").boot_again();
    guest.run("await systemctl is-active pivotdown; systemctl is-active dracut-shutdown");
    await_dracut(&mut guest, false);
    let mut ending = guest.shut_down("systemctl disable pivotdown; systemctl reboot");
    ending.assert_shows(RELEASED).assert_lacks(BY_DRACUT).assert_stack_released();
    let ending = ending.boot_again().shut_down("systemctl poweroff");
    ending.assert_shows(BY_DRACUT).assert_lacks(RELEASED).assert_stack_released();
}

#[test]
fn with_no_record_and_a_read_only_usr_both_commands_act_at_once() {
    let mut guest = with_neighbours(System::Debian13);
    guest.run("mount --bind -o ro /usr /usr; pivotdown install --engine; rm -r /var/lib/pivotdown");
    let check = guest.run("pivotdown check");
    assert!(check.contains("active under systemd, with the engine"), "{check}");
    assert_eq!(guest.run("pivotdown uninstall >/dev/null; find /etc -name '*pivotdown*'"), "");
    assert_only_theirs_ran(&guest.shut_down("umount --lazy /usr; systemctl poweroff"));
}
