//! `install --engine` under the inits other than systemd, from Debian's packages.

use crate::harness::{Action, Ending, Guest, Root, System, recipe};

const RELEASED: &str = "pivotdown: released everything";

/// The small guest has mounted what it needs already, and has daemons that no test here wants.
const NO_DAEMONS: &str = "
    mount -o remount,rw /usr
    echo rd.shutdown.root=minimal >/etc/pivotdown.conf
    cd /etc/init.d
    for name in *; do
        case $name in
        rc | rcS | sendsigs | umount* | cryptdisks* | halt | reboot | README) ;;
        *) sed -i '/^### END INIT INFO/q' $name ;;
        esac
    done
    rm -f /etc/runlevels/default/* /etc/runlevels/sysinit/* /etc/rcS.d/S*cryptdisks*
";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Init {
    Busybox,
    Sysvinit,
    /// OpenRC's services under sysvinit, as Debian sets them up.
    OpenrcOnSysvinit,
    Openrc,
    Runit,
    /// It has no engine.
    Finit,
}

impl Init {
    /// A guest on the stack whose PID 1 is this init, once it has booted.
    pub fn start(self) -> Guest {
        let (packages, script, program) = match self {
            Self::Busybox => (
                None,
                "for name in init halt poweroff reboot; do ln -sf /bin/busybox /sbin/$name; done
                 printf '%s\\n' '::once:touch /run/booted' '::shutdown:/bin/echo services stopped' \
                     '::shutdown:/bin/umount -a -r' '::restart:/sbin/init' >/etc/inittab",
                "/sbin/init",
            ),
            Self::Sysvinit => (Some("sysvinit-core,initscripts"), SYSVINIT, "/sbin/init"),
            Self::OpenrcOnSysvinit => {
                (Some("sysvinit-core,initscripts,openrc"), SYSVINIT, "/sbin/init")
            }
            Self::Openrc => (
                Some("openrc"),
                "rm -f /sbin/halt /sbin/poweroff /sbin/reboot /sbin/shutdown
                 printf '%s\\n' '#!/sbin/openrc-run' 'start() { touch /run/booted; }' \
                     'stop() { echo services stopped >/dev/console; }' >/etc/init.d/last
                 printf '%s\\n' '#!/sbin/openrc-run' 'start() { kill_all 15; kill_all 9; echo all killed; }' \
                     >/etc/init.d/killprocs
                 chmod +x /etc/init.d/last /etc/init.d/killprocs
                 rc-update add last default; rc-update add killprocs shutdown",
                "/sbin/openrc-init",
            ),
            Self::Runit => (
                Some("runit-init"),
                "rm /etc/runit/runsvdir/default/*; sed -i '/^exec env/i touch /run/booted' /etc/runit/2",
                "/sbin/init",
            ),
            Self::Finit => (
                Some("finit-sysv"),
                "rm -rf /etc/finit.d/*; echo 'task [2] /usr/bin/touch /run/booted' >/etc/finit.conf",
                "/sbin/init",
            ),
        };
        let setup = match packages {
            Some(names) => Guest::small().packages(&format!("{names},systemd-sysv-")),
            None => Guest::small(),
        };
        let mut guest = setup.on_stack().prepare(&format!("({NO_DAEMONS}); {script}")).start();
        guest.start_init(program);
        guest.run("await test -e /run/booted");
        guest
    }

    pub fn start_with_engine(self) -> Guest {
        let mut guest = self.start();
        let said = guest.run("pivotdown install --engine");
        assert!(!said.contains("next boot"), "{said}");
        guest
    }
}

const SYSVINIT: &str =
    "sed -i /getty/d /etc/inittab; echo 'up:2:once:touch /run/booted' >>/etc/inittab";

fn goes_down(init: Init, command: &str, action: Action) -> Ending {
    let guest = init.start_with_engine();
    let mut ending = guest.shut_down(&format!("echo precious >/file; {command}"));
    ending.assert_action(action);
    assert_engine_ran(init, &ending);
    let script = "stack_is_clean; mount /dev/mapper/vg-root /mnt; cat /mnt/file";
    assert_eq!(ending.inspect().run(script), "precious");
    ending
}

#[track_caller]
pub fn assert_engine_ran(init: Init, ending: &Ending) {
    ending.assert_lacks("pivotdown: killed process").assert_lacks("pivotdown: left");
    if init == Init::Runit {
        assert!(!ending.key_in_ram(1), "the volume key is still in RAM");
    } else {
        ending.assert_shows(RELEASED).assert_stack_released();
    }
}

#[test]
fn busybox_releases_the_stack() {
    goes_down(Init::Busybox, "poweroff", Action::PowerOff)
        .assert_order(&["services stopped", RELEASED]);
}

#[test]
fn sysvinit_releases_the_stack() {
    goes_down(Init::Sysvinit, "reboot", Action::Reboot)
        .assert_order(&["remaining processes", RELEASED]);
}

#[test]
fn openrc_releases_the_stack() {
    goes_down(Init::Openrc, "openrc-shutdown -p now", Action::PowerOff).assert_order(&[
        "services stopped",
        "all killed",
        RELEASED,
    ]);
}

#[test]
fn runit_leaves_the_stack_clean_and_wipes_its_key() {
    let ending = goes_down(Init::Runit, "reboot", Action::Reboot);
    assert!(!ending.unmounted("dm-1"), "docs/install.md says that runit keeps the root mounted");
}

#[test]
fn openrc_on_sysvinit_releases_the_stack() {
    goes_down(Init::OpenrcOnSysvinit, "poweroff", Action::PowerOff);
    goes_down(Init::OpenrcOnSysvinit, "reboot", Action::Reboot);
}

#[test]
fn the_other_ordinary_commands_end_in_their_actions() {
    for (init, command, action) in [
        (Init::Busybox, "reboot", Action::Reboot),
        (Init::Busybox, "halt", Action::Halt),
        (Init::Sysvinit, "poweroff", Action::PowerOff),
        (Init::Sysvinit, "/sbin/shutdown -hH now", Action::Halt),
        (Init::Openrc, "reboot", Action::Reboot),
        (Init::Openrc, "poweroff", Action::PowerOff),
        (Init::Runit, "poweroff", Action::PowerOff),
    ] {
        goes_down(init, command, action);
    }
}

#[test]
fn control_after_uninstall_the_files_are_as_before_and_the_stack_stays_up() {
    // Links are compared by name alone: insserv gives the scripts new ranks as it sees fit.
    let state = "cd /; find etc/inittab etc/init.d etc/runit etc/runlevels etc/profile.d usr/sbin \
                 ! -name '.depend*' -printf '%p %y %m %l\\n' 2>/dev/null | sort
                 ls /etc/rc0.d | cut -c4- | sort -u; cat /etc/inittab /etc/runit/[123] 2>/dev/null || :";
    for (init, command) in [
        (Init::Busybox, "poweroff"),
        (Init::Sysvinit, "poweroff"),
        (Init::Openrc, "openrc-shutdown -p now"),
        (Init::Runit, "poweroff"),
    ] {
        let mut guest = init.start();
        let before = guest.run(state);
        guest.run("pivotdown install --engine --shutdown-command; pivotdown uninstall");
        assert_eq!(guest.run(state), before);
        let ending = guest.shut_down(command);
        ending.assert_action(Action::PowerOff).assert_lacks("pivotdown");
        assert!(!ending.unmounted("dm-1") && ending.key_in_ram(1), "{init:?}");
    }
}

/// Debian has no dinit, so PID 1 makes its call for it.
fn called_as_by_dinit(flag: &str, action: Action) {
    let mut guest = Guest::small().on_stack().start();
    guest.run("mount -o remount,rw /usr; root_minimal");
    guest.run("pivotdown install --init dinit --engine --shutdown-command");
    guest.exec(&format!("env --block-signal /sbin/shutdown --system {flag}"));
    guest.end().assert_action(action).assert_shows(RELEASED).assert_stack_released();
}

#[test]
fn dinit_s_call_is_accepted() {
    called_as_by_dinit("-h", Action::Halt);
}

#[test]
fn dinit_s_other_calls_are_accepted() {
    called_as_by_dinit("-p", Action::PowerOff);
    called_as_by_dinit("-r", Action::Reboot);
}

#[test]
fn a_lost_link_of_insserv_s_is_found_and_mended() {
    let mut guest = Init::Sysvinit.start_with_engine();
    let finding = "no link to the engine's script";
    assert!(!guest.try_run("pivotdown check").text.contains(finding));
    assert!(
        guest.try_run("rm /etc/rc[06].d/*pivotdown-engine; pivotdown check").text.contains(finding)
    );
    assert_eq!(guest.run("pivotdown install"), "ran update-rc.d pivotdown-engine defaults");
    assert_engine_ran(Init::Sysvinit, &guest.shut_down("poweroff"));
}

/// The small guest has no udev, no boot scripts and no image to restore, and its /usr is apart.
#[test]
fn a_whole_debian_under_sysvinit_restores_its_image_and_releases_the_stack() {
    let files = recipe("packages@sysvinit-core,initscripts,systemd-sysv-").join("files.tar");
    let mut guest = Guest::full(System::Debian13, Root::Stack).start();
    guest.put("/tmp/files.tar", std::fs::read(files).unwrap());
    // The harness needs its agent, and waits for a boot with systemctl.
    guest.put("/usr/local/bin/systemctl", "#!/bin/sh\n");
    guest.put(
        "/agent",
        "#!/bin/sh
        PATH=/usr/local/bin:$PATH
        exec <>/dev/ttyS1 >&0 2>&0; stty raw -echo; echo 'guest: ready'; cat | sh",
    );
    guest.run(
        "tar -xf /tmp/files.tar -C / --keep-directory-symlink; find /etc/rc?.d -xtype l -delete",
    );
    // The systemd in the image hands over to its like, if the root has one.
    guest.run("echo ag:2:once:/agent >>/etc/inittab; rm /usr/lib/systemd/systemd");
    let mut guest = guest.shut_down("/usr/bin/systemctl poweroff").boot_again();
    assert_eq!(guest.run("cat /proc/1/comm"), "init");
    guest.run("pidof systemd-udevd udevd; pivotdown install --engine");
    let image = "/etc/pivotdown/modules/image";
    guest.put(&format!("{image}/manifest"), "phase = pre-shutdown\n");
    guest.put(
        &format!("{image}/run"),
        "#!/bin/sh\ntest -e /lib/dracut-lib.sh && echo in the image\n",
    );
    let mut ending = guest.shut_down("poweroff");
    ending.assert_action(Action::PowerOff).assert_order(&["image: in the image", RELEASED]);
    ending.assert_stack_released().assert_lacks("pivotdown: left");
    ending.inspect().run("stack_is_clean; ext4_is_clean /dev/vda2");
}

#[test]
fn an_unknown_init_is_an_error_and_nothing_changes() {
    let mut guest = Guest::small().start();
    let state = "find /etc /var /usr/local /usr/sbin /run/pivotdown 2>&1 | cksum";
    let before = guest.run(&format!("mount -o remount,rw /usr; {state}"));
    for command in ["pivotdown install --engine", "pivotdown shutdown -r +5"] {
        let refusal = guest.try_run(command);
        assert!(refusal.status == 1 && refusal.text.contains("is no init that"), "{refusal:?}");
    }
    assert_eq!(guest.run(state), before);
}
