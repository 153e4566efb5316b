//! What a scenario is, the ways to shut it down, and the judging of its end.

use crate::harness::{Action, Bus, Ending, Guest, Setup, To, small_release};
use std::time::Duration;
use std::{env, fs};

/// Who shuts the guest down.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Stage,
    /// Our engine, and then our stage.
    Engine,
    Dracut,
    Systemd,
    /// systemd-shutdown in the engine's place, and then our stage.
    SystemdAsEngine,
    /// Nobody: the control, which shows that the checks can fail.
    PowerCut,
}

impl Route {
    /// A guest that is still up after so long counts as hung.
    fn limit(self) -> Duration {
        Duration::from_secs(match self {
            Self::PowerCut => 0,
            // Longer than one of systemd's waits, which take 90 s.
            Self::Dracut | Self::Systemd => 120,
            Self::Stage | Self::Engine => 240,
            Self::SystemdAsEngine => 420,
        })
    }
}

pub struct Scenario {
    pub name: &'static str,
    /// Its file in `scripts/`, without `.sh`, if that is not its name.
    pub script: Option<&'static str>,
    /// Shell assignments, for a script that several scenarios share.
    pub variables: &'static str,
    pub base: fn() -> Setup,
    pub options: &'static str,
    /// Disks that are plugged in before the script's `trouble`; see `Guest::attach`.
    pub served: &'static [(Bus, &'static str)],
    /// What happens to the hardware after the script's `trouble`.
    pub accident: fn(&Guest),
    /// The volume keys that must have left RAM.
    pub keys: &'static [u8],
    /// What the kernel must report.
    pub kernel_lines: &'static [&'static str],
    /// What it must not report.
    pub kernel_never: &'static [&'static str],
    /// The faults of the judge's that Linux 5.10 makes unavoidable.
    pub excused_on_debian_11: &'static [&'static str],
    /// What we must have said and done besides. The peers are not held to it.
    pub conduct: fn(&Ending),
}

/// Trouble on and around the stack, all of which must be released.
pub const ON_STACK: Scenario = Scenario {
    name: "",
    script: None,
    variables: "",
    base: || Guest::small().on_stack(),
    options: "",
    served: &[],
    accident: |_| {},
    keys: &[1],
    kernel_lines: &[ROOT_UNMOUNTED, "md0 stopped"],
    kernel_never: &[],
    excused_on_debian_11: &[],
    conduct: releases_everything,
};

pub const ROOT_UNMOUNTED: &str = "(dm-1): unmounting";

pub fn is_debian_11() -> bool {
    small_release() == "11"
}

/// Linux 5.10's ext4 does not, so there only the disks tell.
pub fn kernel_logs_unmounts() -> bool {
    !is_debian_11()
}

pub fn releases_everything(ending: &Ending) {
    ending.assert_shows("pivotdown: released everything");
    ending.assert_lacks("no answer").assert_lacks("may be lost").assert_lacks("I/O error");
}

#[track_caller]
pub fn ends_within(ending: &Ending, seconds: f64) {
    assert!(ending.seconds() <= seconds, "it took {} s", ending.seconds());
}

/// Some line of ours holds all of `parts`.
#[track_caller]
pub fn says(ending: &Ending, parts: &[&str]) {
    let mut ours = ending.console.lines().filter(|line| line.contains("pivotdown: "));
    assert!(ours.any(|line| parts.iter().all(|part| line.contains(part))), "no line has {parts:?}");
}

impl Scenario {
    /// With `PIVOTDOWN_PEER` set, that peer takes the place of our stage or our engine.
    pub fn passes(&self, route: Route) {
        let route = match env::var("PIVOTDOWN_PEER").as_deref() {
            Ok("dracut") => Route::Dracut,
            Ok("systemd") if route == Route::Engine => Route::SystemdAsEngine,
            Ok("systemd") => Route::Systemd,
            Ok(other) => panic!("PIVOTDOWN_PEER is {other:?}, not dracut or systemd"),
            Err(_) => route,
        };
        let mut ending = self.shut_down(route);
        let faults = self.judge(&mut ending, route);
        assert!(faults.is_empty(), "{}", faults.join(", "));
        if matches!(route, Route::Stage | Route::Engine) {
            (self.conduct)(ending.assert_lacks("the teardown crashed"));
        }
    }

    /// Every key is found, and the disks show damage, when nothing is released.
    pub fn fails_without_teardown(&self) {
        let mut ending = self.shut_down(Route::PowerCut);
        let faults = self.judge(&mut ending, Route::PowerCut);
        let count = |text| faults.iter().filter(|fault| fault.contains(text)).count();
        assert_eq!(count("in RAM"), self.keys.len(), "{faults:?}");
        assert_eq!(count("never reported"), self.kernel_lines.len(), "{faults:?}");
        assert!(count("is dirty") + count("lost data") > 0, "{faults:?}");
    }

    fn shut_down(&self, route: Route) -> Ending {
        let mut guest = (self.base)().prepare(&self.call("build")).start();
        let (root, to) = match route {
            Route::Stage => ("root_minimal", Some(To::Stage)),
            Route::Engine => ("root_minimal", Some(To::Engine)),
            Route::Dracut => ("root_dracut", Some(To::Dracut)),
            Route::Systemd => ("root_systemd", Some(To::SystemdAsStage)),
            Route::SystemdAsEngine => ("root_minimal", Some(To::Systemd)),
            Route::PowerCut => (":", None),
        };
        let extra = env::var("PIVOTDOWN_OPTIONS").unwrap_or_default();
        guest.run(&format!("{root}; options rd.shutdown.timeout.kill=2 {} {extra}", self.options));
        self.served.iter().for_each(|&(bus, name)| guest.attach(bus, name));
        guest.run(&self.call("trouble"));
        (self.accident)(&guest);
        if let Some(to) = to {
            guest.begin_hand_over(to, "poweroff");
        }
        guest.end_within(route.limit())
    }

    /// What is wrong, as seen from outside.
    fn judge(&self, ending: &mut Ending, route: Route) -> Vec<String> {
        let mut faults = Vec::new();
        let end = match ending.action {
            Action::PowerOff => format!("{:.1} s", ending.seconds()),
            other => {
                faults.push(format!("ended as {other:?}"));
                "no end".to_owned()
            }
        };
        let can_show = |line: &&&str| kernel_logs_unmounts() || !line.contains("unmounting");
        let missing = self.kernel_lines.iter().filter(can_show).filter(|line| !ending.shows(line));
        faults.extend(missing.map(|line| format!("never reported {line:?}")));
        let forbidden = self.kernel_never.iter().filter(|line| ending.shows(line));
        faults.extend(forbidden.map(|line| format!("reported {line:?}")));
        let kept = self.keys.iter().filter(|&&key| ending.key_in_ram(key));
        faults.extend(kept.map(|key| format!("key {key} is in RAM")));
        let findings = ending.inspect().run(&self.call("verify"));
        faults.extend(findings.lines().filter_map(|it| Some(it.strip_prefix("fault: ")?.into())));
        faults.retain(|fault| {
            !(is_debian_11() && self.excused_on_debian_11.contains(&fault.as_str()))
        });
        println!("{} by {route:?}: {end}, faults: {faults:?}", self.name);
        faults
    }

    fn call(&self, function: &str) -> String {
        let read = |name| {
            let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/guests/scenarios/scripts");
            fs::read_to_string(format!("{directory}/{name}.sh")).unwrap()
        };
        let script = read(self.script.unwrap_or(self.name));
        format!("{}{script}{}\n{function}", read("common"), self.variables)
    }
}
