//! `restore` and `guard` in a directory of their own, on images that the tests make.

#[macro_use]
#[path = "../common/skip.rs"]
mod skip;

mod archive;
mod bad_input;
mod destination;
mod directory;
mod formats;
mod inner;
mod limits;
mod meaning;
mod properties;
mod sample;
mod tree;
mod wrappers;

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use tempfile::TempDir;
use tree::Tree;

const PIVOTDOWN: &str = env!("CARGO_BIN_EXE_pivotdown");

/// A scratch directory for the file `image` and the destination `root`.
struct Scene(TempDir);

#[derive(Debug)]
struct Outcome {
    status: Option<i32>,
    /// Standard output, then standard error.
    text: String,
}

impl Scene {
    fn new() -> Self {
        Self(TempDir::new_in("/dev/shm").unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(self.0.path());
        command
    }

    fn run(&self, words: &[&str]) -> Outcome {
        let output = self.command(words).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        Outcome { status: output.status.code(), text }
    }

    #[track_caller]
    fn shell(&self, script: &str) -> String {
        let Outcome { status, text } = self.run(&["sh", "-ec", script]);
        assert_eq!(status, Some(0), "{script}: {text}");
        text
    }

    fn try_restore(&self, image: &[u8], flags: &[&str]) -> Outcome {
        fs::write(self.path("image"), image).unwrap();
        self.run(&[&[PIVOTDOWN, "restore", "--image", "image", "--dest", "root"], flags].concat())
    }

    #[track_caller]
    fn restore_with(&self, image: &[u8], flags: &[&str]) -> Tree {
        let outcome = self.try_restore(image, flags);
        assert_eq!(outcome.status, Some(0), "{}", outcome.text);
        assert!(self.path("root/shutdown").is_file());
        tree::without_additions(tree::read(&self.path("root")))
    }

    #[track_caller]
    fn restore(&self, image: &[u8]) -> Tree {
        self.restore_with(image, &[])
    }

    /// The message, which must name the file. Nothing may be left behind.
    #[track_caller]
    fn refusal(&self, image: &[u8]) -> String {
        let outcome = self.try_restore(image, &[]);
        self.assert_refused(outcome)
    }

    #[track_caller]
    fn assert_refused(&self, Outcome { status, text }: Outcome) -> String {
        assert_eq!(status, Some(1), "{text}");
        assert!(text.starts_with("pivotdown: image: "), "{text}");
        let left = fs::read_dir(self.path("root")).map_or(0, Iterator::count);
        assert_eq!(left, 0, "files are left after: {text}");
        text
    }

    #[track_caller]
    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path("root").join(name)).unwrap()
    }
}

#[track_caller]
fn assert_says(message: &str, parts: &[&str]) {
    for part in parts {
        assert!(message.contains(part), "{part:?} is not in: {message}");
    }
}

fn is_root() -> bool {
    nix::unistd::Uid::effective().is_root()
}
