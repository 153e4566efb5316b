//! Turns facts into findings. No I/O.

use super::baked::IN_IMAGE;
use super::facts::{Facts, IMAGE_PATIENCE, Rehearsal};
use super::{Finding, Level, Outlook};
use crate::inits::Init;
use crate::install::Fault;
use crate::options::{OnFailure, ReportPlace, Warning};

const EDIT_OPTIONS: &str = "sudoedit /etc/pivotdown.conf";
const USE_MINIMAL_ROOT: &str = "echo rd.shutdown.root=minimal >>/etc/pivotdown.conf";
const CHOOSE_A_PLACE: &str = "echo rd.shutdown.report=DIR >>/etc/pivotdown.conf";
const DISARM: &str = "take it out of /etc/pivotdown.conf, the kernel command line, \
                      /run/initramfs/cmdline.d or the image";

pub fn judge(facts: &Facts) -> Outlook {
    let mut judge = Judge { facts, findings: Vec::new() };
    judge.installation();
    judge.pivot();
    judge.image();
    let pivot_wanted = facts.why_wanted.is_some();
    let will_pivot = pivot_wanted && !judge.has_failed();
    judge.arming(will_pivot);
    judge.hooks();
    judge.options();
    judge.shell();
    judge.report();
    Outlook { ok: !judge.has_failed(), pivot_wanted, will_pivot, findings: judge.findings }
}

struct Judge<'a> {
    facts: &'a Facts,
    findings: Vec<Finding>,
}

impl Judge<'_> {
    fn ok(&mut self, topic: &'static str, text: impl Into<String>) {
        self.findings.push(Finding { level: Level::Ok, topic, text: text.into(), remedy: None });
    }

    fn add(&mut self, level: Level, topic: &'static str, text: impl Into<String>, remedy: &str) {
        let remedy = Some(remedy.to_owned()).filter(|remedy| !remedy.is_empty());
        self.findings.push(Finding { level, topic, text: text.into(), remedy });
    }

    fn has_failed(&self) -> bool {
        self.findings.iter().any(|finding| finding.level == Level::Failure)
    }

    fn has_engine(&self) -> bool {
        self.facts.status.as_ref().is_ok_and(|status| status.engine)
    }

    /// A machine that needs no pivot shuts down well without us.
    fn fault_level(&self) -> Level {
        if self.facts.why_wanted.is_some() { Level::Failure } else { Level::Warning }
    }

    fn installation(&mut self) {
        let level = self.fault_level();
        let status = match &self.facts.status {
            Ok(status) => status,
            Err(cause) => return self.add(level, "install", cause, "pivotdown install"),
        };
        for Fault { problem, remedy } in &status.faults {
            self.add(level, "install", problem, remedy);
        }
        if let (Some(init), true) = (status.init, status.faults.is_empty()) {
            let engine = if status.engine { ", with the engine" } else { "" };
            self.ok("install", format!("in force under {init}{engine}"));
        }
    }

    fn pivot(&mut self) {
        let init = self.facts.status.as_ref().ok().and_then(|status| status.init);
        match &self.facts.why_wanted {
            Some(reason) if init == Some(Init::Runit) => {
                let text = format!("wanted, because {reason}, but runit cannot hand PID 1 over");
                self.add(Level::Failure, "pivot", text, "");
            }
            Some(reason) => self.ok("pivot", format!("wanted, because {reason}")),
            None => self.ok("pivot", "not wanted: / and /usr are on plain disks"),
        }
    }

    fn image(&mut self) {
        let facts = self.facts;
        let remake = facts.image_maker.unwrap_or(USE_MINIMAL_ROOT);
        let (level, instead) = match facts.options.on_failure {
            OnFailure::Stay => (Level::Failure, ""),
            OnFailure::Minimal => (Level::Warning, "; the minimal root will take its place"),
        };
        match &facts.rehearsal {
            Rehearsal::Needless => {}
            Rehearsal::Minimal => self.ok("image", "none is used (rd.shutdown.root=minimal)"),
            Rehearsal::NoImage | Rehearsal::Fails(_) if !facts.is_root => {
                let text = "cannot be found or read without root";
                self.add(Level::Failure, "image", text, "sudo pivotdown check");
            }
            Rehearsal::NoImage => {
                let text =
                    "none of the running kernel is found; the minimal root will take its place";
                self.add(Level::Warning, "image", text, remake);
            }
            Rehearsal::Fails(cause) => {
                self.add(level, "image", format!("{cause}{instead}"), remake)
            }
            Rehearsal::TooSlow => {
                let text = format!("not read in {} s{instead}", IMAGE_PATIENCE.as_secs());
                self.add(level, "image", text, USE_MINIMAL_ROOT);
            }
            Rehearsal::Reads { image, entries, needs, limit } => {
                self.ok("image", format!("{image} reads to its end: {entries} entries"));
                let (mebibytes, most) = (needs.div_ceil(1 << 20), limit >> 20);
                if needs <= limit {
                    self.ok(
                        "memory",
                        format!("the image needs {mebibytes} MiB, and may take {most}"),
                    );
                } else {
                    let text = format!(
                        "the image needs {mebibytes} MiB, but may take only {most}{instead}"
                    );
                    self.add(level, "memory", text, USE_MINIMAL_ROOT);
                }
            }
        }
    }

    fn arming(&mut self, will_pivot: bool) {
        let init = self.facts.status.as_ref().ok().and_then(|status| status.init);
        // Under the other inits only the engine pivots, and a forced reboot is the system call itself.
        if init != Some(Init::Systemd) || self.facts.why_wanted.is_none() {
            return;
        }
        let is_in_force = self.facts.status.as_ref().is_ok_and(|status| status.faults.is_empty());
        if self.facts.is_armed && !is_in_force {
            let text =
                "an earlier root waits in /run/initramfs, so this one shutdown may still pivot";
            self.add(Level::Warning, "pivot", text, "pivotdown install");
        } else if will_pivot && !self.facts.is_armed {
            let text = "no root waits in /run/initramfs, so a forced reboot would not pivot";
            self.add(Level::Warning, "pivot", text, "pivotdown arm");
        }
    }

    fn hooks(&mut self) {
        let facts = self.facts;
        for refusal in &facts.hooks.refusals {
            self.add(self.fault_level(), "hooks", refusal, "mend that, and see pivotdown modules");
        }
        if let Some(unseen) = &facts.hooks.unseen {
            self.add(Level::Warning, "hooks", format!("cannot see {unseen}"), "pivotdown modules");
        }
        match (facts.hooks.running.len(), &facts.why_wanted) {
            (0, _) if !facts.hooks.refusals.is_empty() || facts.hooks.unseen.is_some() => {}
            (0, _) => self.ok("hooks", "there are none"),
            (count, Some(_)) => self.ok("hooks", format!("{count} will run")),
            (count, None) => self.ok("hooks", format!("{count} would run after a pivot")),
        }
    }

    fn options(&mut self) {
        let facts = self.facts;
        for warning in &facts.warnings {
            self.add(Level::Warning, "options", warning.to_string(), &edit(warning));
        }
        if facts.warnings.is_empty() {
            self.ok("options", "all are understood");
        }
        if facts.options.hook_timeout.is_none() || facts.options.total_timeout.is_none() {
            let text = "a time limit is 0, so a shutdown may wait for ever";
            self.add(Level::Warning, "options", text, EDIT_OPTIONS);
        }
    }

    fn shell(&mut self) {
        let options = &self.facts.options;
        let point =
            [(options.break_pre_shutdown, "pre-shutdown"), (options.break_shutdown, "shutdown")]
                .into_iter()
                .find_map(|(is_set, point)| is_set.then_some(point));
        match (point, options.wants_shell()) {
            (Some(point), true) => {
                let text = format!(
                    "rd.break={point} will stall the shutdown until someone leaves the shell"
                );
                self.add(self.fault_level(), "shell", text, DISARM);
            }
            (Some(point), false) => {
                let text = format!("rd.break={point} is set, though rd.shell=0 forbids the shell");
                self.add(Level::Warning, "shell", text, DISARM);
            }
            (None, true) => {
                let text = "rd.shell will open a shell if the final action fails";
                self.add(Level::Warning, "shell", text, DISARM);
            }
            (None, false) => self.ok("shell", "none is armed"),
        }
    }

    fn report(&mut self) {
        let facts = self.facts;
        match &facts.report_place {
            _ if facts.options.report == ReportPlace::Off => {
                self.ok("report", "none is kept (rd.shutdown.report=off)");
            }
            _ if facts.why_wanted.is_none() && !self.has_engine() => {
                self.ok("report", "there will be none: that takes a pivot, or the engine");
            }
            Ok(place) => self.ok("report", format!("will wait in {place}")),
            Err(cause) => {
                self.add(
                    Level::Warning,
                    "report",
                    format!("has no place: {cause}"),
                    CHOOSE_A_PLACE,
                );
            }
        }
    }
}

fn edit(warning: &Warning) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte);
    match &*warning.file {
        "/proc/cmdline" => "change the kernel command line in the boot loader".into(),
        file if file.starts_with(IN_IMAGE) => {
            "mend dracut's kernel_cmdline, then dracut --force".into()
        }
        file if file.bytes().all(is_plain) => format!("sudoedit {file}"),
        // People paste these commands.
        file => format!("sudoedit '{}'", file.replace('\'', r"'\''")),
    }
}
