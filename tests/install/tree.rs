//! A directory to install into. Every command here has `--root`, so the host is never touched.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

pub const EXECUTABLE: &str = env!("CARGO_BIN_EXE_pivotdown");

pub struct Tree(TempDir);

impl Tree {
    /// Each entry is `DIRECTORY/`, `LINK -> TARGET` or `FILE = TEXT`.
    pub fn of(entries: &[&str]) -> Self {
        let tree = Self(TempDir::new().unwrap());
        entries.iter().for_each(|entry| tree.add(entry));
        tree
    }

    pub fn add(&self, entry: &str) {
        let make_room = |name: &str| {
            let path = self.path(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            let _ = fs::remove_file(&path);
            path
        };
        if let Some((name, text)) = entry.split_once(" = ") {
            fs::write(make_room(name), text).unwrap();
            fs::set_permissions(self.path(name), fs::Permissions::from_mode(0o755)).unwrap();
        } else if let Some((name, target)) = entry.split_once(" -> ") {
            symlink(target, make_room(name)).unwrap();
        } else {
            fs::create_dir_all(self.path(entry)).unwrap();
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.path(name).symlink_metadata().is_ok()
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).expect(name)
    }

    #[track_caller]
    pub fn link(&self, name: &str) -> String {
        fs::read_link(self.path(name)).expect(name).to_str().unwrap().into()
    }

    /// What a package installs, as far as `install` looks at it.
    pub fn add_package(&self) {
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("packaging/systemd");
        for file in fs::read_dir(source).unwrap().map(Result::unwrap) {
            let name = file.file_name().into_string().unwrap();
            let text = fs::read_to_string(file.path()).unwrap();
            match name.rsplit('.').next().unwrap() {
                "service" => self.add(&format!("usr/lib/systemd/system/{name} = {text}")),
                "preset" => self.add(&format!("usr/lib/systemd/system-preset/{name} = {text}")),
                _ => {}
            }
        }
        self.add("usr/bin/");
        fs::copy(EXECUTABLE, self.path("usr/bin/pivotdown")).unwrap();
    }

    /// Runs `program`, which ends in an executable of ours, under a strict umask. Returns its exit
    /// status and all that was printed.
    pub fn call(&self, program: &[&str], arguments: &str) -> (Option<i32>, String) {
        let mut command = Command::new("sh");
        command.args(["-c", r#"umask 077; exec "$@""#, "sh"]).args(program);
        let output = command.args(arguments.split(' ')).arg("--root").arg(self.0.path()).output();
        let output = output.unwrap();
        (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }

    #[track_caller]
    pub fn ends(&self, status: i32, arguments: &str) -> String {
        let (actual, text) = self.call(&[EXECUTABLE], arguments);
        assert_eq!(actual, Some(status), "{arguments}: {text}");
        text
    }

    /// Runs one of the system's tools on the tree.
    #[track_caller]
    pub fn tool(&self, program: &str, arguments: &[&str]) -> String {
        let root = format!("--root={}", self.0.path().display());
        let output = Command::new(program).arg(root).args(arguments).output().unwrap();
        assert!(output.status.success(), "{program} {arguments:?}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        self.ends(0, arguments)
    }

    /// Every name, with its mode and its target or the checksum of its content.
    pub fn state(&self) -> BTreeMap<String, (u32, String)> {
        let mut state = BTreeMap::new();
        self.walk(self.0.path(), &mut state);
        state
    }

    /// The same without directories, which only the record tells from the system's own.
    pub fn files(&self) -> BTreeMap<String, (u32, String)> {
        let mut state = self.state();
        state.retain(|name, (_, content)| !content.is_empty() || name.contains("pivotdown"));
        state
    }

    fn walk(&self, directory: &Path, state: &mut BTreeMap<String, (u32, String)>) {
        for entry in fs::read_dir(directory).unwrap() {
            let path = entry.unwrap().path();
            let file = path.symlink_metadata().unwrap();
            let content = if file.is_dir() {
                self.walk(&path, state);
                String::new()
            } else if file.is_symlink() {
                fs::read_link(&path).unwrap().display().to_string()
            } else {
                let mut checksum = flate2::Crc::new();
                checksum.update(&fs::read(&path).unwrap());
                checksum.sum().to_string()
            };
            let name = path.strip_prefix(self.0.path()).unwrap().to_str().unwrap();
            state.insert(name.into(), (file.mode(), content));
        }
    }
}
