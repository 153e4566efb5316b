//! One example for each of the planner's rules.

use super::*;
use crate::gate::{self, Facts, Gate, Wait};
use crate::options::Options;
use crate::storage::{
    DaemonRole, Device, Encryption, IfBusy, Keep, Manner, Process, Snapshot, Superblock, Swap,
    mountinfo,
};
use std::path::Path;
use std::time::Duration;

/// A machine after the pivot, with its old root on sda.
struct Example {
    snapshot: Snapshot,
    retries: RetryState,
    keep: Keep,
}

impl Example {
    fn new() -> Self {
        let (snapshot, retries) = Default::default();
        let example = Self { snapshot, retries, keep: Keep::ShutdownRoot };
        example.mount("tmpfs", "", "/").disk("sda").mount("ext4", "sda", "/oldroot")
    }

    fn number(&self, device: &str) -> DeviceNumber {
        self.snapshot.devices.iter().find(|it| it.name == device).unwrap().number
    }

    fn mount_id(&self, point: &str) -> u32 {
        self.snapshot.mounts.iter().rfind(|it| it.point.as_os_str() == point).unwrap().id
    }

    fn device(mut self, name: &str, kind: DeviceKind, lower: &[&str]) -> Self {
        let number = DeviceNumber::new(8, self.snapshot.devices.len() as u32);
        let lower = lower.iter().map(|name| self.number(name)).collect();
        self.snapshot.devices.push(Device {
            number,
            name: name.into(),
            kind,
            lower,
            in_bcache: false,
        });
        self
    }

    fn disk(self, name: &str) -> Self {
        self.device(name, DeviceKind::Disk, &[])
    }

    fn dm(self, name: &str, uuid: &str, lower: &[&str]) -> Self {
        let (suspended, encryption) = (uuid == "suspended", Encryption::by_uuid(uuid));
        let kind = DeviceKind::Dm { name: name.into(), uuid: uuid.into(), suspended, encryption };
        self.device(name, kind, lower)
    }

    fn md(self, name: &str, lower: &[&str]) -> Self {
        self.device(name, DeviceKind::Md { container: None, resyncing: false }, lower)
    }

    fn loop_device(self, name: &str, file: &str) -> Self {
        self.device(name, DeviceKind::Loop { file: file.into() }, &[])
    }

    /// On the last mount whose point leads to `point`. `device` may be empty.
    fn mount(mut self, fstype: &str, device: &str, point: &str) -> Self {
        let id = self.snapshot.mounts.len() as u32 + 1;
        let parent =
            self.snapshot.mounts.iter().rfind(|it| Path::new(point).starts_with(&it.point));
        let parent = parent.map_or(0, |parent| parent.id);
        let number = if device.is_empty() { DeviceNumber::new(0, id) } else { self.number(device) };
        let line = format!("{id} {parent} {number} / {point} rw - {fstype} none rw");
        self.snapshot.mounts.extend(mountinfo::parse(line.as_bytes()));
        self
    }

    /// Process 7, which has a file open on the mount at `point`.
    fn process(mut self, point: &str, adjust: fn(&mut Process)) -> Self {
        let mounts = [self.mount_id(point)].into();
        let mut process = Process { pid: 7, name: "p".into(), mounts, ..Process::default() };
        adjust(&mut process);
        self.snapshot.processes.push(process);
        self
    }

    fn with(mut self, adjust: impl FnOnce(&mut Self)) -> Self {
        adjust(&mut self);
        self
    }

    fn give_up(&mut self, resource: ResourceKey) {
        let gate = Gate::new(&Options::default(), Duration::ZERO);
        let permit = gate.ask(Facts::of(Wait::Process, Duration::ZERO)).unwrap();
        self.retries.timed_out.0.insert(resource, permit);
    }

    /// As the next round finds it, if the syncs have ended.
    fn synced(mut self) -> Self {
        let Steps(plan) = self.plan(Goal::Everything);
        let syncs = plan.steps.iter().filter(|step| step.kind.is_sync());
        self.retries.attempted.extend(syncs.map(|step| plan.step_key(step)));
        self
    }

    fn plan(&self, goal: Goal) -> Steps {
        Steps(Plan::new(Graph::new(self.snapshot.clone(), self.keep), goal, &self.retries))
    }
}

/// Steps are named by their operation and their resource's name: `Unmount /oldroot`.
struct Steps(Plan);

impl Steps {
    fn name(&self, step: &Step) -> String {
        let operation = format!("{:?}", step.operation);
        let operation = operation.split([' ', '(']).next().unwrap();
        format!("{operation} {}", self.0.graph.resource(step.node).name)
    }

    fn find(&self, name: &str) -> Option<&Step> {
        self.0.steps.iter().find(|step| self.name(step) == name)
    }

    #[track_caller]
    fn get(&self, name: &str) -> &Step {
        let names = || self.0.steps.iter().map(|step| self.name(step)).collect::<Vec<_>>();
        self.find(name).unwrap_or_else(|| panic!("no {name:?} in {:#?}", names()))
    }

    fn waits_for(&self, step: &Step, earlier: &str) -> bool {
        let mut before = step.needs.iter().chain(&step.after).map(|&id| &self.0.steps[id]);
        before.any(|step| self.name(step) == earlier || self.waits_for(step, earlier))
    }

    #[track_caller]
    fn in_order(&self, names: &[&str]) -> &Self {
        self.get(names[0]);
        for pair in names.windows(2) {
            assert!(self.waits_for(self.get(pair[1]), pair[0]), "{pair:?} are not in order");
        }
        self
    }

    #[track_caller]
    fn independent(&self, one: &str, other: &str) -> &Self {
        assert!(!self.waits_for(self.get(one), other) && !self.waits_for(self.get(other), one));
        self
    }

    #[track_caller]
    fn terminates(&self, manner: Manner) -> &Self {
        let permit = gate::after([]).unwrap();
        assert_eq!(
            self.get("Terminate 7 (p)").operation,
            Operation::Terminate { pid: 7, manner, permit }
        );
        self
    }

    #[track_caller]
    fn lacks(&self, name: &str) -> &Self {
        assert!(self.find(name).is_none(), "{name:?} is planned");
        self
    }
}

const SYNC_ROOT: &str = "Sync ext4 on /oldroot";
const SYNC_ALL: &str = "SyncAll of all file systems";

fn stack() -> Example {
    let disks = Example::new().disk("sdb").disk("sdc");
    let devices = disks.md("md0", &["sdb", "sdc"]).dm("luks", "CRYPT-", &["md0"]);
    devices.dm("lv", "LVM-", &["luks"]).mount("ext4", "lv", "/oldroot/home")
}

#[test]
fn a_stack_is_synced_and_then_released_from_the_top() {
    let order = [
        "Sync ext4 on /oldroot/home",
        "Unmount /oldroot/home",
        "Remove lv",
        "Remove luks",
        "Remove md0",
    ];
    let steps = stack().plan(Goal::Everything);
    steps.in_order(&order).in_order(&["Unmount /oldroot/home", "Unmount /oldroot"]);
    steps.independent(SYNC_ROOT, order[0]).independent("Unmount /oldroot", "Remove lv");
}

#[test]
fn each_goal_stops_where_the_hooks_of_dracut_expect() {
    let example = stack().disk("sdd").dm("paths", "mpath-", &["sdd"]);
    example.plan(Goal::Sync).in_order(&[SYNC_ROOT]).lacks("Unmount /oldroot");
    example.plan(Goal::Mounts).in_order(&["Unmount /oldroot"]).lacks("Remove paths");
    example.plan(Goal::Multipath).in_order(&["Remove paths"]).lacks("Remove lv");
    example.plan(Goal::Dm).in_order(&["Remove luks"]).lacks("Remove md0");
}

#[test]
fn a_plain_disk_is_checked_for_being_free_only_if_it_had_a_file_system() {
    let steps = Example::new().disk("sdb").plan(Goal::Everything);
    steps.in_order(&["Unmount /oldroot", "Remove sda"]).lacks("Remove sdb");
}

#[test]
fn the_engine_keeps_its_root_and_remounts_it_read_only() {
    let mut example = Example::new().with(|it| it.snapshot.mounts.clear());
    example = example.mount("ext4", "sda", "/").disk("sdb").mount("xfs", "sdb", "/srv");
    example.keep = Keep::RunningRoot;
    example.plan(Goal::Everything).in_order(&["Unmount /srv"]).lacks("Unmount /");
    example.plan(Goal::ReadOnly).in_order(&["RemountReadOnly ext4 on /"]);
}

#[test]
fn memory_is_detached_as_a_whole_but_an_unknown_type_is_synced_and_unmounted() {
    let example = Example::new().mount("tmpfs", "", "/oldroot/a").mount("proc", "", "/oldroot/a/b");
    let steps = example.mount("gpfs", "", "/oldroot/c").plan(Goal::Mounts);
    steps.in_order(&["Detach /oldroot/a"]).lacks("Detach /oldroot/a/b");
    steps.in_order(&["Sync gpfs on /oldroot/c", "Unmount /oldroot/c"]);
    assert!(steps.0.io_path(steps.get("Sync gpfs on /oldroot/c")).has_unseen_disks);
}

#[test]
fn swap_is_turned_off_after_memory_is_freed_and_before_its_file_system_goes() {
    let swap = Swap { path: "/oldroot/swap".into(), device: None };
    let example = Example::new().mount("tmpfs", "", "/oldroot/tmp");
    let steps = example.with(|it| it.snapshot.swaps.raw.push(swap)).plan(Goal::Mounts);
    steps.in_order(&["Detach /oldroot/tmp", "Swapoff /oldroot/swap", "Unmount /oldroot"]);
}

#[test]
fn a_medium_that_is_mounted_inside_the_root_that_it_carries_is_moved_out() {
    let example = Example::new().disk("sdb").loop_device("loop0", "/oldroot/live/medium/root");
    let example = example.mount("ext4", "loop0", "/oldroot/live");
    let steps = example.mount("ext4", "sdb", "/oldroot/live/medium").plan(Goal::Mounts);
    let medium = "/oldroot/live/medium";
    steps.in_order(&[
        &format!("Move {medium}"),
        "Unmount /oldroot/live",
        "Remove loop0",
        &format!("Unmount {medium}"),
    ]);
}

#[test]
fn a_stuck_mount_is_moved_so_that_its_parent_can_go() {
    let example = stack()
        .with(|it| it.retries.failed.extend([ResourceKey::Mount(it.mount_id("/oldroot/home"))]));
    let steps = example.plan(Goal::Mounts);
    steps.in_order(&["Move /oldroot/home", "Unmount /oldroot"]);
    steps.independent("Unmount /oldroot/home", "Unmount /oldroot");
}

#[test]
fn once_something_is_stuck_local_file_systems_are_remounted_read_only() {
    let remount = "RemountReadOnly ext4 on /oldroot";
    let mut example = Example::new()
        .process("/oldroot", |process| (process.may_serve, process.ignores_sigterm) = (true, true));
    example.plan(Goal::Mounts).lacks(remount);
    example.retries.escalation = Escalation::RemountReadOnly;
    example.plan(Goal::Mounts).in_order(&[SYNC_ROOT, remount, "Unmount /oldroot"]);
    // Not under a process that may be serving a sync.
    example.retries.running.is_syncing = true;
    example.plan(Goal::Mounts).lacks(remount);
}

#[test]
fn a_holder_gets_sigterm_at_once_unless_it_could_be_serving_a_disk() {
    let steps = stack().process("/oldroot", |_| {}).plan(Goal::Mounts);
    steps.terminates(Manner::Process).independent("Terminate 7 (p)", SYNC_ROOT);
    let mut example = stack().process("/oldroot", |process| process.may_serve = true);
    example.plan(Goal::Mounts).in_order(&["Postponed 7 (p)"]);
    example = example.synced();
    example.plan(Goal::Mounts).terminates(Manner::Process);
    example.retries.running.syncs.push(None);
    example.plan(Goal::Mounts).in_order(&["Postponed 7 (p)"]);
}

#[test]
fn no_file_system_is_taken_from_a_process_that_may_still_save() {
    let mut example = stack().process("/oldroot", |_| {});
    example.retries.escalation = Escalation::RemountReadOnly;
    example.retries.failed.insert(ResourceKey::Mount(example.mount_id("/oldroot/home")));
    example.retries.running.saving.insert(7);
    let steps = example.plan(Goal::Everything);
    steps.in_order(&["Sync ext4 on /oldroot/home", "Postponed /oldroot/home", "Remove lv"]);
    steps.lacks("RemountReadOnly ext4 on /oldroot/home").lacks("Move /oldroot/home");
    example.retries.running.saving.clear();
    example.give_up(ResourceKey::Process(7));
    example.plan(Goal::Mounts).in_order(&["Kill 7 (p)", "Unmount /oldroot"]);
    let deaf = stack().process("/oldroot", |process| process.ignores_sigterm = true);
    deaf.plan(Goal::Mounts).in_order(&["Kill 7 (p)", "Unmount /oldroot"]);
}

#[test]
fn a_process_that_holds_nothing_is_killed_only_when_a_holder_cannot_be_found() {
    let mut example = Example::new().process("/", |_| {});
    example.plan(Goal::Everything).lacks("Terminate 7 (p)");
    example.retries.escalation = Escalation::KillRemaining;
    example.plan(Goal::Everything).terminates(Manner::Process);
}

#[test]
fn a_daemon_outlives_what_it_serves_unless_it_runs_from_that_or_that_will_not_go() {
    let daemon = |process: &mut Process| process.role = Some(DaemonRole::Fuse);
    let fuse = || stack().mount("fuse", "", "/oldroot/f");
    let mut example = fuse().process("/oldroot", daemon);
    let steps = example.plan(Goal::Mounts);
    steps.in_order(&["Unmount /oldroot/f", "Terminate 7 (p)"]).terminates(Manner::FuseDaemon);
    steps.lacks("Unmount /oldroot/home");
    assert_eq!(steps.0.io_path(steps.get("Unmount /oldroot/f")).processes, [7]);
    example.retries.escalation = Escalation::StopPostponing;
    let steps = example.plan(Goal::Mounts);
    assert!(!steps.waits_for(steps.get("Terminate 7 (p)"), "Unmount /oldroot/f"));
    let steps = fuse().process("/oldroot/f", daemon).plan(Goal::Mounts);
    steps.in_order(&["Sync fuse on /oldroot/f", "Terminate 7 (p)"]);
}

#[test]
fn a_snapshot_goes_after_its_origin_and_stays_while_that_does() {
    let example = Example::new().disk("sdb").dm("lv-real", "LVM-", &["sdb"]);
    let example =
        example.dm("old-cow", "LVM-", &["sdb"]).dm("old", "LVM-", &["lv-real", "old-cow"]);
    let mut example = example.dm("lv", "LVM-", &["lv-real"]).with(|it| it.snapshot.mounts.clear());
    example.plan(Goal::Dm).in_order(&["Remove lv", "Remove old", "Remove old-cow"]);
    example = example.mount("ext4", "lv", "/");
    example.keep = Keep::RunningRoot;
    example.plan(Goal::Dm).lacks("Remove old");
}

#[test]
fn nothing_is_quiesced_or_wiped_while_a_step_is_still_waited_for() {
    let mut example = stack();
    example.retries.running.steps.push(None);
    assert!(example.plan(Goal::Quiesce).0.steps.is_empty());
}

#[test]
fn neither_a_cluster_nor_what_reboot_writes_through_is_frozen() {
    let example = Example::new().disk("sdb").mount("gfs2", "sdb", "/oldroot/shared");
    let example = example.disk("sdc").mount("ext4", "sdc", "/oldroot/host");
    let example =
        example.loop_device("loop0", "/oldroot/host/file").dm("leg_imeta", "LVM-", &["loop0"]);
    let steps = example.dm("leg", "LVM-", &["leg_imeta"]).plan(Goal::Quiesce);
    let is_frozen = |name| {
        let operation = &steps.get(&format!("RemountReadOnly {name}")).operation;
        matches!(operation, Operation::RemountReadOnly { read_only, .. } if read_only.if_busy == IfBusy::Freeze)
    };
    let names = ["gfs2 on /oldroot/shared", "ext4 on /oldroot/host", "ext4 on /oldroot"];
    assert_eq!(names.map(is_frozen), [false, false, true]);
}

#[test]
fn a_disk_behind_a_server_is_synced_by_its_device_and_a_dead_server_is_forced() {
    let example = Example::new().disk("sdb").mount("nfs", "", "/oldroot/net");
    let mut example = example.mount("ext4", "sdb", "/oldroot/net/local");
    example
        .plan(Goal::Mounts)
        .in_order(&["MountByDevice ext4 on /oldroot/net/local", "Unmount /oldroot/net/local"]);
    example.give_up(ResourceKey::Mount(example.mount_id("/oldroot/net/local")));
    let steps = example.plan(Goal::Mounts);
    steps
        .in_order(&["ForceUnmount /oldroot/net", "Unmount /oldroot"])
        .lacks("Unmount /oldroot/net/local");
}

#[test]
fn a_detached_file_system_is_reached_by_its_device() {
    let example = Example::new().disk("sdb").dm("lv", "LVM-", &["sdb"]).with(|it| {
        let devices = vec![it.number("lv")];
        it.snapshot.superblocks.push(Superblock { fstype: "xfs", devices });
    });
    example.plan(Goal::Dm).in_order(&["MountByDevice xfs on lv", "Remove lv"]);
}

#[test]
fn a_step_that_was_attempted_is_not_planned_again() {
    let step_key = StepKey { resource: ResourceKey::AllFilesystems, kind: StepKind::Sync };
    Example::new().plan(Goal::Mounts).in_order(&[SYNC_ALL]);
    Example::new()
        .with(|it| it.retries.attempted.extend([step_key]))
        .plan(Goal::Mounts)
        .lacks(SYNC_ALL);
}

fn suspended() -> Example {
    let example = Example::new().disk("sdb").dm("lower", "suspended", &["sdb"]);
    example.dm("upper", "suspended", &["lower"]).mount("ext4", "upper", "/oldroot/s")
}

#[test]
fn suspended_mappings_are_resumed_from_the_bottom_if_anything_lies_on_them() {
    let steps = suspended().dm("unused", "suspended", &["sdb"]).plan(Goal::Everything);
    steps.in_order(&["Resume lower", "Resume upper", "Sync ext4 on /oldroot/s"]);
    steps.independent("Resume lower", SYNC_ROOT).lacks("Resume unused");
}

#[test]
fn nothing_is_resumed_while_a_process_may_work_under_the_suspension() {
    let mut example = suspended().process("/", |process| process.controls_dm = true);
    let steps = example.plan(Goal::Everything);
    steps.lacks("Resume upper").terminates(Manner::Daemon);
    example.give_up(ResourceKey::Process(7));
    example.plan(Goal::Everything).in_order(&["Resume upper"]);
}

#[test]
fn a_resync_is_stopped_and_an_idle_network_disk_is_probed() {
    let resyncing = DeviceKind::Md { container: None, resyncing: true };
    let example = Example::new().device("sdb", DeviceKind::RemoteDisk, &[]).device(
        "md0",
        resyncing,
        &["sdb"],
    );
    example.plan(Goal::Sync).independent("StopResync md0", "Flush sdb");
    stack().plan(Goal::Sync).lacks("StopResync md0").lacks("Flush sdb");
}

#[test]
fn only_a_cache_on_a_ram_disk_is_written_back() {
    let example = Example::new().disk("sdb").disk("sdc").disk("ram0").dm("fast", "LVM-", &["ram0"]);
    let example =
        example.dm("in-ram", "LVM-", &["sdb", "fast"]).dm("on-ssd", "LVM-", &["sdb", "sdc"]);
    let steps = example.plan(Goal::Everything);
    let writes_back =
        |name| matches!(steps.get(name).operation, Operation::Remove { write_back: true, .. });
    assert_eq!(
        ["Remove in-ram", "Remove on-ssd", "Remove fast"].map(writes_back),
        [true, false, false]
    );
}

#[test]
fn what_stays_is_made_clean_from_the_top_before_its_key_goes() {
    stack()
        .plan(Goal::Quiesce)
        .in_order(&[
            "RemountReadOnly ext4 on /oldroot/home",
            "Quiesce lv",
            "Quiesce luks",
            "Suspend luks",
            "WipeKey luks",
        ])
        .in_order(&[SYNC_ALL, "Quiesce lv"])
        .lacks("WipeKey lv");
}

fn array_on_luks() -> Example {
    let example = Example::new().disk("sdb").disk("sdc");
    example.dm("one", "CRYPT-", &["sdb"]).dm("two", "CRYPT-", &["sdc"])
}

#[test]
fn an_array_is_quiesced_and_all_its_legs_suspended_before_one_loses_its_key() {
    let steps = array_on_luks().md("md0", &["one", "two"]).plan(Goal::Quiesce);
    steps.in_order(&["MountByDevice md0", "Quiesce md0", "Suspend one", "WipeKey two"]);
    steps.in_order(&["Quiesce md0", "Suspend two", "WipeKey one"]);
    assert!(matches!(
        steps.get("Quiesce md0").operation,
        Operation::Quiesce { block_writes: true, .. }
    ));
    assert_eq!(steps.0.retained_keys, []);
}

#[test]
fn a_multipath_map_that_stays_stops_queueing_only_below_an_array() {
    let example = Example::new().disk("sdb").disk("sdc");
    let example = example.dm("member", "mpath-1", &["sdb"]).dm("alone", "mpath-2", &["sdc"]);
    let steps = example.md("md0", &["member"]).plan(Goal::Quiesce);
    let stops_queueing =
        |name| matches!(steps.get(name).operation, Operation::Quiesce { stop_queueing: true, .. });
    assert_eq!(["Quiesce member", "Quiesce alone"].map(stops_queueing), [true, false]);
}

#[test]
fn a_key_stays_if_its_array_could_record_the_failure_on_another_leg() {
    // The second array then has a leg that stays writable, too.
    let example = array_on_luks().disk("sdd").md("md0", &["one", "two"]).md("md1", &["two", "sdd"]);
    let steps = example.plan(Goal::Quiesce);
    steps.lacks("Suspend one").lacks("WipeKey one").lacks("WipeKey two");
    let name = |node| steps.0.graph.resource(node).name;
    let retained: Vec<_> =
        steps.0.retained_keys.iter().map(|it| [name(it.mapping), name(it.user)]).collect();
    assert_eq!(retained, [["two", "md1"], ["one", "md0"]]);
}

#[test]
fn a_mapping_whose_table_is_unknown_is_asked_for_its_key() {
    Example::new()
        .disk("sdb")
        .dm("bare", "", &["sdb"])
        .plan(Goal::Quiesce)
        .in_order(&["WipeKey bare"]);
    let mixed = array_on_luks().disk("sdd").dm("bare", "", &["sdd"]).md("md0", &["one", "bare"]);
    mixed.plan(Goal::Quiesce).lacks("WipeKey one");
}
