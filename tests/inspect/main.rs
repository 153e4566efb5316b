//! `check`, `plan` and `last` as their users run them. All three only read.

#[macro_use]
#[path = "../common/skip.rs"]
mod skip;

use serde_json::Value;
use std::fs::{self, File};
use std::io::Read;
use std::process::{Command, Stdio};
use tempfile::TempDir;

const AWAITED: &str = include_str!("../format-1/reports/awaited.json");
const REPORTED: &str = include_str!("../format-1/reports/reported.json");

fn pivotdown(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pivotdown"));
    command.args(line.split(' ')).env("TZ", "UTC").env("TERM", "xterm").env_remove("NO_COLOR");
    command
}

fn outcome(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|error| panic!("{error}: {text}"))
}

/// A system with these entries in its history, oldest first.
struct System(TempDir);

impl System {
    fn with(entries: &[&str]) -> Self {
        let root = tempfile::tempdir().unwrap();
        let directory = root.path().join("var/lib/pivotdown/shutdowns");
        fs::create_dir_all(&directory).unwrap();
        // From 9, so that 10 must sort after it.
        for (number, entry) in (9..).zip(entries) {
            fs::write(directory.join(format!("{number}.json")), entry).unwrap();
        }
        Self(root)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = pivotdown(line);
        command.arg("--root").arg(self.0.path());
        command
    }

    fn run(&self, line: &str) -> (i32, String) {
        outcome(&mut self.command(line))
    }
}

#[test]
fn last_shows_the_stored_sample_as_text_and_as_stable_json() {
    let system = System::with(&[REPORTED]);
    let text = "\
reboot at 2026-12-21 15:27:06: unclean: hook 50-ups timed out, left crypt data
time      18.1 s: pre-shutdown 624 ms, teardown 16.3 s, keys 1.1 s
released  crypt luks-aaaaaaaa-0000-4000-8000-000000000001, lvm vg-root, md md0, 5 mounts
left      crypt data: it is busy; held by the kernel; its data is safe
keys      wiped
hook      50-ups (shutdown, 2.0 s): timed out
          | calling the UPS
";
    assert_eq!(system.run("last"), (0, text.to_owned()));
    assert_eq!(
        json(&system.run("last --json").1),
        json(include_str!("../format-1/reports/last.json"))
    );
}

#[test]
fn an_older_report_is_never_shown_as_the_latest() {
    let newer = REPORTED.replacen("\"format\": 1", "\"format\": 2", 1);
    for (latest, reason, words) in [
        (AWAITED, "not-collected", "pivotdown collect"),
        (&REPORTED[..200], "unreadable", "10.json: it is cut short"),
        (&newer, "unreadable", "it is in format 2"),
    ] {
        let system = System::with(&[REPORTED, latest]);
        let (status, text) = system.run("last");
        assert!(status == 1 && text.starts_with("No report: ") && text.contains(words), "{text}");
        assert_eq!(json(&system.run("last --json").1)["missing"]["reason"], reason);
        assert_eq!(json(&system.run("last 2 --json").1)["verdict"], "unclean");
        let list = system.run("last --list").1;
        let rows: Vec<&str> = list.lines().collect();
        assert!(rows[1].contains("no report: ") && rows[2].contains("reboot  unclean"), "{list}");
        assert!(!system.run("last --list --json").1.contains("5b9053e2"), "it shows the key");
    }
}

#[test]
fn last_says_when_nothing_is_kept() {
    let (status, text) = System::with(&[]).run("last");
    assert!(status == 1 && text.contains("no shutdown has been recorded"), "{text}");
    let system = System::with(&[REPORTED]);
    assert_eq!(
        system.run("last 2"),
        (1, "No report: the oldest that is kept is number 1.\n".into())
    );
    for wrong in ["last 0", "last 21", "last 1 --list"] {
        assert_eq!(system.run(wrong).0, 2, "{wrong}");
    }
}

#[test]
fn names_from_outside_cannot_steer_the_terminal() {
    let system = System::with(&[&REPORTED.replace("50-ups", r"\u001b[2J\u009b\u202e\n")]);
    for line in ["last", "last --list", "last --json"] {
        let text = system.run(line).1;
        assert!(text.contains("[2J") && !text.contains(['\x1b', '\u{9b}', '\u{202e}']), "{text:?}");
    }
    let name = &json(&system.run("last --json").1)["report"]["hooks"][0]["name"];
    assert_eq!(name, "\x1b[2J\u{9b}\u{202e}\n");
}

#[test]
fn colour_is_for_a_terminal_that_has_not_declined_it() {
    let system = System::with(&[REPORTED]);
    let on_terminal = |line: &str, no_color: &str| {
        let terminal = nix::pty::openpty(None, None).unwrap();
        system.command(line).env("NO_COLOR", no_color).stdout(terminal.slave).status().unwrap();
        let mut text = Vec::new();
        // A terminal's end is an error.
        let _ = File::from(terminal.master).read_to_end(&mut text);
        String::from_utf8(text).unwrap()
    };
    assert!(on_terminal("last", "").starts_with("\x1b[31mreboot"));
    for text in [on_terminal("last", "1"), on_terminal("last --json", "")] {
        assert!(text.contains("unclean") && !text.contains('\x1b'), "{text:?}");
    }
}

#[test]
fn a_closed_pipe_ends_quietly_and_keeps_the_status() {
    let system = System::with(&[AWAITED]);
    for (mut command, status) in [(pivotdown("plan"), 0), (system.command("last"), 1)] {
        let (reader, writer) = nix::unistd::pipe2(nix::fcntl::OFlag::O_CLOEXEC).unwrap();
        drop(reader);
        let output = command.stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(status), &b""[..]));
    }
}

#[test]
fn plan_releases_this_machines_root_only_after_a_pivot_and_graphviz_reads_it() {
    let plan = json(&outcome(&mut pivotdown("plan --json")).1);
    let mut resources = plan["resources"].as_array().unwrap().iter();
    let is_released = resources.any(|it| it["name"] == "/" && it["step"].is_u64());
    assert_eq!(is_released, plan["pivot"].is_string(), "{plan:#}");
    assert_eq!(plan["format"], 1);

    needs!("dot");
    let graph = pivotdown("plan --dot").stdout(Stdio::piped()).spawn();
    let mut graph = graph.unwrap();
    let drawn = Command::new("dot").arg("-Tsvg").stdin(graph.stdout.take().unwrap()).output();
    let drawn = drawn.unwrap();
    assert!(graph.wait().unwrap().success() && drawn.status.success() && drawn.stderr.is_empty());
    assert!(String::from_utf8_lossy(&drawn.stdout).contains(">step "));
}

#[test]
fn the_status_of_check_follows_its_findings() {
    let (status, text) = outcome(&mut pivotdown("check --json"));
    let outlook = json(&text);
    let findings = outlook["findings"].as_array().unwrap();
    let has_failure = findings.iter().any(|finding| finding["level"] == "failure");
    assert_eq!((status, &outlook["ok"]), (i32::from(has_failure), &Value::from(!has_failure)));
    for topic in ["install", "pivot", "hooks", "options", "shell", "report"] {
        assert!(findings.iter().any(|finding| finding["topic"] == topic), "{topic}: {text}");
    }
}

#[test]
fn a_timeline_is_told_and_drawn_with_names_as_text() {
    let mut entry = json(REPORTED);
    assert_eq!(System::with(&[REPORTED]).run("last --svg").0, 1, "format 1 need not have times");
    let unit = serde_json::json!(
        {"name": "<a&b>.service", "started": 1100, "milliseconds": 25_000, "result": "timed-out"}
    );
    entry["timeline"] = serde_json::json!({
        "request": {"started": 1000, "time": 0, "by": "the power key"},
        "services": {"started": 1000, "milliseconds": 26_000, "units": [unit], "reached": null},
    });
    entry["state"]["reported"]["phases"] =
        serde_json::json!([{"name": "teardown", "started": 28_000, "milliseconds": 447}]);
    let system = System::with(&[&entry.to_string()]);
    let text = system.run("last").1;
    assert!(text.contains("27.4 s: services 26.0 s, init 1.0 s, stage 447 ms"), "{text}");
    assert!(text.contains("by the power key") && text.contains("(25.0 s): timed out"), "{text}");
    let (status, svg) = system.run("last --svg");
    assert!(status == 0 && svg.contains(">&lt;a&amp;b&gt;.service<"), "{svg}");
    assert!(svg.contains(r#"<rect x="291.9" y="77" width="482.7""#), "{svg}");
}
