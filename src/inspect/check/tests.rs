use super::facts::{Facts, Rehearsal};
use super::judge::judge;
use super::*;
use crate::inits::Init;
use crate::inspect::hooks::Hooks;
use crate::install::{Fault, Status};
use crate::options::{OnFailure, Options, Problem, Warning};

fn image(needs: u64) -> Rehearsal {
    Rehearsal::Reads { image: "/boot/initrd".into(), entries: 9, needs, limit: 100 << 20 }
}

fn status(init: Init, problems: &[&str]) -> Result<Status, String> {
    let fault = |problem: &&str| Fault { problem: (*problem).into(), remedy: "mend".into() };
    Ok(Status { init: Some(init), engine: false, faults: problems.iter().map(fault).collect() })
}

fn outlook(change: impl FnOnce(&mut Facts)) -> Outlook {
    let mut facts = Facts {
        is_root: true,
        status: status(Init::Systemd, &[]),
        why_wanted: Some("/ is on crypt luks".into()),
        is_armed: true,
        options: Options::default(),
        warnings: Vec::new(),
        rehearsal: image(1 << 20),
        image_maker: Some("dracut --force"),
        hooks: Hooks::default(),
        report_place: Ok("/boot on sda2".into()),
    };
    change(&mut facts);
    judge(&facts)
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
    let off = || status(Init::Systemd, &["off"]);
    assert_eq!(faults(|it| (it.status, it.is_armed) = (off(), false)), "Failure install, stays");
    assert_eq!(faults(|it| it.status = off()), "Failure install, Warning pivot, stays");
    assert_eq!(faults(|it| it.status = Err("no bus".into())), "Failure install, stays");
    assert_eq!(faults(|it| it.status = status(Init::Runit, &[])), "Failure pivot, stays");
    assert_eq!(faults(|it| it.rehearsal = Rehearsal::Fails("cut".into())), "Failure image, stays");
    assert_eq!(faults(|it| it.rehearsal = Rehearsal::TooSlow), "Failure image, stays");
    assert_eq!(faults(|it| it.rehearsal = image((100 << 20) + 1)), "Failure memory, stays");
    assert_eq!(faults(|it| it.rehearsal = image(100 << 20)), "pivots");
}

#[test]
fn a_fault_that_the_shutdown_gets_over_only_warns() {
    assert_eq!(faults(|it| it.rehearsal = Rehearsal::NoImage), "Warning image, pivots");
    assert_eq!(faults(|it| it.is_armed = false), "Warning pivot, pivots");
    assert_eq!(faults(|it| it.report_place = Err("md".into())), "Warning report, pivots");
    assert_eq!(faults(|it| it.options.shell = Some(true)), "Warning shell, pivots");
    let falls_back = |it: &mut Facts| {
        (it.rehearsal, it.options.on_failure) =
            (Rehearsal::Fails("cut".into()), OnFailure::Minimal);
    };
    assert_eq!(faults(falls_back), "Warning image, pivots");
    let needs_nothing = |it: &mut Facts| {
        (it.why_wanted, it.rehearsal) = (None, Rehearsal::Needless);
        it.status = status(Init::Systemd, &["not installed"]);
    };
    assert_eq!(faults(needs_nothing), "Warning install, stays");
}

#[test]
fn a_stall_or_a_refused_hook_fails_though_it_pivots() {
    assert_eq!(faults(|it| it.options.break_shutdown = true), "Failure shell, pivots");
    assert_eq!(faults(|it| it.hooks.refusals.push("ups".into())), "Failure hooks, pivots");
}

#[test]
fn what_only_root_can_see_is_not_taken_for_good() {
    let as_user = |it: &mut Facts| (it.is_root, it.rehearsal) = (false, Rehearsal::NoImage);
    assert_eq!(faults(as_user), "Failure image, stays");
}

#[test]
fn a_file_name_in_a_remedy_is_one_word_to_a_shell() {
    let problem = Problem::OpenQuote { key: "rd.ctty".into() };
    let warning = Warning { file: "/run/a'; $(b).conf".into(), line: Some(1), problem };
    let outlook = outlook(|it| it.warnings.push(warning));
    let remedy = outlook.findings.iter().find_map(|finding| finding.remedy.as_deref());
    assert_eq!(remedy, Some(r"sudoedit '/run/a'\''; $(b).conf'"));
}
