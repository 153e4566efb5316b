//! Which tests each set has.

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use std::path::PathBuf;
use std::process::{Command, Stdio};

const DEFAULT_GUESTS: &str = include_str!("../../tests/guests/default.txt");
/// The systems that also run scenarios, each with its release of Debian.
const RELEASES: [(&str, &str); 3] = [("forky", "14"), ("bookworm", "12"), ("bullseye", "11")];
const SCENARIOS_ON_RELEASES: [&str; 2] = ["guests scenarios::stuck::", "guests scenarios::slow::"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Set {
    Quick,
    Default,
    All,
    Systems,
}

#[derive(Clone, Debug)]
pub struct Test {
    /// Its program's name and its own: `guests engine::a_pivot_that_fails`.
    pub name: String,
    pub program: PathBuf,
    /// As its program knows it.
    pub path: String,
    /// For `PIVOTDOWN_RELEASE`.
    pub release: Option<&'static str>,
    is_ignored: bool,
}

impl Test {
    pub fn is_in_guest(&self) -> bool {
        self.name.starts_with("guests ") || self.name.starts_with("systems ")
    }
}

impl Set {
    /// The set, and the names that follow it.
    pub fn parse(arguments: &[String]) -> Result<(Self, &[String])> {
        let (set, names) = arguments.split_first().context("scripts/test runs this program")?;
        let set = match set.as_str() {
            "--quick" => Self::Quick,
            "--default" => Self::Default,
            "--all" => Self::All,
            "--systems" => Self::Systems,
            other => bail!("no such set: {other}"),
        };
        Ok((set, names))
    }

    /// Whether it is so long that a run which was interrupted goes on.
    pub fn resumes(self) -> bool {
        matches!(self, Self::All | Self::Systems)
    }

    /// Compiles the set's programs, and lists its tests.
    pub fn build(self, names: &[String]) -> Result<Vec<Test>> {
        let targets: &[&str] = match self {
            Self::Quick => &["--tests"],
            Self::Default | Self::All => &["--tests", "--test=guests"],
            Self::Systems => &["--test=systems", "--test=guests"],
        };
        let mut tests = Vec::new();
        // One at a time: beside `--tests`, cargo ignores a `--test`.
        for target in targets {
            for (name, program) in compile(target)? {
                tests.extend(list(&name, &program)?);
            }
        }
        ensure!(
            self == Self::Quick || tests.iter().any(Test::is_in_guest),
            "no guest test was built"
        );
        self.choose(tests, names, DEFAULT_GUESTS)
    }

    fn choose(self, tests: Vec<Test>, names: &[String], default_guests: &str) -> Result<Vec<Test>> {
        let matching = |part: &str| -> Result<Vec<Test>> {
            let found = Vec::from_iter(tests.iter().filter(|it| it.name.contains(part)).cloned());
            ensure!(!found.is_empty(), "no test has \"{part}\" in its name");
            Ok(found)
        };
        let on_host = || tests.iter().filter(|it| !it.is_in_guest() && !it.is_ignored).cloned();
        let mut chosen = Vec::new();
        match self {
            Self::Quick => chosen.extend(on_host().filter(|it| !it.name.starts_with("packages "))),
            Self::Default => {
                let lines =
                    default_guests.lines().filter(|it| !it.is_empty() && !it.starts_with('#'));
                for line in lines {
                    chosen.extend(matching(&format!("guests {line}"))?);
                }
                chosen.extend(on_host());
            }
            Self::All if names.is_empty() => chosen.clone_from(&tests),
            Self::All => {
                for name in names {
                    chosen.extend(matching(name)?);
                }
            }
            Self::Systems => {
                // The tests in `guests` boot Debian 12 themselves.
                for name in names.iter().filter(|name| *name != "bookworm") {
                    chosen.extend(matching(&format!("systems {name}::"))?);
                }
                for (_, release) in
                    RELEASES.iter().filter(|it| names.iter().any(|name| name == it.0))
                {
                    for group in SCENARIOS_ON_RELEASES {
                        let scenarios = matching(group)?.into_iter();
                        chosen.extend(scenarios.filter(|it| !it.name.ends_with("::control")).map(
                            |test| {
                                let name = format!("{} on Debian {release}", test.name);
                                Test { name, release: Some(release), ..test }
                            },
                        ));
                    }
                }
            }
        }
        chosen.sort_by(|one, other| one.name.cmp(&other.name));
        chosen.dedup_by(|one, other| one.name == other.name);
        Ok(chosen)
    }
}

/// The name and the path of each test program.
fn compile(target: &str) -> Result<Vec<(String, PathBuf)>> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["test", "--locked", "--features=maintainer-tests", "--no-run", target]);
    let output = cargo.arg("--message-format=json-render-diagnostics").stderr(Stdio::inherit());
    let output = output.output().context("cannot run cargo")?;
    ensure!(output.status.success(), "the tests do not compile");
    let program = |message: Value| {
        let name = message["target"]["name"].as_str()?.to_owned();
        let path = message["executable"].as_str()?.into();
        (message["profile"]["test"] == true).then_some((name, path))
    };
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    Ok(messages.collect::<Result<Vec<Value>, _>>()?.into_iter().filter_map(program).collect())
}

fn list(name: &str, program: &PathBuf) -> Result<Vec<Test>> {
    let paths = |option| -> Result<Vec<String>> {
        let output = Command::new(program).args(["--list", "--format=terse", option]).output()?;
        ensure!(output.status.success(), "{name} does not list its tests");
        let listing = String::from_utf8(output.stdout)?;
        Ok(listing.lines().filter_map(|it| it.strip_suffix(": test")).map(String::from).collect())
    };
    let ignored = paths("--ignored")?;
    let test = |path: String| Test {
        name: format!("{name} {path}"),
        program: program.clone(),
        release: None,
        is_ignored: ignored.contains(&path),
        path,
    };
    Ok(paths("--include-ignored")?.into_iter().map(test).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(set: Set, names: &[&str], default_guests: &str) -> Result<String> {
        let test = |name: &str| Test {
            name: name.into(),
            program: PathBuf::new(),
            path: String::new(),
            release: None,
            is_ignored: name.ends_with("slow"),
        };
        let all = ["guests a", "guests b", "install quick", "install slow", "packages deb"];
        let names = Vec::from_iter(names.iter().map(|&name| name.to_owned()));
        let chosen = set.choose(all.map(test).into(), &names, default_guests)?;
        Ok(Vec::from_iter(chosen.into_iter().map(|it| it.name)).join(", "))
    }

    #[test]
    fn each_set_holds_the_one_before_it() {
        assert_eq!(choose(Set::Quick, &[], "").unwrap(), "install quick");
        let default = choose(Set::Default, &[], "# why\nb\n\nb").unwrap();
        assert_eq!(default, "guests b, install quick, packages deb");
        assert_eq!(choose(Set::All, &[], "").unwrap().split(", ").count(), 5);
        assert_eq!(choose(Set::All, &["slow"], "").unwrap(), "install slow");
    }

    #[test]
    fn a_name_that_matches_nothing_is_an_error() {
        assert!(choose(Set::Default, &[], "renamed").is_err());
        assert!(choose(Set::All, &["slow", "typo"], "").is_err());
    }
}
