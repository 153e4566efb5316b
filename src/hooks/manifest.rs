//! A module's `manifest`: lines of `KEY = VALUE`.

use super::Phase;
use super::condition::Condition;
use crate::fs::path_of;
use crate::options::{NUL_BYTES, decode, parse_duration, split_list};
use crate::text::{escape, show};
use anyhow::{Context, Result, bail, ensure};
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

const PHASES: [Phase; 4] = [Phase::PreShutdown, Phase::Shutdown, Phase::Last, Phase::Shell];
const KEYS: &str = "phase, order, timeout, if-exists, if-running, programs, files, optional-files, programs-named-in";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Manifest {
    pub phases: Vec<Phase>,
    order: Option<u8>,
    /// `None` leaves it to `rd.shutdown.timeout.hook`.
    pub timeout: Option<Duration>,
    /// All must hold.
    pub conditions: Vec<Condition>,
    pub programs: Vec<PathBuf>,
    pub files: Vec<PathBuf>,
    pub optional_files: Vec<PathBuf>,
    pub program_settings: Vec<ProgramSetting>,
}

/// A setting of another tool whose value names a program, such as `driver` in NUT's ups.conf.
#[derive(Clone, Debug, PartialEq)]
pub struct ProgramSetting {
    key: Vec<u8>,
    pub files: Vec<PathBuf>,
}

impl ProgramSetting {
    /// The value of each `KEY = VALUE` line of `content` that has this key.
    pub fn values<'a>(&'a self, content: &'a [u8]) -> impl Iterator<Item = &'a Path> {
        content.split(|&byte| byte == b'\n').filter_map(|line| {
            let (key, rest) = line.split_at(line.iter().position(|&byte| byte == b'=')?);
            let value = *words(rest[1..].trim_ascii()).ok()?.first()?;
            key.trim_ascii().eq_ignore_ascii_case(&self.key).then(|| path_of(value))
        })
    }
}

impl Manifest {
    /// An error begins with `file` and the line.
    pub fn parse(file: &Path, content: &[u8]) -> Result<Self> {
        let mut manifest = Self::default();
        for (number, line) in (1..).zip(decode(content).split(|&byte| byte == b'\n')) {
            if split_list(line).is_none_or(|words| !words.is_empty()) {
                manifest.read_line(line).with_context(|| format!("{}:{number}", show(file)))?;
            }
        }
        ensure!(!manifest.phases.is_empty(), "{}:1: no line says `phase = ...`", show(file));
        Ok(manifest)
    }

    /// Hooks of every kind run in the order of such names.
    pub fn hook_name(&self, module: &str) -> String {
        format!("{:02}-{module}", self.order.unwrap_or(50))
    }

    fn read_line(&mut self, line: &[u8]) -> Result<()> {
        ensure!(!line.contains(&0), NUL_BYTES);
        let sign = line.iter().position(|&byte| byte == b'=').context("expected KEY = VALUE")?;
        let key = escape(&words(&line[..sign])?.join(&b' '));
        let mut words = words(&line[sign + 1..])?;
        // The name of a process may hold a space.
        if !key.to_ascii_lowercase().ends_with("running") {
            words = words.into_iter().flat_map(unquoted_items).collect();
        }
        ensure!(!words.is_empty(), "{key} has no value");
        let value = words.join(&b' ');
        let expected = |what| format!("{key} is \"{}\", but must be {what}", escape(&value));
        match key.to_ascii_lowercase().replace('_', "-").as_str() {
            "phase" => {
                for word in &words {
                    let is_named = |it: &Phase| word.eq_ignore_ascii_case(it.name().as_bytes());
                    let phase = PHASES.into_iter().find(is_named);
                    let phase =
                        phase.with_context(|| expected("pre-shutdown, shutdown, last or shell"))?;
                    if !self.phases.contains(&phase) {
                        self.phases.push(phase);
                    }
                }
            }
            "order" => {
                let order = escape(&value).parse().ok().filter(|&order| order < 100);
                let order = order.with_context(|| expected("a number from 0 to 99"))?;
                ensure!(self.order.replace(order).is_none(), "{key} is set twice");
            }
            "timeout" => {
                let limit = parse_duration(&value).filter(|limit| !limit.is_zero());
                let limit = limit.with_context(|| expected("a time above 0, such as 30s"))?;
                ensure!(self.timeout.replace(limit).is_none(), "{key} is set twice");
            }
            "if-exists" => self.conditions.push(Condition::Exists(paths(&words)?)),
            "if-running" => {
                self.conditions
                    .push(Condition::Running(words.iter().map(|it| it.to_vec()).collect()));
            }
            "programs" => {
                for word in words {
                    ensure!(!word.ends_with(b"/"), "{} is no program", escape(word));
                    let is_name = !word.contains(&b'/');
                    self.programs.push(if is_name { path_of(word).into() } else { path(word)? });
                }
            }
            "files" => self.files.extend(paths(&words)?),
            "optional-files" => self.optional_files.extend(paths(&words)?),
            "programs-named-in" => {
                ensure!(words.len() > 1, expected("a setting's name, and the files that have it"));
                let setting = ProgramSetting { key: words[0].to_vec(), files: paths(&words[1..])? };
                self.program_settings.push(setting);
            }
            _ => bail!("unknown key \"{key}\"; the keys are {KEYS}"),
        }
        Ok(())
    }
}

fn words(text: &[u8]) -> Result<Vec<&[u8]>> {
    split_list(text).context("a quote is open")
}

/// `"dd sync"` is a list in quotes, as a shell has it. `"/My Files"` is one path.
fn unquoted_items(word: &[u8]) -> Vec<&[u8]> {
    let items = split_list(word).unwrap_or_default();
    let is_list = items.iter().all(|item| item.starts_with(b"/")) || !word.contains(&b'/');
    if is_list && items.len() > 1 { items } else { vec![word] }
}

fn paths(words: &[&[u8]]) -> Result<Vec<PathBuf>> {
    words.iter().map(|word| path(word)).collect()
}

fn path(word: &[u8]) -> Result<PathBuf> {
    let path = path_of(word);
    ensure!(path.is_absolute(), "{} is not an absolute path", show(path));
    ensure!(path.components().all(|it| it != Component::ParentDir), "{} holds ..", show(path));
    Ok(path.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: impl AsRef<[u8]>) -> Result<Manifest, String> {
        Manifest::parse(Path::new("m"), text.as_ref()).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn reads_it_as_people_type_it() {
        let plain = parse("phase=shutdown last\norder=5\ntimeout=90\nprograms=a /b/c\n").unwrap();
        assert_eq!(plain.hook_name("x"), "05-x");
        assert_eq!(plain.phases, [Phase::Shutdown, Phase::Last]);
        assert_eq!(plain.timeout, Some(Duration::from_secs(90)));
        assert_eq!(plain.programs, [Path::new("a"), Path::new("/b/c")]);
        let typed = "\u{feff}# Mine\r\n Phase = Shutdown, last # both\r\n\r\nORDER\t= \"05\"\r\n\
                     timeout = 1min 30s\r\nprograms = 'a'\r\nprograms = /b/c";
        assert_eq!(parse(typed).unwrap(), plain);
        assert_eq!(parse("phase=last\nfiles=\"/a, #b\"").unwrap().files, [Path::new("/a, #b")]);
    }

    #[test]
    fn a_manifest_of_format_1_opens_whole() {
        let expected = Manifest {
            phases: PHASES.into(),
            order: Some(40),
            timeout: Some(Duration::from_secs(90)),
            conditions: vec![
                Condition::Exists(vec!["/dev/array".into(), "/sys/module/array".into()]),
                Condition::Running(vec![b"array daemon".to_vec()]),
            ],
            programs: vec!["arrayctl".into(), "/opt/array/flush".into()],
            files: vec!["/etc/array.conf".into(), "/opt/array/My Files".into()],
            optional_files: vec!["/etc/array.d".into()],
            program_settings: Vec::new(),
        };
        assert_eq!(parse(include_bytes!("../../tests/format-1/manifest")), Ok(expected));
    }

    #[test]
    fn comments_quotes_and_whitespace_are_those_of_the_options() {
        let plain = parse("phase=last\nprograms=dd sync\nfiles=/a /b").unwrap();
        for programs in [
            "programs = dd sync ; a comment",
            "; a comment\nprograms = \"dd sync\"",
            "programs = 'dd, sync'",
            "programs = “dd” ‘sync’",
            "\u{a0}programs\u{a0}=\u{a0}dd\u{202f}sync\u{200b}",
            "\u{a0}\n\u{feff}programs = dd sync # it's mine",
        ] {
            let typed = parse(format!("phase = last\n{programs}\nfiles = \"/a /b\""));
            assert_eq!(typed.as_ref(), Ok(&plain), "{programs}");
        }
        assert_eq!(parse("phase=last\nprograms=sh // mine").unwrap_err(), "m:2: // is no program");
    }

    #[test]
    fn a_setting_names_programs_however_it_is_typed() {
        let manifest = parse("phase=last\nprograms-named-in = driver /etc/ups.conf").unwrap();
        let setting = &manifest.program_settings[0];
        assert_eq!(setting.files, [Path::new("/etc/ups.conf")]);
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..500 {
            let mut pick = |choices: &[&'static str]| *random.choice(choices).unwrap();
            let line = [
                pick(&["driverpath = /x\n", "# driver = no\n", "[ups]\r\n\t", "driver =\n"]),
                pick(&["driver", "Driver"]),
                pick(&["=", " = ", "\t=\t"]),
                pick(&["nutdrv_qx", "\"nutdrv_qx\""]),
                pick(&["", "\r\n", " # mine\nport = auto", "\ndesc = \"open"]),
            ];
            let content = line.concat();
            let names: Vec<_> = setting.values(content.as_bytes()).collect();
            assert_eq!(names, [Path::new("nutdrv_qx")], "{content:?}");
        }
    }

    #[test]
    fn names_the_line_and_the_fault() {
        for (line, message) in [
            ("order 5", "expected KEY = VALUE"),
            ("order =", "order has no value"),
            ("order = 100", "order is \"100\", but must be a number from 0 to 99"),
            ("phase = late", "phase is \"late\", but must be pre-shutdown,"),
            ("timeout = 0", "timeout is \"0\", but must be a time above 0"),
            ("timeout = 2", "timeout is set twice"),
            ("files = etc/x", "etc/x is not an absolute path"),
            ("programs = /a/../b", "/a/../b holds .."),
            ("o\0r\0d\0e\0r\0=\0", NUL_BYTES),
            ("files = \"/a", "a quote is open"),
            ("fi\x1bles = /a", "unknown key \"fi\\x1bles\""),
        ] {
            let error = parse(format!("phase = last\ntimeout = 1\n{line}")).unwrap_err();
            assert!(error.starts_with(&format!("m:3: {message}")), "{error}");
        }
        assert_eq!(parse("").unwrap_err(), "m:1: no line says `phase = ...`");
    }

    #[test]
    fn any_text_is_read_or_refused_with_its_line() {
        let pieces: Vec<&[u8]> =
            b"phase=last|\nphase=shell\n|order=|files=|if-exists=|/a|7| |\n|\"|'|#|,|\xff|\x1b"
                .split(|&byte| byte == b'|')
                .collect();
        let mut random = fastrand::Rng::with_seed(11);
        let mut read = 0;
        for _ in 0..5000 {
            let chosen = (0..random.usize(..7)).map(|_| pieces[random.usize(..pieces.len())]);
            match parse(chosen.collect::<Vec<_>>().concat()) {
                Ok(manifest) => {
                    assert!(manifest.files.iter().all(|path| path.is_absolute()));
                    read += 1;
                }
                Err(error) => {
                    assert!(error.split(':').nth(1).unwrap().parse::<usize>().is_ok(), "{error}");
                    assert!(!error.contains(char::is_control), "{error:?}");
                }
            }
        }
        assert!(read > 100, "{read}");
    }
}
