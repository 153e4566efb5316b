//! Reads how an init called us. Nothing here is an error: the machine must go down regardless.

use crate::action::Action;
use crate::fs::paths::VERB;
use crate::options::parse_duration;
use crate::text::{escape, show};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;
use std::{env, fmt, fs};

const DEFAULT_GRACE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Engine,
    Stage,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Engine { "the engine" } else { "the shutdown stage" })
    }
}

/// As PID 1 of a real machine we must not exit, so any arguments but the stage's mean the engine.
pub fn role(arguments: &[OsString], is_machines_init: bool) -> Option<Role> {
    let name = arguments.first().and_then(|name| Path::new(name).file_name()).unwrap_or_default();
    let first = arguments.get(1).map_or(&[][..], |first| first.as_bytes());
    let has = |word: &str| arguments.iter().any(|argument| argument == word);
    let is_verb = Action::from_verb(first).is_some() || first == b"exit";
    if name == "shutdown" && first != b"--system" {
        return (is_verb || is_machines_init).then_some(Role::Stage);
    }
    let is_named = name == "systemd-shutdown" || name == "shutdown" || first == b"engine";
    (is_machines_init || (is_named && !has("--help"))).then_some(Role::Engine)
}

#[derive(Debug, PartialEq)]
pub struct Invocation {
    pub role: Role,
    pub arguments: Vec<OsString>,
    /// What the init passed besides the verb, for the next program.
    pub options: Vec<OsString>,
    action: Option<Action>,
    /// The verb was `exit`.
    pub is_exit: bool,
    pub exit_code: u8,
    /// The wait after SIGTERM.
    pub grace: Duration,
    pub is_verbose: bool,
    pub is_under_init: bool,
    pub warnings: Vec<String>,
}

impl Invocation {
    pub fn beside_init(action: Action) -> Self {
        Self { action: Some(action), is_under_init: true, ..Self::parse(Role::Engine, &[]) }
    }

    pub fn parse(role: Role, arguments: &[OsString]) -> Self {
        let mut call = Self {
            role,
            arguments: arguments.to_vec(),
            options: Vec::new(),
            action: None,
            is_exit: false,
            exit_code: 0,
            grace: DEFAULT_GRACE,
            is_verbose: false,
            is_under_init: false,
            warnings: Vec::new(),
        };
        let mut words = arguments.iter().skip(1).peekable();
        words.next_if(|word| *word == "engine");
        let is_dinit = words.next_if(|word| *word == "--system").is_some();
        while let Some(word) = words.next() {
            match word.as_bytes() {
                b"--under-init" => call.is_under_init = role == Role::Engine,
                // sysvinit and OpenRC pass these, since they believe that they execute themselves.
                b"--init" | b"reexec" => {}
                b"-h" if is_dinit => call.action = Some(Action::Halt),
                b"-p" if is_dinit => call.action = Some(Action::Poweroff),
                b"-r" if is_dinit => call.action = Some(Action::Reboot),
                b"-k" if is_dinit => call.action = Some(Action::Kexec),
                [b'-', ..] => {
                    let takes_value = ["--timeout", "--log-level", "--log-target", "--exit-code"]
                        .iter()
                        .any(|name| word == name);
                    let value = if takes_value { words.next() } else { None };
                    call.options.extend([word].into_iter().chain(value).cloned());
                    let mut parts = word.as_bytes().splitn(2, |&byte| byte == b'=');
                    let name = parts.next().unwrap_or_default();
                    let value = parts.next().or(value.map(|value| value.as_bytes()));
                    if call.apply(name, &escape(value.unwrap_or_default())).is_none() {
                        call.warnings.push(format!("ignoring the argument {}", show(word)));
                    }
                }
                b"exit" if call.action.is_none() => {
                    (call.action, call.is_exit) = (Some(Action::Poweroff), true);
                }
                verb => match Action::from_verb(verb).filter(|_| call.action.is_none()) {
                    Some(action) => call.action = Some(action),
                    None => call.warnings.push(format!("ignoring the argument {}", show(word))),
                },
            }
        }
        call.action = call.action.or(is_dinit.then_some(Action::Poweroff));
        call
    }

    fn apply(&mut self, name: &[u8], value: &str) -> Option<()> {
        match name {
            b"--timeout" => {
                self.grace = match value.strip_suffix("us") {
                    Some(number) => Duration::from_micros(number.parse().ok()?),
                    None => parse_duration(value.as_bytes())?,
                };
            }
            b"--exit-code" => self.exit_code = value.parse().ok()?,
            b"--log-level" => {
                self.is_verbose = matches!(value.split(',').next(), Some("7" | "debug"))
            }
            b"--log-target" | b"--log-color" | b"--log-location" | b"--log-time" => {}
            _ => return None,
        }
        Some(())
    }

    /// With no verb it reboots: a machine that comes back can still be reached.
    pub fn action(&self) -> Action {
        let stored = || Action::from_verb(fs::read(VERB).ok()?.trim_ascii());
        let of_sysvinit =
            || Action::from_verb(&env::var_os("INIT_HALT")?.as_bytes().to_ascii_lowercase());
        self.action.or_else(stored).or_else(of_sysvinit).unwrap_or(Action::Reboot)
    }

    /// Every version of systemd passes its log level, and no other init does.
    pub fn is_from_systemd(&self) -> bool {
        self.options.iter().any(|option| option.as_bytes().starts_with(b"--log-level"))
    }

    pub fn verb(&self) -> &'static str {
        if self.is_exit { "exit" } else { self.action().verb() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::ffi::OsStringExt;

    fn words(line: &str) -> Vec<OsString> {
        line.split(' ').map(OsString::from).collect()
    }

    fn parse(line: &str) -> Invocation {
        Invocation::parse(Role::Engine, &words(line))
    }

    #[test]
    fn the_name_and_the_process_id_select_the_role() {
        let (engine, stage) = (Some(Role::Engine), Some(Role::Stage));
        for (line, as_process, as_init) in [
            ("/shutdown reboot --timeout=1us", stage, stage),
            ("/shutdown exit", stage, stage),
            ("shutdown -r now", None, stage),
            ("/sbin/shutdown --system -p", engine, engine),
            ("/usr/lib/systemd/systemd-shutdown halt", engine, engine),
            ("pivotdown engine kexec", engine, engine),
            ("pivotdown engine --help", None, engine),
            ("/sbin/init --init", None, engine),
            ("pivotdown check", None, engine),
        ] {
            assert_eq!(
                [false, true].map(|it| role(&words(line), it)),
                [as_process, as_init],
                "{line}"
            );
        }
    }

    #[test]
    fn every_systemd_from_252_on_is_understood() {
        for options in [
            "--timeout 90000000us --log-level 6 --log-target=kmsg --exit-code 3",
            "--log-level=6 --timeout=90000000us --log-target=console --log-color --exit-code=3",
            "--timeout=90000000us --log-level info,kmsg:debug --log-location --log-time --exit-code=3",
        ] {
            let call = parse(&format!("systemd-shutdown kexec {options}"));
            assert_eq!(
                (call.action, call.grace.as_secs(), call.exit_code),
                (Some(Action::Kexec), 90, 3)
            );
            assert_eq!((call.options, call.warnings), (words(options), vec![]));
        }
        assert!(parse("x halt --timeout=18446744073709551615us").grace.as_secs() > 1 << 40);
        assert_eq!(parse("x exit").verb(), "exit");
    }

    #[test]
    fn dinit_names_the_action_by_a_letter() {
        let action = |flag| parse(format!("shutdown --system {flag}").trim_end()).action;
        assert_eq!(["-h", "-p", "-r", "-k"].map(action), Action::ALL.map(Some));
        assert_eq!(action(""), Some(Action::Poweroff));
    }

    #[test]
    fn noise_only_warns() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..2000 {
            let mut arguments = words("systemd-shutdown halt");
            for _ in 0..random.usize(1..5) {
                let mut word = Vec::from(
                    ["", "-", "--x", "--timeout=\n", "--exit-code=\n"][random.usize(..5)],
                );
                word.extend((0..random.usize(1..6)).map(|_| random.u8(1..)));
                arguments.push(OsString::from_vec(word));
            }
            let call = Invocation::parse(Role::Stage, &arguments);
            assert_eq!((call.action, call.grace), (Some(Action::Halt), DEFAULT_GRACE));
            assert_eq!(call.warnings.len(), arguments.len() - 2, "{arguments:?}");
            assert!(!call.warnings.concat().contains(char::is_control));
        }
    }
}
