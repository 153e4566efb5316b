use super::*;

const FOR_DATA: [Wait; 4] = [Wait::LiveDisk, Wait::BlockDevice, Wait::FileServer, Wait::FuseDaemon];

fn gate(options: &str) -> Gate {
    Gate::new(&Options::of_text(options), KILL)
}

/// After how many seconds the gate opens, and why.
fn opens(gate: &Gate, facts: Facts) -> Option<(u64, Reason)> {
    let lasted = gate.ask(facts).err().unwrap_or(Some(Duration::ZERO))?;
    assert!(lasted.is_zero() || gate.ask(Facts { lasted: lasted / 2, ..facts }).is_err());
    Some((lasted.as_secs(), gate.ask(Facts { lasted, ..facts }).unwrap().reason()))
}

fn waits(options: &str, wait: Wait) -> Option<u64> {
    opens(&gate(options), Facts::of(wait, Duration::ZERO)).map(|(seconds, _)| seconds)
}

#[test]
fn by_default_each_wait_gets_what_systemd_allows_however_much_was_waited() {
    let gate = Gate { waited: Duration::from_secs(9999), ..gate("") };
    for (wait, seconds, reason) in [
        (Wait::SyncBeforeSignal, 30, Reason::HadItsTime),
        (Wait::Process, 90, Reason::HadItsTime),
        (Wait::FileServer, 240, Reason::HadItsTime),
        (Wait::FuseDaemon, 120, Reason::HadItsTime),
        (Wait::BlockDevice, 600, Reason::Limit(Limit::Data)),
        (Wait::LiveDisk, 600, Reason::Limit(Limit::Data)),
    ] {
        assert_eq!(opens(&gate, Facts::of(wait, Duration::ZERO)), Some((seconds, reason)));
    }
}

#[test]
fn the_time_that_systemd_shutdown_has_waited_counts() {
    let after = |waited| {
        let gate = Gate { waited_by_init: Duration::from_secs(waited), ..gate("") };
        opens(&gate, Facts::of(Wait::BlockDevice, Duration::ZERO)).unwrap().0
    };
    assert_eq!([0, 210, 999].map(after), [600, 390, 30]);
}

#[test]
fn a_raised_timeout_is_not_capped() {
    for wait in FOR_DATA {
        assert_eq!(waits("rd.shutdown.timeout.umount=1h", wait), Some(3600), "{wait:?}");
        assert_eq!(waits("rd.shutdown.timeout.data=1h", wait), Some(3600), "{wait:?}");
        assert_eq!(waits("rd.shutdown.timeout.data=0", wait), None, "{wait:?}");
        assert_eq!(waits("rd.shutdown.timeout.umount=0", wait), Some(600), "{wait:?}");
        assert_eq!(waits("rd.shutdown.timeout.umount=0 rd.shutdown.timeout=0", wait), None);
    }
    assert_eq!(waits("rd.shutdown.timeout.umount=1h", Wait::Other), Some(3600));
}

#[test]
fn a_limit_that_the_user_has_set_ends_a_wait_and_is_named() {
    let ends = |gate: &Gate, wait| opens(gate, Facts::of(wait, Duration::ZERO)).unwrap();
    let umount = gate("rd.shutdown.timeout.umount=8 rd.shutdown.timeout.kill=2");
    assert_eq!(ends(&umount, Wait::FileServer), (8, Reason::Limit(Limit::Umount)));
    assert_eq!(ends(&umount, Wait::Process), (2, Reason::Limit(Limit::Kill)));
    assert_eq!(ends(&umount, Wait::LiveDisk).0, 600);
    let total = Gate { waited: Duration::from_secs(40), ..gate("rd.shutdown.timeout=60") };
    let deadline = Gate { time_left: Some(Duration::ZERO), ..gate("") };
    for wait in FOR_DATA {
        assert_eq!(ends(&total, wait), (3, Reason::Limit(Limit::Total)));
        assert_eq!(ends(&deadline, wait), (0, Reason::Limit(Limit::Deadline)));
    }
}

#[test]
fn with_nothing_at_stake_an_outage_gets_two_seconds() {
    for (stake, reason) in
        [(Stake::Nothing, Reason::NothingUnwritten), (Stake::GivenUp, Reason::GivenUp)]
    {
        let facts = Facts { stake, ..Facts::of(Wait::BlockDevice, Duration::ZERO) };
        assert_eq!(opens(&gate(""), facts), Some((2, reason)));
    }
}

#[test]
fn only_the_default_limit_of_a_hook_waits_while_it_writes() {
    let (long, moment) = (Duration::from_secs(500), Duration::from_secs(1));
    assert!(gate("").ask_for_hook(None, long, moment).is_err());
    assert!(gate("").ask_for_hook(None, long, KILL).is_ok());
    assert!(gate("").ask_for_hook(Some(KILL), long, moment).is_ok());
    assert!(gate("rd.shutdown.timeout.hook=90").ask_for_hook(None, long, moment).is_ok());
    assert_eq!(gate("rd.shutdown.timeout.hook=0").ask_for_hook(None, long, long), Err(None));
}

#[test]
fn a_step_waits_for_each_other_that_was_not_given_up() {
    let timed_out = Permit(Reason::HadItsTime);
    assert_eq!(after([]), Some(Permit(Reason::NothingUnwritten)));
    assert_eq!(after([Some(timed_out)]), Some(timed_out));
    assert_eq!([after([Some(timed_out), None]), without([None])], [None, None]);
    assert!(without([]).is_some_and(Permit::may_lose));
}
