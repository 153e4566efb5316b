//! Turns facts into findings. No I/O.

mod time_and_wipe;

use super::facts::{DryRun, Facts, IMAGE_TIMEOUT};
use super::remedies::{edit, quote, set_option};
use super::{Finding, Level, Outlook};
use crate::fs::paths::RUNTIME_CMDLINE_DIRECTORY;
use crate::init::{Fault, Init};
use crate::options::{DROP_IN_DIRECTORY, ReportStore};
use std::collections::BTreeSet;
use std::time::Duration;

pub fn evaluate(facts: &Facts) -> Outlook {
    let pivot_wanted = facts.decision.why_wanted().is_some();
    let mut all = Findings { facts, pivot_wanted, findings: Vec::new() };
    all.installation();
    all.pivot();
    all.image();
    let will_pivot = pivot_wanted && !all.has_failed();
    all.arming(will_pivot);
    all.hooks();
    all.options();
    all.timeouts();
    all.duration();
    all.wipe(will_pivot);
    all.shell();
    all.report();
    Outlook { ok: !all.has_failed(), pivot_wanted, will_pivot, findings: all.findings }
}

struct Findings<'a> {
    facts: &'a Facts,
    pivot_wanted: bool,
    findings: Vec<Finding>,
}

impl Findings<'_> {
    fn ok(&mut self, topic: &'static str, text: impl Into<String>) {
        self.add(Level::Ok, topic, text, "");
    }

    /// `remedy` is a command for root, or empty.
    fn add(&mut self, level: Level, topic: &'static str, text: impl Into<String>, remedy: &str) {
        let remedy = (!remedy.is_empty()).then(|| self.facts.caller.adapt(remedy));
        self.findings.push(Finding { level, topic, text: text.into(), remedy });
    }

    fn has_failed(&self) -> bool {
        self.findings.iter().any(|finding| finding.level == Level::Failure)
    }

    fn has_engine(&self) -> bool {
        self.facts.status.as_ref().is_ok_and(|status| status.engine)
    }

    fn init(&self) -> Option<&'static dyn Init> {
        self.facts.status.as_ref().ok().and_then(|status| status.init)
    }

    /// A machine that needs no pivot shuts down well without us.
    fn fault_level(&self) -> Level {
        if self.pivot_wanted { Level::Failure } else { Level::Warning }
    }

    fn installation(&mut self) {
        let level = self.fault_level();
        let status = match &self.facts.status {
            Ok(status) => status,
            Err(cause) => return self.add(level, "install", cause, ""),
        };
        for Fault { problem, remedy } in &status.faults {
            self.add(level, "install", problem, remedy);
        }
        status.overridden.iter().for_each(|text| self.add(Level::Warning, "install", text, ""));
        if let (Some(init), true) = (status.init, status.faults.is_empty()) {
            let engine = if status.engine { ", with the engine" } else { "" };
            self.ok("install", format!("active under {init}{engine}"));
        }
    }

    fn pivot(&mut self) {
        let decision = &self.facts.decision;
        match (decision.why_wanted(), self.init().and_then(Init::pivot_obstacle)) {
            (Some(reason), Some(obstacle)) => {
                let text = format!("wanted, because {reason}, but {obstacle}");
                self.add(Level::Failure, "pivot", text, "");
            }
            (Some(reason), None) => self.ok("pivot", format!("wanted, because {reason}")),
            (None, _) => {
                let reason = decision.why_not().unwrap_or("/ and /usr are on plain disks");
                self.ok("pivot", format!("not wanted: {reason}"));
            }
        }
    }

    fn image(&mut self) {
        const INSTEAD: &str = "; the minimal root will take its place";
        let facts = self.facts;
        let use_minimal_root = set_option("root", "minimal");
        let regenerate = facts.generator.unwrap_or(&use_minimal_root);
        let (level, instead) =
            if facts.falls_back { (Level::Warning, INSTEAD) } else { (Level::Failure, "") };
        match &facts.dry_run {
            DryRun::NotNeeded => {}
            DryRun::Minimal => {
                self.ok("image", "none is read: the minimal root serves (rd.shutdown.root)")
            }
            DryRun::NoImage | DryRun::Fails(_) if !facts.caller.is_root => {
                let text = "cannot be found or read without root";
                self.add(Level::Failure, "image", text, "pivotdown check");
            }
            DryRun::NoImage => {
                let text = format!("none of the running kernel is found{INSTEAD}");
                self.add(Level::Warning, "image", text, regenerate);
            }
            DryRun::Refused(reason) => {
                self.add(Level::Warning, "image", format!("{reason}{INSTEAD}"), "")
            }
            DryRun::Fails(cause) => {
                self.add(level, "image", format!("{cause}{instead}"), regenerate)
            }
            DryRun::TooSlow => {
                let text = format!("not read in {} s{instead}", IMAGE_TIMEOUT.as_secs());
                self.add(level, "image", text, &use_minimal_root);
            }
            DryRun::Reads { image, is_only_microcode: true, .. } => {
                let text =
                    format!("{image} holds only microcode, and so none of the initramfs's hooks");
                self.add(Level::Warning, "image", text, regenerate);
            }
            DryRun::Reads { image, entries, needs, limit, .. } => {
                self.ok("image", format!("{image} reads to its end: {entries} entries"));
                let need = format!("the image needs {} MiB", needs.div_ceil(1 << 20));
                let mebibytes = limit >> 20;
                if needs <= limit {
                    self.ok("memory", format!("{need}; the limit is {mebibytes} MiB"));
                } else {
                    let text = format!("{need}, but the limit is {mebibytes} MiB{instead}");
                    self.add(level, "memory", text, &use_minimal_root);
                }
            }
        }
    }

    fn arming(&mut self, will_pivot: bool) {
        let facts = self.facts;
        if let Some(path) = facts.other_tools_stage.as_ref().filter(|_| self.pivot_wanted) {
            let when = if facts.falls_back { "not run" } else { "run only if our restore fails" };
            let text = format!("{path} is another tool's, and will {when}");
            self.add(Level::Warning, "pivot", text, "");
        }
        // Under the other inits only the engine pivots, and a forced reboot calls reboot(2) directly.
        if !self.init().is_some_and(Init::pivots_by_itself) || !self.pivot_wanted {
            return;
        }
        let is_active = facts.status.as_ref().is_ok_and(|status| status.faults.is_empty());
        if facts.is_armed && !is_active {
            let text =
                "an earlier root waits in /run/initramfs, so this one shutdown may still pivot";
            self.add(Level::Warning, "pivot", text, "pivotdown install");
        } else if will_pivot && !facts.is_armed {
            let text = "no root waits in /run/initramfs, so a forced reboot would not pivot";
            self.add(Level::Warning, "pivot", text, "pivotdown arm");
        }
    }

    fn hooks(&mut self) {
        const LIST: &str = "pivotdown modules";
        let Facts { hooks, copy_problems, .. } = self.facts;
        let mut refusals: BTreeSet<String> = hooks.refusals.iter().cloned().collect();
        let mut warnings = hooks.idle_local_modules.clone();
        for problem in copy_problems {
            match problem.is_refused {
                true => {
                    refusals.extend([format!("{} is refused: {}", problem.hook, problem.cause)])
                }
                false => warnings.push(format!("{} {}", problem.hook, problem.cause)),
            }
        }
        warnings.extend(hooks.unseen.iter().map(|unseen| format!("cannot see {unseen}")));
        refusals.iter().for_each(|refusal| self.add(self.fault_level(), "hooks", refusal, LIST));
        warnings.iter().for_each(|warning| self.add(Level::Warning, "hooks", warning, LIST));

        let is_copied =
            |name: &str| !copy_problems.iter().any(|it| it.is_refused && it.hook == name);
        let running: Vec<_> = hooks.running.iter().filter(|(_, name)| is_copied(name)).collect();
        let needs_pivot = running.iter().filter(|(phase, _)| phase != "system-shutdown").count();
        match (running.len(), self.facts.decision.why_not()) {
            (0, _) if !refusals.is_empty() || !warnings.is_empty() => {}
            (0, _) => self.ok("hooks", "there are none"),
            (count, _) if self.pivot_wanted || needs_pivot == 0 => {
                self.ok("hooks", format!("{count} will run"));
            }
            (_, Some(reason)) => {
                let text =
                    format!("{needs_pivot} will not run: there is no pivot, because {reason}");
                self.add(Level::Warning, "hooks", text, LIST);
            }
            (count, None) => self.ok("hooks", format!("{count} would run after a pivot")),
        }
    }

    fn options(&mut self) {
        let Facts { loaded, near_misses, .. } = self.facts;
        for warning in &loaded.warnings {
            self.add(Level::Warning, "options", warning.to_string(), &edit(&warning.file));
        }
        for path in near_misses {
            let name = path.rsplit('/').next().unwrap_or_default().trim_end_matches(".conf");
            let target = quote(&format!("{DROP_IN_DIRECTORY}/{name}.conf"));
            let remedy = format!("mkdir -p {DROP_IN_DIRECTORY} && mv -i {} {target}", quote(path));
            self.add(Level::Warning, "options", format!("{path} is not read"), &remedy);
        }
        if loaded.warnings.is_empty() && near_misses.is_empty() {
            self.ok("options", "all are understood");
        }
    }

    /// One line for each timeout that is set, and one for the rest.
    fn timeouts(&mut self) {
        let loaded = &self.facts.loaded;
        let options = &loaded.options;
        let mut defaults = Vec::new();
        for (name, timeout, can_be_unlimited) in [
            ("timeout", options.total_timeout, true),
            ("timeout.data", options.data_timeout, true),
            ("timeout.umount", options.operation_timeout, false),
            ("timeout.hook", options.hook_timeout, true),
            ("timeout.kill", options.kill_timeout, false),
        ] {
            let Some(origin) = loaded.origins.get(&*format!("rd.shutdown.{name}")) else {
                defaults.extend(timeout.map(|it| format!("{name}={}", spell(it))));
                continue;
            };
            let value = spell(timeout.unwrap_or_default());
            let text = format!("rd.shutdown.{name}={value}, from {}:{}", origin.file, origin.line);
            if timeout.is_none() && can_be_unlimited {
                let text = format!("{text}, so a shutdown may wait for ever");
                self.add(Level::Warning, "limits", text, &edit(&origin.file));
            } else {
                self.ok("limits", text);
            }
        }
        if !defaults.is_empty() {
            self.ok("limits", format!("by default: {}", defaults.join(", ")));
        }
    }

    fn shell(&mut self) {
        let loaded = &self.facts.loaded;
        let options = &loaded.options;
        let point =
            [(options.break_pre_shutdown, "pre-shutdown"), (options.break_shutdown, "shutdown")]
                .into_iter()
                .find_map(|(is_set, point)| is_set.then_some(point));
        let origin = loaded.origins.get(if point.is_some() { "rd.break" } else { "rd.shell" });
        let from = origin.map(|it| format!(" (from {}:{})", it.file, it.line)).unwrap_or_default();
        let mut remedy = origin.map(|origin| edit(&origin.file)).unwrap_or_default();
        if remedy.is_empty() && options.wants_shell() {
            // The last source of all. It lasts for this boot.
            let directory = RUNTIME_CMDLINE_DIRECTORY;
            remedy = format!("mkdir -p {directory} && echo rd.shell=0 >{directory}/zz-shell.conf");
        }
        let (level, text) = match (point, options.wants_shell()) {
            (Some(point), true) => (
                self.fault_level(),
                format!("rd.break={point} will stall the shutdown until someone leaves the shell"),
            ),
            (Some(point), false) => (
                Level::Warning,
                format!("rd.break={point} is set, though rd.shell=0 forbids the shell"),
            ),
            (None, true) => {
                (Level::Warning, "rd.shell will open a shell if the final action fails".into())
            }
            (None, false) => return self.ok("shell", "none is armed"),
        };
        self.add(level, "shell", text + &from, &remedy);
    }

    fn report(&mut self) {
        let facts = self.facts;
        let has_engine = self.has_engine();
        match &facts.report_store {
            _ if facts.loaded.options.report == ReportStore::Off => {
                self.ok("report", "none is kept (rd.shutdown.report=off)");
            }
            _ if !self.pivot_wanted && !has_engine => {
                self.ok("report", "there will be none: that takes a pivot, or the engine");
            }
            Ok(store) => self.ok("report", format!("will be stored in {store}")),
            Err(cause) => {
                let text = format!("has no store: {cause}; rd.shutdown.report=DIR names one");
                let remedy =
                    if facts.has_efi { set_option("report", "efi") } else { String::new() };
                self.add(Level::Warning, "report", text, &remedy);
            }
        }
    }
}

/// As an option's value.
fn spell(time: Duration) -> String {
    match time.as_millis() {
        0 => "0".into(),
        ms if ms % 60_000 == 0 => format!("{}min", ms / 60_000),
        ms if ms % 1000 == 0 => format!("{}s", ms / 1000),
        ms => format!("{ms}ms"),
    }
}
