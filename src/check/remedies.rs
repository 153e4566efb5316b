//! The commands that `check` advises. People paste them, so each must work as it stands.

use super::image_options::IN_IMAGE;
use crate::fs::paths::OWN_EXECUTABLE;
use crate::fs::{Tree, file_id};
use crate::options::{DROP_IN_DIRECTORY, KERNEL_COMMAND_LINE};
use crate::programs::find_program;
use crate::text::show;
use std::path::Path;
use std::{env, fs};

/// Who will paste the commands.
pub struct Caller {
    pub is_root: bool,
    pub has_sudo: bool,
    /// `pivotdown`, or its path if the shell would not find it.
    pub own_command: String,
}

impl Caller {
    pub fn current() -> Self {
        let path = env::var_os("PATH").unwrap_or_default();
        let is_on_path = env::split_paths(&path).any(|it| file_id(it.join("pivotdown")).is_some());
        let own_path = fs::read_link(OWN_EXECUTABLE).ok().filter(|_| !is_on_path);
        Self {
            is_root: nix::unistd::geteuid().is_root(),
            has_sudo: find_program(&Tree::host(), Path::new("sudo")).is_some(),
            own_command: own_path.map_or("pivotdown".into(), |path| quote(&show(path))),
        }
    }

    /// `command`, which needs root, as this caller has to type it.
    pub fn adapt(&self, command: &str) -> String {
        let with_own_path = |part: &str| match part.strip_prefix("pivotdown ") {
            Some(arguments) => format!("{} {arguments}", self.own_command),
            None => part.to_owned(),
        };
        let command = command.split(" && ").map(with_own_path).collect::<Vec<_>>().join(" && ");
        match (self.is_root, self.has_sudo, command.contains(['&', '>', '$'])) {
            (true, ..) => command,
            (false, true, false) => format!("sudo {command}"),
            (false, true, true) => format!("sudo sh -c {}", quote(&command)),
            (false, false, _) => format!("su -c {}", quote(&command)),
        }
    }
}

/// Sets `rd.shutdown.NAME` in a drop-in, since a line that is appended to a file can join its last.
pub fn set_option(name: &str, value: &str) -> String {
    let file = format!("{DROP_IN_DIRECTORY}/zz-{name}.conf");
    format!("mkdir -p {DROP_IN_DIRECTORY} && echo rd.shutdown.{name}={value} >{file}")
}

/// Empty for a source that no editor can change.
pub fn edit(file: &str) -> String {
    let is_file = file != KERNEL_COMMAND_LINE && !file.starts_with(IN_IMAGE);
    if is_file { format!("${{EDITOR:-vi}} {}", quote(file)) } else { String::new() }
}

pub fn quote(word: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte);
    if word.bytes().all(is_plain) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
