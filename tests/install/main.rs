//! `install` and `uninstall` on trees that are not running.

#[macro_use]
#[path = "../common/skip.rs"]
mod skip;
#[cfg(feature = "maintainer-tests")]
#[path = "../common/released.rs"]
mod released;

mod kill;
mod presets;
mod read_only;
mod record;
mod shutdown_command;
mod tree;
#[cfg(feature = "maintainer-tests")]
mod upgrade;

use std::fs;
use tree::{EXECUTABLE, Tree};

const UNITS: &str = "etc/systemd/system";
const RECORD: &str = "var/lib/pivotdown/installed.json";

const SYSTEMD: &[&str] = &[
    "sbin -> usr/sbin",
    "lib -> usr/lib",
    "usr/sbin/init -> /lib/systemd/systemd",
    "usr/sbin/shutdown -> ../bin/systemctl",
    "usr/lib/systemd/systemd = init",
    "usr/lib/systemd/systemd-shutdown = engine",
    "etc/systemd/system/dracut-shutdown.service.d/mine.conf = [Unit]\n",
];
const BUSYBOX: &[&str] = &[
    "bin/busybox = box",
    "sbin/init -> /bin/busybox",
    "sbin/reboot -> /bin/busybox",
    "etc/inittab = ::sysinit:/etc/init.d/rcS",
];
const SYSVINIT: &[&str] = &[
    "sbin/init = init",
    "sbin/shutdown = theirs",
    "etc/inittab = id:2:initdefault:\nca:12345:ctrlaltdel:/sbin/shutdown -t1 -a -r now\n",
    "etc/rc0.d/K90halt -> ../init.d/halt",
    "etc/rc6.d/K90reboot -> ../init.d/reboot",
];
const OPENRC: &[&str] = &[
    "sbin/init -> openrc-init",
    "sbin/openrc-init = init",
    "sbin/openrc-shutdown = theirs",
    "etc/runlevels/default/",
];
const RUNIT: &[&str] = &[
    "sbin/init -> runit-init",
    "sbin/runit-init = init",
    "etc/runit/2 = #!/bin/sh\nexec runsvdir /service\n",
    "etc/runit/3 = #!/bin/sh -e\nsv exit /service/*\n",
];
const DINIT: &[&str] = &[
    "sbin/init -> dinit",
    "sbin/dinit = init",
    "sbin/shutdown = theirs",
    "sbin/reboot -> shutdown",
    "etc/dinit.d/boot.d/",
];

/// A tree, a command that installs into it, and a file that it must add.
const SETUPS: [(&[&str], &str, &str); 8] = [
    (&[], "install", "etc/systemd/system/pivotdown.service"),
    (SYSTEMD, "install", "etc/systemd/system-preset/90-pivotdown.preset"),
    (SYSTEMD, "install --engine --shutdown-command", "etc/systemd/system/pivotdown-engine.service"),
    (BUSYBOX, "install --engine", "sbin/poweroff"),
    (SYSVINIT, "install --engine --shutdown-command", "etc/rc6.d/K90a-pivotdown-engine"),
    (OPENRC, "install --engine", "sbin/openrc-shutdown.before-pivotdown"),
    (RUNIT, "install --engine", "usr/local/bin/pivotdown"),
    (DINIT, "install --engine --shutdown-command", "sbin/reboot.before-pivotdown"),
];

#[test]
fn every_setup_says_what_it_changes_can_be_repeated_and_is_undone_exactly() {
    for (entries, command, proof) in SETUPS {
        let tree = Tree::of(entries);
        let before = tree.state();
        let said = tree.run(command);
        assert!(tree.has(proof), "no {proof} after:\n{said}");
        let installed = tree.state();
        for (name, state) in
            installed.iter().filter(|(name, state)| before.get(*name) != Some(state))
        {
            let is_directory = state.1.is_empty();
            let is_told = said.contains(&format!("/{}", name.trim_start_matches("usr/")));
            assert!(is_directory || is_told || name == RECORD, "{name} is not in:\n{said}");
            assert_eq!(state.0 & 0o044, 0o044, "{name} followed the umask");
        }
        assert!(tree.run(command).starts_with("installed already: nothing changed"));
        assert_eq!(tree.state(), installed);

        assert!(tree.run("uninstall").contains("removed /usr/local/bin/pivotdown"));
        assert_eq!(tree.state(), before, "{command} on {entries:?}");
        assert_eq!(tree.run("uninstall"), "not installed: nothing changed\n");
    }
}

#[test]
fn the_units_run_a_copy_of_the_executable_and_nothing_on_disk_disables_another() {
    let tree = Tree::of(SYSTEMD);
    assert!(tree.run("install").contains("active from its next boot"));
    assert!(
        fs::read(tree.path("usr/local/bin/pivotdown")).unwrap() == fs::read(EXECUTABLE).unwrap()
    );
    let unit = tree.read(&format!("{UNITS}/pivotdown.service"));
    assert!(unit.contains("\nExecStop=/usr/local/bin/pivotdown restore"), "{unit}");
    let wanted = tree.link(&format!("{UNITS}/sysinit.target.wants/pivotdown.service"));
    assert_eq!(wanted, "/etc/systemd/system/pivotdown.service");
    assert!(unit.contains("=-/usr/local/bin/pivotdown conflicts --disable\n"), "{unit}");
    let drop_ins: Vec<_> =
        tree.state().into_keys().filter(|it| it.contains(".service.d/")).collect();
    assert_eq!(drop_ins, [format!("{UNITS}/dracut-shutdown.service.d/mine.conf")]);
    assert!(!tree.has(&format!("{UNITS}/pivotdown-engine.service")));
    assert_eq!(tree.link("usr/sbin/shutdown"), "../bin/systemctl");
}

#[test]
fn the_shipped_modules_are_laid_down() {
    let tree = Tree::of(SYSTEMD);
    tree.run("install");
    let modules = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("modules");
    let names: Vec<_> = fs::read_dir(&modules).unwrap().map(|it| it.unwrap().file_name()).collect();
    assert!(!names.is_empty());
    let state = tree.state();
    for name in names {
        for (file, mode) in [("run", 0o755), ("manifest", 0o644)] {
            let installed = format!("usr/lib/pivotdown/modules/{}/{file}", name.to_string_lossy());
            assert_eq!(
                tree.read(&installed),
                fs::read_to_string(modules.join(&name).join(file)).unwrap()
            );
            assert_eq!(state[&installed].0 & 0o777, mode);
        }
    }
}

#[test]
fn optional_parts_stay_until_they_are_named() {
    let tree = Tree::of(SYSTEMD);
    tree.run("install");
    let plain = tree.state();
    tree.run("install --engine");
    tree.run("install --shutdown-command");
    assert!(tree.run("install").starts_with("installed already"));
    assert_eq!(tree.link("usr/sbin/shutdown"), "/usr/local/bin/pivotdown");
    assert_eq!(tree.read("usr/lib/systemd/systemd-shutdown"), "engine");

    tree.run("uninstall --shutdown-command");
    assert!(tree.has(&format!("{UNITS}/pivotdown-engine.service")));
    tree.run("uninstall --engine");
    assert_eq!(tree.state(), plain);
}

#[test]
fn a_package_s_files_are_used_and_left_alone() {
    let tree = Tree::of(SYSTEMD);
    tree.add("usr/lib/systemd/system/pivotdown.service = [Unit]\n");
    tree.add("usr/bin/");
    fs::copy(EXECUTABLE, tree.path("usr/bin/pivotdown")).unwrap();
    let before = tree.state();
    tree.run("install --engine");
    for absent in ["usr/local", "usr/lib/pivotdown", "etc/systemd/system/pivotdown.service"] {
        assert!(!tree.has(absent), "{absent}");
    }
    let wanted = tree.link(&format!("{UNITS}/sysinit.target.wants/pivotdown-engine.service"));
    assert_eq!(wanted, "/usr/lib/systemd/system/pivotdown-engine.service");
    tree.run("uninstall");
    assert_eq!(tree.state(), before);
}

#[test]
fn install_mends_and_no_edit_is_lost() {
    let tree = Tree::of(SYSTEMD);
    tree.run("install");
    let (unit, guard) =
        (format!("{UNITS}/pivotdown.service"), format!("{UNITS}/pivotdown-guard.service"));
    let original = tree.read(&unit);
    tree.add(&format!("{unit} = first edit"));
    fs::remove_file(tree.path(&guard)).unwrap();
    tree.run("install");
    assert!(tree.has(&guard) && tree.read(&unit) == original);

    tree.add(&format!("{unit} = second edit"));
    tree.run("uninstall");
    assert!(!tree.has(&unit));
    assert_eq!(tree.read(&format!("{unit}.edited")), "first edit");
    assert_eq!(tree.read(&format!("{unit}.edited.2")), "second edit");
}

#[test]
fn what_a_package_puts_over_our_command_stays() {
    let cases = [
        (SYSVINIT, "install --shutdown-command", "sbin/shutdown"),
        (BUSYBOX, "install --shutdown-command", "sbin/shutdown"),
        (BUSYBOX, "install --engine", "sbin/halt"),
        (OPENRC, "install --engine", "sbin/openrc-shutdown"),
    ];
    for (entries, command, name) in cases {
        for installs_again in [false, true] {
            let (tree, upgraded) = (Tree::of(entries), Tree::of(entries));
            tree.run(command);
            for tree in [&tree, &upgraded] {
                tree.add(&format!("{name} = newer"));
            }
            if installs_again {
                assert!(tree.run(command).contains(&format!("kept /{name} as")));
            }
            tree.run("uninstall");
            assert_eq!(tree.state(), upgraded.state(), "{name}, {installs_again}");
        }
    }
}

#[test]
fn lines_go_below_the_first_and_other_edits_survive() {
    let tree = Tree::of(RUNIT);
    assert!(tree.run("install --engine").contains("runit cannot hand PID 1 over"));
    let script = tree.read("etc/runit/3");
    assert!(script.starts_with("#!/bin/sh -e\n#") && script.contains("pivotdown handover' EXIT\n"));
    tree.add(&format!("etc/runit/3 = {script}park-heads\n"));
    tree.run("uninstall");
    assert_eq!(tree.read("etc/runit/3"), "#!/bin/sh -e\nsv exit /service/*\npark-heads\n");
}

#[test]
fn lines_that_a_user_adds_between_our_markers_are_kept() {
    let mine = "x1:2:once:/usr/local/bin/pivotdown check\n";
    let edits: [fn(&str) -> String; 4] = [
        |text| text.into(),
        |text| text.replace("# From here on: added by `pivotdown install`\n", ""),
        |text| text.replace("# Up to here: removed by `pivotdown uninstall`\n", ""),
        |text| text.replace("pdc:2345:once:/usr/local/bin/pivotdown collect\n", ""),
    ];
    for (edit, installs_again) in edits.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let tree = Tree::of(SYSVINIT);
        let original = tree.read("etc/inittab");
        tree.run("install --engine");
        let edited = edit(&tree.read("etc/inittab").replace("pdr:", &format!("{mine}pdr:")));
        tree.add(&format!("etc/inittab = {edited}"));
        if installs_again {
            tree.run("install");
            let table = tree.read("etc/inittab");
            assert_eq!(
                [mine, "pdc:", "pdr:"].map(|it| table.matches(it).count()),
                [1; 3],
                "{table}"
            );
        }
        tree.run("uninstall");
        assert_eq!(tree.read("etc/inittab"), format!("{mine}{original}"), "{edited}");
    }
}

#[test]
fn our_lines_are_removed_after_their_init_has_gone() {
    let tree = Tree::of(SYSVINIT);
    let original = tree.read("etc/inittab");
    tree.run("install --engine");
    fs::remove_dir_all(tree.path("etc/rc0.d")).unwrap();
    tree.run("uninstall");
    assert_eq!(tree.read("etc/inittab"), original);
}

#[test]
fn a_failure_names_its_cause_and_changes_nothing() {
    let blocked = [SYSTEMD, &["etc/systemd/system-preset = a file"]].concat();
    let later_record = format!("{RECORD} = {{\"version\": 99}}");
    let cases: [(&[&str], _, _); 11] = [
        (&["sbin/init = unknown"], "install --engine", "cannot tell the init"),
        (&["sbin/init -> s6-linux-init"], "install --engine", "cannot set up the engine under s6"),
        (BUSYBOX, "install", "use `pivotdown install --engine`"),
        (&BUSYBOX[..2], "install --engine", "/etc/inittab, and there is none"),
        (&SYSVINIT[..3], "install --engine", "have no halt and reboot scripts"),
        (
            &[RUNIT, &["etc/runit/3 = #!/bin/execlineb\n"]].concat(),
            "install --engine",
            "no shell script",
        ),
        (DINIT, "install --engine", "add --shutdown-command"),
        (&blocked, "install", "cannot make /etc/systemd/system-preset"),
        (&["etc -> etc"], "install", "nothing was changed"),
        (&[&later_record], "uninstall", "cannot read the install record"),
        (&[&later_record], "install", "it has version 99"),
    ];
    for (entries, command, cause) in cases {
        let tree = Tree::of(entries);
        let before = tree.state();
        let said = tree.ends(1, command);
        assert!(said.contains(cause), "{said}");
        assert_eq!(tree.state(), before, "{cause}");
    }
    for arguments in ["--init upstart", "--shutdown-command=sun", "--upgrade --engine"] {
        Tree::of(&[]).ends(2, &format!("install {arguments}"));
    }
}

#[test]
fn no_link_leads_out_of_the_tree() {
    let outside = Tree::of(&["etc/", "var/"]);
    let before = outside.state();
    let (etc, var) = (outside.path("etc"), outside.path("var"));
    let [etc, var] = [&etc, &var].map(|path| &path.to_str().unwrap()[1..]);
    let links = [format!("etc -> /{etc}"), format!("var -> ../../../../../../{var}")];
    let tree = Tree::of(&[&links[0], &links[1], &format!("{etc}/"), &format!("{var}/")]);
    tree.run("install");
    assert_eq!(outside.state(), before);
    assert!(tree.has(&format!("{etc}/systemd/system/pivotdown.service")));
    assert!(tree.has(&format!("{var}/lib/pivotdown/installed.json")));
}
