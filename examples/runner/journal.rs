//! What is kept between runs, in `target/tmp/test-runs/`: the time of each test, and the tests that
//! have passed in a run that has not passed as a whole.

use crate::pool::{Finished, Verdict};
use crate::sets::Test;
use anyhow::Result;
use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::{env, io};

const TIMES: &str = "times.tsv";

pub struct Journal {
    directory: PathBuf,
    /// For each test its seconds, and those of a processor.
    times: BTreeMap<String, (f64, f64)>,
    /// This run's own file, with a name on each line.
    path: PathBuf,
    passed: HashSet<String>,
}

impl Journal {
    /// What has passed counts again only for the same arguments, checkout, settings and executable.
    pub fn open(arguments: &[String], resumes: bool) -> Result<Self> {
        let mut hasher = DefaultHasher::new();
        arguments.hash(&mut hasher);
        hash_tree(Path::new("."), &mut hasher)?;
        let settings = env::vars().filter(|(name, _)| name.starts_with("PIVOTDOWN_"));
        BTreeMap::from_iter(settings).hash(&mut hasher);
        env::var_os("PIVOTDOWN_BIN").map(fs::read).transpose()?.hash(&mut hasher);
        let target = PathBuf::from(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()));
        Self::open_in(target.join("tmp/test-runs"), hasher.finish(), resumes)
    }

    fn open_in(directory: PathBuf, run: u64, resumes: bool) -> Result<Self> {
        fs::create_dir_all(&directory)?;
        let time = |line: &str| {
            let [seconds, processor, name] = line.split('\t').collect::<Vec<_>>()[..] else {
                return None;
            };
            Some((name.to_owned(), (seconds.parse().ok()?, processor.parse().ok()?)))
        };
        let times = fs::read_to_string(directory.join(TIMES)).unwrap_or_default();
        let path = directory.join(format!("passed-{run:016x}"));
        let passed =
            if resumes { fs::read_to_string(&path).unwrap_or_default() } else { String::new() };
        Ok(Self {
            times: times.lines().filter_map(time).collect(),
            passed: passed.lines().map(String::from).collect(),
            directory,
            path,
        })
    }

    pub fn has_passed(&self, name: &str) -> bool {
        self.passed.contains(name)
    }

    /// A test that has never run is taken to be long if it has a guest.
    pub fn last_time(&self, test: &Test) -> f64 {
        let guess = if test.is_in_guest() { 60.0 } else { 0.0 };
        self.times.get(&test.name).map_or(guess, |time| time.0)
    }

    pub fn add(&mut self, test: &Finished) -> io::Result<()> {
        if test.verdict == Verdict::Passed {
            let mut file = File::options().create(true).append(true).open(&self.path)?;
            file.write_all(format!("{}\n", test.name).as_bytes())?;
        }
        self.times.insert(test.name.clone(), (test.seconds, test.processor_seconds));
        let line = |(name, (seconds, processor)): (&String, &(f64, f64))| {
            format!("{seconds:.1}\t{processor:.1}\t{name}\n")
        };
        fs::write(self.directory.join(TIMES), String::from_iter(self.times.iter().map(line)))
    }

    /// The run has passed, so the next one starts afresh.
    pub fn close(self) -> io::Result<()> {
        if self.path.exists() { fs::remove_file(self.path) } else { Ok(()) }
    }
}

fn hash_tree(directory: &Path, hasher: &mut DefaultHasher) -> io::Result<()> {
    let mut entries = fs::read_dir(directory)?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        if [".git", "dist", "target"].iter().any(|name| entry.file_name() == *name) {
            continue;
        }
        entry.file_name().hash(hasher);
        if entry.file_type()?.is_dir() {
            hash_tree(&entry.path(), hasher)?;
        } else {
            fs::read(entry.path()).ok().hash(hasher);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_has_passed_in_the_same_unfinished_run_is_left_out() {
        let directory = tempfile::tempdir().unwrap();
        let open = |run, resumes| Journal::open_in(directory.path().into(), run, resumes).unwrap();
        let mut journal = open(1, true);
        for (name, verdict) in [("good", Verdict::Passed), ("bad", Verdict::Failed)] {
            let (name, output) = (name.to_owned(), String::new());
            journal
                .add(&Finished { name, verdict, seconds: 2.0, processor_seconds: 1.0, output })
                .unwrap();
        }
        assert!(open(1, true).has_passed("good") && !open(1, true).has_passed("bad"));
        assert!(!open(2, true).has_passed("good") && !open(1, false).has_passed("good"));
        journal.close().unwrap();
        assert!(!open(1, true).has_passed("good"));
        assert_eq!(open(2, true).times["bad"], (2.0, 1.0));
    }
}
