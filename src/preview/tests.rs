use super::*;
use crate::storage::{Device, DeviceKind, Encryption, Process, Swap, mountinfo};

const ROOT: &str = "1 0 253:1 / / rw - ext4 /dev/dm-1 rw\n";

fn number(text: &str) -> DeviceNumber {
    text.parse().unwrap()
}

fn device(name: &str, own: &str, kind: DeviceKind, lower: &[&str]) -> Device {
    let lower = lower.iter().copied().map(number).collect();
    Device { number: number(own), name: name.into(), kind, lower, in_bcache: false }
}

fn dm(name: &str, uuid: &str, suspended: bool) -> DeviceKind {
    DeviceKind::Dm {
        name: name.into(),
        uuid: uuid.into(),
        suspended,
        encryption: Encryption::by_uuid(uuid),
    }
}

/// A root on LVM on LUKS on a mirror, with these mounts too.
fn stack(mounts: &str) -> Snapshot {
    let devices = vec![
        device("sda", "8:0", DeviceKind::Disk, &[]),
        device("sdb", "8:16", DeviceKind::Disk, &[]),
        device("sdc", "8:32", DeviceKind::Disk, &[]),
        device(
            "md0",
            "9:0",
            DeviceKind::Md { container: None, resyncing: false },
            &["8:0", "8:16"],
        ),
        device("dm-0", "253:0", dm("luks", "CRYPT-1", false), &["9:0"]),
        device("dm-1", "253:1", dm("vg-root", "LVM-1", false), &["253:0"]),
    ];
    let mounts = mountinfo::parse(format!("{ROOT}{mounts}").as_bytes());
    Snapshot { mounts: mounts.into(), devices: devices.into(), ..Snapshot::default() }
}

fn preview(snapshot: Snapshot, hooks: &[(&str, &str)]) -> Preview {
    let running = hooks.iter().map(|&(phase, name)| (phase.into(), name.into())).collect();
    let hooks = Hooks { running, ..Hooks::default() };
    Preview::new(snapshot, true, &hooks, &HashSet::new(), &Options::default())
}

fn lines<const COLUMNS: usize>(rows: Vec<[String; COLUMNS]>) -> Vec<String> {
    rows.iter().map(|row| row.join(" ").trim_end().to_owned()).collect()
}

#[test]
fn a_stack_is_a_tree_with_the_hooks_in_their_places() {
    let snapshot = stack("2 1 0:20 / /run rw - tmpfs run rw\n3 1 0:21 / /proc rw - proc proc rw\n");
    let hooks = [
        ("pre-shutdown", "50-first"),
        ("shutdown", "10-zfs"),
        ("shutdown", "27-between"),
        ("shutdown", "40-late"),
        ("last", "50-ups"),
    ];
    let preview = preview(snapshot, &hooks);
    let groups = Groups::new(&preview);
    let tree = [
        "sda disk",
        "└─md0 md 8",
        "  └─luks crypt 6",
        "    └─vg-root lvm 5",
        "      └─/ ext4 3",
        "sdb disk",
        "└─md0 (as above) md 8",
        "2 mounts in memory memory 2",
    ];
    assert_eq!(lines(tree_table(&groups)), tree);
    let order = [
        "1 pre-shutdown hook 50-first",
        "2 thaw and sync /",
        "2 unmount 2 mounts in memory",
        "3 unmount /",
        "4 shutdown hook 10-zfs",
        "5 remove lvm vg-root",
        "6 remove crypt luks",
        "7 shutdown hook 27-between",
        "8 remove md md0",
        "9 shutdown hook 40-late",
        "10 last hook 50-ups",
    ];
    assert_eq!(lines(order_table(&groups)), order);
}

#[test]
fn what_would_block_is_named_and_everything_goes_before_what_it_is_on() {
    let mut snapshot = stack(
        "2 1 0:50 / /net rw - nfs4 server:/ rw\n\
         3 1 7:0 / /image rw - ext4 /dev/loop0 rw\n\
         4 1 0:51 / /merged rw - overlay overlay rw,lowerdir=/image,upperdir=/upper\n",
    );
    snapshot.devices.extend([
        device("loop0", "7:0", DeviceKind::Loop { file: "/file".into() }, &[]),
        device("dm-2", "253:2", dm("vg-swap", "LVM-2", true), &["253:0"]),
    ]);
    snapshot.swaps.push(Swap { path: "/dev/dm-2".into(), device: Some(number("253:2")) });
    let holder = Process { pid: 7, name: "@keep".into(), spared: true, ..Process::default() };
    snapshot.processes.push(Process { mounts: [1].into(), ..holder });
    let with_server = preview(snapshot.clone(), &[]);
    snapshot.mounts.raw.remove(1);
    let without = preview(snapshot, &[]);

    let concern = |preview: &Preview, name: &str| {
        let entry = preview.resources.iter().find(|entry| entry.name == name).unwrap();
        entry.concern.clone().unwrap_or_default()
    };
    assert_eq!(concern(&with_server, "/net"), "network: a dead server costs up to 240 s");
    assert!(concern(&with_server, "7 (@keep)").contains("holds /"));
    assert!(concern(&without, "vg-swap").starts_with("suspended"));
    assert_eq!(concern(&without, "7 (@keep)"), "spared by the init, and holds /");
    assert_eq!(concern(&without, "/"), "");

    let resources = &without.resources;
    let names_under = |name: &str| -> Vec<&str> {
        let entry = resources.iter().find(|entry| entry.name == name).unwrap();
        entry.on.iter().map(|&lower| &*resources[lower].name).collect()
    };
    assert_eq!(names_under("loop0"), ["/"]);
    assert_eq!(names_under("/merged"), ["/image", "/"]);
    for entry in resources.iter().filter(|entry| entry.kind != ResourceKind::Disk) {
        let mut held = entry.on.iter().chain(&entry.holds).filter_map(|&it| resources[it].step);
        assert!(held.all(|later| later >= entry.step.unwrap()), "{entry:?}");
    }
}

#[test]
fn without_a_pivot_the_root_is_only_remounted_read_only() {
    let snapshot = stack("2 1 8:32 / /data rw - ext4 /dev/sdc rw\n");
    let running =
        [("system-shutdown", "fwupd"), ("last", "50-ups")].map(|it| (it.0.into(), it.1.into()));
    let hooks = Hooks { running: running.into(), ..Hooks::default() };
    let preview = Preview::new(snapshot, false, &hooks, &HashSet::new(), &Options::default());
    let order = [
        "1 thaw and sync /, /data",
        "2 unmount /data",
        "3 remount read-only /",
        "4 system-shutdown hook fwupd",
    ];
    assert_eq!(lines(order_table(&Groups::new(&preview))), order);
}

#[test]
fn thousands_of_like_mounts_take_one_line() {
    let bind = |it| format!("{it} 1 253:1 /data /srv/pods/{it} rw - ext4 /dev/dm-1 rw\n");
    let snap = |it| format!("{it} 1 7:{it} / /snap/{it} ro - squashfs /dev/loop{it} ro\n");
    let stacked =
        |it| format!("{it} {} 0:9 / /net rw - nfs s:/ rw\n", if it == 30_000 { 1 } else { it - 1 });
    let table: String = (1000..11_000)
        .map(bind)
        .chain((100..150).map(snap))
        .chain((30_000..30_100).map(stacked))
        .collect();
    let mut snapshot = stack(&table);
    snapshot.devices.extend((100..150).map(|it| {
        device(
            &format!("loop{it}"),
            &format!("7:{it}"),
            DeviceKind::Loop { file: "/snap.img".into() },
            &[],
        )
    }));
    let preview = preview(snapshot, &[]);
    let groups = Groups::new(&preview);
    let (tree, order) = (lines(tree_table(&groups)), lines(order_table(&groups)));
    for name in
        ["10000 mounts in /srv/pods", "50 loop devices", "50 mounts in /snap", "100 mounts in /net"]
    {
        assert_eq!(tree.iter().filter(|line| line.contains(name)).count(), 1, "{name}: {tree:#?}");
    }
    assert!(tree.len() < 15 && order.len() < 15 && dot(&groups).len() < 40, "{tree:#?} {order:#?}");
    assert_eq!(
        preview.resources.iter().filter(|entry| entry.kind == ResourceKind::Mount).count(),
        10_151
    );
}

#[test]
fn what_an_overlay_root_lies_on_goes_after_it_though_it_is_mounted_inside() {
    let table = "1 0 0:30 / / rw - overlay live rw,lowerdir=/run/lower,upperdir=/run/upper/files\n\
                 2 1 0:20 / /run rw - tmpfs run rw\n\
                 3 2 8:32 / /run/medium rw - ext4 /dev/sdc rw\n\
                 4 2 7:0 / /run/lower ro - squashfs /dev/loop0 ro\n\
                 5 2 8:16 / /run/upper rw - ext4 /dev/sdb rw\n";
    let devices = vec![
        device("sdb", "8:16", DeviceKind::Disk, &[]),
        device("sdc", "8:32", DeviceKind::Disk, &[]),
        device("loop0", "7:0", DeviceKind::Loop { file: "/run/medium/root".into() }, &[]),
    ];
    let mounts = mountinfo::parse(table.as_bytes()).into();
    let preview = preview(Snapshot { mounts, devices: devices.into(), ..Snapshot::default() }, &[]);
    let step = |name| preview.resources.iter().find(|it| it.name == name).unwrap().step.unwrap();
    let chain = ["/", "/run/lower", "loop0", "/run/medium"].map(step);
    assert!(
        chain.is_sorted_by(|one, next| one < next) && chain[0] < step("/run/upper"),
        "{preview:#?}"
    );
}

#[test]
fn a_name_cannot_leave_its_label() {
    let preview = preview(stack("2 1 8:32 / /a\"];\\134\\033&lt; rw - ext4 /dev/sdc rw\n"), &[]);
    let lines = dot(&Groups::new(&preview));
    let label = r#"[label="/a\"];\\\\x1b&amp;lt;\next4\nstep 1"];"#;
    assert!(lines.iter().any(|line| line.ends_with(label)), "{lines:#?}");
}
