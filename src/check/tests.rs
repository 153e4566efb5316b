use super::facts::{DryRun, Facts};
use super::findings::evaluate;
use super::remedies::Caller;
use super::*;
use crate::init::{Fault, StopLimits, by_name};
use crate::install::Status;
use crate::options::{Loaded, Origin, Problem, Warning};
use crate::preview::hooks::Hooks;
use crate::shutdown_root::Decision;
use std::time::Duration;

fn image(needs: u64) -> DryRun {
    DryRun::Reads {
        image: "/boot/initrd".into(),
        entries: 9,
        needs,
        limit: 100 << 20,
        is_only_microcode: false,
    }
}

fn status(init: &str, problems: &[&str]) -> Result<Status, String> {
    let fault = |problem: &&str| Fault { problem: (*problem).into(), remedy: "fix".into() };
    let faults = problems.iter().map(fault).collect();
    Ok(Status { init: by_name(init), engine: false, faults, overridden: Vec::new() })
}

fn outlook(change: impl FnOnce(&mut Facts)) -> Outlook {
    let mut facts = Facts {
        caller: Caller { is_root: true, has_sudo: true, own_command: "pivotdown".into() },
        status: status("systemd", &[]),
        decision: Decision::Wanted("/ is on crypt luks".into()),
        is_armed: true,
        other_tools_stage: None,
        loaded: Loaded::default(),
        near_misses: Vec::new(),
        dry_run: image(1 << 20),
        falls_back: false,
        generator: Some("dracut --force"),
        hooks: Hooks::default(),
        copy_problems: Vec::new(),
        report_store: Ok("/boot on sda2".into()),
        has_efi: true,
        stop_limits: Some(StopLimits {
            total: Some(Duration::from_secs(1800)),
            delay: Duration::ZERO,
            units: Vec::new(),
        }),
        wipe_time: None,
    };
    change(&mut facts);
    evaluate(&facts)
}

/// Each finding that is not in order, and then whether the shutdown pivots.
fn faults(change: impl FnOnce(&mut Facts)) -> String {
    let outlook = outlook(change);
    let faults = outlook.findings.iter().filter(|finding| finding.level != Level::Ok);
    let text: String = faults.map(|it| format!("{:?} {}, ", it.level, it.topic)).collect();
    assert_eq!(outlook.ok, !text.contains("Failure"));
    format!("{text}{}", if outlook.will_pivot { "pivots" } else { "stays" })
}

#[test]
fn each_cause_of_a_missed_pivot_fails() {
    assert_eq!(faults(|_| {}), "pivots");
    let off = || status("systemd", &["off"]);
    assert_eq!(faults(|it| (it.status, it.is_armed) = (off(), false)), "Failure install, stays");
    assert_eq!(faults(|it| it.status = off()), "Failure install, Warning pivot, stays");
    assert_eq!(faults(|it| it.status = Err("no bus".into())), "Failure install, stays");
    assert_eq!(faults(|it| it.status = status("runit", &[])), "Failure pivot, stays");
    assert_eq!(faults(|it| it.dry_run = DryRun::Fails("cut".into())), "Failure image, stays");
    assert_eq!(faults(|it| it.dry_run = DryRun::TooSlow), "Failure image, stays");
    assert_eq!(faults(|it| it.dry_run = image((100 << 20) + 1)), "Failure memory, stays");
    assert_eq!(faults(|it| it.dry_run = image(100 << 20)), "pivots");
}

#[test]
fn a_fault_that_the_shutdown_gets_over_only_warns() {
    assert_eq!(faults(|it| it.dry_run = DryRun::NoImage), "Warning image, pivots");
    assert_eq!(faults(|it| it.is_armed = false), "Warning pivot, pivots");
    assert_eq!(faults(|it| it.report_store = Err("md".into())), "Warning report, pivots");
    assert_eq!(faults(|it| it.loaded.options.shell = Some(true)), "Warning shell, pivots");
    let falls_back = |it: &mut Facts| {
        (it.dry_run, it.falls_back) = (DryRun::Fails("cut".into()), true);
    };
    assert_eq!(faults(falls_back), "Warning image, pivots");
    let needs_nothing = |it: &mut Facts| {
        (it.decision, it.dry_run) = (Decision::NotNeeded, DryRun::NotNeeded);
        it.status = status("systemd", &["not installed"]);
    };
    assert_eq!(faults(needs_nothing), "Warning install, stays");
}

#[test]
fn a_stall_or_a_refused_hook_fails_though_it_pivots() {
    assert_eq!(faults(|it| it.loaded.options.break_shutdown = true), "Failure shell, pivots");
    assert_eq!(faults(|it| it.hooks.refusals.push("ups".into())), "Failure hooks, pivots");
}

#[test]
fn what_only_root_can_see_is_not_taken_for_good() {
    let as_user = |it: &mut Facts| (it.caller.is_root, it.dry_run) = (false, DryRun::NoImage);
    assert_eq!(faults(as_user), "Failure image, stays");
}

#[test]
fn a_file_name_in_a_remedy_is_one_word_to_a_shell() {
    let problem = Problem::OpenQuote { key: "rd.ctty".into() };
    let warning = Warning { file: "/run/a'; $(b).conf".into(), line: Some(1), problem };
    let outlook = outlook(|it| it.loaded.warnings.push(warning));
    let remedy = outlook.findings.iter().find_map(|finding| finding.remedy.as_deref());
    assert_eq!(remedy, Some(r"${EDITOR:-vi} '/run/a'\''; $(b).conf'"));
}

fn texts(topic: &str, change: impl FnOnce(&mut Facts)) -> Vec<String> {
    let findings = outlook(change).findings.into_iter().filter(|finding| finding.topic == topic);
    findings
        .map(|it| [Some(it.text), it.remedy].into_iter().flatten().collect::<Vec<_>>().join(" -> "))
        .collect()
}

#[test]
fn each_timeout_is_shown_with_its_origin() {
    let set = |it: &mut Facts| {
        it.loaded.options.operation_timeout = Some(Duration::from_millis(1500));
        it.loaded.options.hook_timeout = None;
        for (name, file) in [
            ("rd.shutdown.timeout.umount", "/etc/a.conf"),
            ("rd.shutdown.timeout.hook", "/proc/cmdline"),
        ] {
            it.loaded.origins.insert(name, Origin { file: file.into(), line: 1 });
        }
    };
    let expected = [
        "rd.shutdown.timeout.umount=1500ms, from /etc/a.conf:1",
        "rd.shutdown.timeout.hook=0, from /proc/cmdline:1, so a shutdown may wait for ever",
        "by default: timeout=2min, timeout.data=10min",
    ];
    assert_eq!(texts("limits", set), expected);
}

#[test]
fn a_remedy_suits_the_user_who_will_paste_it() {
    let unarmed =
        |caller| texts("pivot", |it| (it.is_armed, it.caller) = (false, caller)).remove(1);
    let user = |has_sudo| Caller { is_root: false, has_sudo, own_command: "/opt/pd".into() };
    assert!(unarmed(user(true)).ends_with(" -> sudo /opt/pd arm"));
    assert!(unarmed(user(false)).ends_with(" -> su -c '/opt/pd arm'"));
    let compound = user(true).adapt("systemctl unmask pivotdown && pivotdown install");
    assert_eq!(compound, "sudo sh -c 'systemctl unmask pivotdown && /opt/pd install'");
}

#[test]
fn what_will_not_run_or_is_not_read_warns() {
    assert_eq!(faults(|it| it.near_misses.push("/etc/a".into())), "Warning options, pivots");
    assert_eq!(faults(|it| it.hooks.idle_local_modules.push("a".into())), "Warning hooks, pivots");
    assert_eq!(faults(|it| it.other_tools_stage = Some("a".into())), "Warning pivot, pivots");
    assert_eq!(faults(|it| it.dry_run = DryRun::Refused("a".into())), "Warning image, pivots");
    let never = |it: &mut Facts| {
        (it.decision, it.dry_run) = (Decision::Forbidden("never".into()), DryRun::NotNeeded);
        it.hooks.running.push(("last".into(), "50-ups".into()));
    };
    assert_eq!(faults(never), "Warning hooks, stays");
}

fn findings_on(topic: &str, change: impl FnOnce(&mut Facts)) -> Vec<String> {
    let findings = outlook(change).findings.into_iter().filter(|finding| finding.topic == topic);
    findings.map(|finding| format!("{:?} {}", finding.level, finding.text)).collect()
}

#[test]
fn the_longest_shutdown_is_the_sum_of_its_limits_or_the_deadline() {
    let with_slow_units = |facts: &mut Facts| {
        let hour = Some(Duration::from_secs(3600));
        let limits = facts.stop_limits.as_mut().unwrap();
        limits.units =
            vec![("a".into(), None), ("b".into(), hour), ("c".into(), hour.map(|it| it / 40))];
        limits.delay = Duration::from_secs(30);
        facts.hooks.running = ["own", "usual"].map(|name| ("last".into(), name.into())).into();
        facts.hooks.own_timeouts.push(("own".into(), Duration::from_secs(510)));
    };
    let expected = [
        "Warning a may take for ever to stop",
        "Warning b may take 60min to stop",
        "Ok at most 54min (inhibitors 30s, services 30min, processes 90s, storage 12min, hooks 10min), unless systemd-shutdown hangs",
    ];
    assert_eq!(findings_on("time", with_slow_units), expected);
    let within = |seconds| {
        findings_on("time", |facts| {
            with_slow_units(facts);
            facts.loaded.options.deadline = Some(Duration::from_secs(seconds));
        })
    };
    let expected = [
        "Warning a may take for ever to stop, and would be killed",
        "Warning b may take 60min to stop, and would be killed",
        "Ok at most 30s (rd.shutdown.deadline)",
        "Ok services get 25 s, which may cut short a, b, c",
        "Ok a hook gets at most 19 s, or 2 s after slow services, which may cut short own, usual",
    ];
    assert_eq!(within(30)[..5], expected);
    assert!(within(30)[5].starts_with("Warning logind may wait 30s") && within(60).len() == 5);
    assert!(within(2)[3].starts_with("Warning each shutdown is an emergency"));
}

#[test]
fn a_wipe_that_will_not_run_fails() {
    let on = |facts: &mut Facts| {
        (facts.loaded.options.wipe, facts.wipe_time) = (true, Some(Duration::from_millis(2500)));
    };
    assert!(findings_on("wipe", on)[0].starts_with("Ok will take about 3 s; "));
    let without_pivot = faults(|facts| {
        on(facts);
        (facts.decision, facts.dry_run) = (Decision::Forbidden("never".into()), DryRun::NotNeeded);
    });
    assert_eq!(without_pivot, "Failure wipe, stays");
}
