//! The packages, and `cargo install`, on stock Debian.

use crate::harness::{Action, Ending, Guest, Root, System, output_of, package, recipe, shown};
use crate::install::await_dracut;
use crate::released;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
const RELEASED: &str = "pivotdown: released everything";
const BY_SYSTEMD: &str = "systemd-shutdown[1]: ";
const BY_DRACUT: &str = "dracut: Disassembling device-mapper devices";
const VERSION: &str = env!("CARGO_PKG_VERSION");

fn stock() -> Guest {
    let mut guest = Guest::full(System::Debian13, Root::Stack).start();
    guest.run("rm /usr/local/bin/pivotdown");
    guest
}

/// Follows the README on a stock guest.
pub fn with_deb() -> Guest {
    let deb = package("deb", &[]);
    let mut guest = stock();
    guest.put(&format!("/tmp/dist/pivotdown_{VERSION}-1_amd64.deb"), deb);
    let said = guest.run(&format!("cd /tmp; {}", shown("README.md", "Install")[0]));
    assert!(said.contains("active under systemd"), "{said}");
    guest
}

fn upgrade(guest: &mut Guest) {
    guest.put("/tmp/new.deb", package("deb", &["--revision", "2"]));
    guest.run("dpkg --install /tmp/new.deb");
    assert_eq!(guest.run("dpkg-query -Wf '${Version}' pivotdown"), format!("{VERSION}-2"));
}

#[track_caller]
fn shut_down_through_us(guest: Guest, has_engine: bool) -> Ending {
    let ending = guest.shut_down("systemctl poweroff");
    ending.assert_action(Action::PowerOff).assert_shows(RELEASED).assert_stack_released();
    assert_eq!(ending.shows(BY_SYSTEMD), !has_engine);
    ending
}

/// Purges the package as the manual says, and shuts down.
pub fn assert_purge_leaves_nothing(mut guest: Guest) {
    guest.run(&shown("docs/migrating.md", "Back to dracut")[1]);
    let left = "find /etc /boot /run /var/lib /usr/bin /usr/sbin /usr/local /usr/lib/systemd /usr/lib/dracut \
                  -iname '*pivotdown*' ! -path '/run/systemd/*'
                find /usr/lib /usr/share -maxdepth 1 -iname '*pivotdown*'
                find /etc/systemd/system -type d -name '*.d' -empty
                find /run/initramfs -name shutdown
                systemctl list-units --all --no-legend 'pivotdown*'";
    assert_eq!(guest.run(left), "");
    let ending = guest.shut_down("systemctl poweroff");
    ending.assert_action(Action::PowerOff).assert_order(&[BY_SYSTEMD, BY_DRACUT]);
    ending.assert_lacks("pivotdown").assert_stack_released();
}

#[test]
fn the_readme_leads_to_a_clean_shutdown() {
    shut_down_through_us(with_deb(), false);
}

fn live_a_whole_life(has_engine: bool) {
    let mut guest = with_deb();
    if has_engine {
        guest.run("pivotdown install --engine");
    }
    let mut guest = shut_down_through_us(guest, has_engine).boot_again();
    let report = guest.run(&shown("README.md", "Install")[1]);
    assert!(report.lines().next().unwrap().ends_with(": clean"), "{report}");
    let afterwards = guest.run(&shown("docs/debugging.md", "Afterwards")[0]);
    assert!(afterwards.contains("restored /boot/initrd.img"), "{afterwards}");

    upgrade(&mut guest);
    assert_purge_leaves_nothing(shut_down_through_us(guest, has_engine).boot_again());
}

#[test]
fn the_deb_is_installed_upgraded_and_purged() {
    live_a_whole_life(false);
}

#[test]
fn the_deb_is_installed_upgraded_and_purged_with_the_engine() {
    live_a_whole_life(true);
}

#[test]
fn the_deb_remembers_whether_it_was_in_force() {
    let mut guest = with_deb();
    let state = "systemctl is-active pivotdown || :";
    assert_eq!(guest.run(&format!("dpkg --remove pivotdown >/dev/null; {state}")), "inactive");
    guest.run("dpkg --install /tmp/dist/*.deb");
    assert_eq!(guest.run(state), "active");

    assert!(guest.run(&shown("docs/migrating.md", "Back to dracut")[0]).ends_with("\nactive"));
    upgrade(&mut guest);
    assert_eq!(guest.run(state), "inactive");

    guest.run("pivotdown install --engine; dpkg --install /tmp/new.deb");
    shut_down_through_us(guest, true);
}

#[test]
fn the_rpm_is_installed_upgraded_and_erased() {
    let (first, second) = (package("rpm", &[]), package("rpm", &["--revision", "2"]));
    let mut guest = Guest::small().packages("rpm").start();
    guest.put("/run/1.rpm", first);
    guest.put("/run/2.rpm", second);
    let is_enabled = "test -e /etc/systemd/system/sysinit.target.wants/pivotdown.service";
    // rpm runs no script on a system without /home.
    guest.run("mkdir -p /home");
    // Debian's /bin/sh is not in rpm's database.
    guest
        .run(&format!("mount -o remount,rw /usr; rpm --install --nodeps /run/1.rpm; {is_enabled}"));
    guest.run(&format!("rpm --upgrade --nodeps /run/2.rpm; {is_enabled}"));
    assert_eq!(guest.run("rpm --verify --nodeps pivotdown"), "");
    guest.run("rpm --erase pivotdown");
    assert_eq!(guest.run("find /etc /usr /var -iname '*pivotdown*'"), "");
}

#[test]
fn the_deb_starts_and_stops_nothing_that_policy_forbids() {
    let mut guest = stock();
    guest.put("/tmp/new.deb", package("deb", &[]));
    guest.put("/usr/sbin/policy-rc.d", "#!/bin/sh\nexit 101\n");
    guest.run("dpkg --install /tmp/new.deb; systemctl is-enabled pivotdown");
    assert_eq!(guest.try_run("systemctl is-active pivotdown").text, "inactive");
    await_dracut(&mut guest, true);
    guest.run("systemctl start pivotdown");
    await_dracut(&mut guest, false);
    guest.run("dpkg --remove pivotdown; systemctl is-active pivotdown");
    let ending = guest.shut_down("systemctl poweroff");
    ending.assert_shows(BY_DRACUT).assert_lacks(RELEASED).assert_stack_released();
}

/// Both packages have the version that they get by default.
fn upgrade_with_a_report_waiting(commit: &str, format: &str) {
    let Some(release) = released::at(commit) else { return };
    let (old, new) = (release.package(format), package(format, &[]));
    let mut guest = stock();
    // Unlike dpkg, apt and rpm take only a version that is newer.
    let install = if format == "rpm" {
        guest.put("/tmp/rpm.tar", fs::read(recipe("packages@rpm").join("files.tar")).unwrap());
        guest.run("tar -xf /tmp/rpm.tar -C / --keep-directory-symlink --skip-old-files; ldconfig");
        "rpm --upgrade --nodeps"
    } else {
        "apt-get --yes install"
    };
    guest.put(&format!("/root/old.{format}"), old);
    guest.put(&format!("/root/new.{format}"), new);
    guest.run(&format!(
        "{install} /root/old.{format}; pivotdown install --engine --shutdown-command
         ln -s /dev/null /etc/systemd/system/pivotdown-collect.service"
    ));
    let mut guest = shut_down_through_us(guest, true).boot_again();
    guest.run(&format!(
        "await systemctl is-active pivotdown; ls /boot/*pivotdown*
         rm /etc/systemd/system/pivotdown-collect.service; {install} /root/new.{format}
         ls /boot/*pivotdown*; systemctl start pivotdown-collect
         cmp /usr/bin/pivotdown /run/initramfs/shutdown; test /sbin/shutdown -ef /usr/bin/pivotdown"
    ));
    assert_eq!(guest.run("/usr/bin/pivotdown --version"), format!("pivotdown {VERSION}"));
    let report = guest.run("pivotdown last");
    assert!(report.lines().next().unwrap().ends_with(": clean"), "{report}");
    assert_eq!(guest.run("find /etc/systemd -name 'zz-pivotdown*' -o -name '*.edited'"), "");
    await_dracut(&mut guest, false);
    shut_down_through_us(guest, true).assert_lacks(BY_DRACUT);
}

#[test]
fn the_first_release_s_deb_is_upgraded_with_a_report_waiting() {
    upgrade_with_a_report_waiting(released::FIRST, "deb");
}

#[test]
fn the_first_release_s_rpm_is_upgraded_with_a_report_waiting() {
    upgrade_with_a_report_waiting(released::FIRST, "rpm");
}

#[test]
fn the_latest_release_s_deb_is_upgraded_with_a_report_waiting() {
    upgrade_with_a_report_waiting(released::LATEST, "deb");
}

#[test]
fn the_latest_release_s_rpm_is_upgraded_with_a_report_waiting() {
    upgrade_with_a_report_waiting(released::LATEST, "rpm");
}

/// Builds with `cargo install`, away from this checkout and its settings, and deletes the source.
fn cargo_install(prepare: impl FnOnce(&Path) -> [String; 2]) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let source = prepare(directory.path());
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(directory.path()).args(["install", "--locked", "--root", "."]).args(source);
    output_of(cargo.arg("--target-dir").arg(build_directory()).arg("pivotdown"));
    fs::read(directory.path().join("bin/pivotdown")).unwrap()
}

fn build_directory() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("cargo-install")
}

fn assert_shuts_down_with_a_foreign_libc(program: Vec<u8>) {
    let mut guest = stock();
    guest.put("/root/.cargo/bin/pivotdown", program);
    guest.run("/root/.cargo/bin/pivotdown install; rm -r /root/.cargo");

    let ruined = ["libc.so.6", "ld-linux-x86-64.so.2", "libgcc_s.so.1"].map(|name| {
        let header = cpio::NewcBuilder::new(&format!("usr/lib/x86_64-linux-gnu/{name}"));
        (header.mode(0o100_755), std::io::Cursor::new("another libc"))
    });
    guest.put("/tmp/libc.cpio", cpio::write_cpio(ruined.into_iter(), Vec::new()).unwrap());
    guest.run("gzip </tmp/libc.cpio | tee -a /boot/initrd.img-* >/dev/null");
    // dracut's hooks would need the image's shell, so the stage only names them.
    shut_down_through_us(guest, false);
}

#[test]
fn cargo_install_from_git_shuts_down_clean() {
    let program = cargo_install(|directory| {
        let clone = directory.join("clone");
        output_of(Command::new("git").args(["clone", "--quiet", CHECKOUT]).arg(&clone));
        ["--git".into(), format!("file://{}", clone.display())]
    });
    assert!(memchr::memmem::find(&program, b"libc.so.6\0").is_some(), "it is static");
    assert_shuts_down_with_a_foreign_libc(program);
}

#[test]
fn cargo_install_of_the_crate_shuts_down_clean() {
    assert_shuts_down_with_a_foreign_libc(cargo_install(|directory| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(CHECKOUT).args(["package", "--locked", "--no-verify", "--allow-dirty"]);
        output_of(cargo.arg("--target-dir").arg(directory));
        let name = format!("pivotdown-{VERSION}");
        let archive = format!("package/{name}.crate");
        output_of(Command::new("tar").current_dir(directory).args(["-xf", &archive]));
        ["--path".into(), name]
    }));
}
