//! The `rd.*` options, from every place they may be set.

mod sources;
mod table;
mod values;
mod warning;
mod words;

pub use sources::CONFIGURATION;
pub use table::DEFINITIONS;
pub use values::parse_duration;
pub use warning::{Problem, Warning};
pub use words::decode;

use crate::action::Action;
use crate::text::escape;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;
use words::{Syntax, Word};

#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    pub break_pre_shutdown: bool,
    pub break_shutdown: bool,
    /// `rd.shell`: open a shell when the final action fails. `None` when it is not set.
    pub shell: Option<bool>,
    pub debug: bool,
    /// `rd.emergency=`: what to do at a break point where `rd.shell=0` forbids the shell.
    pub emergency: Option<Action>,
    pub ctty: Option<OsString>,
    /// How long one operation may make no progress. `None` waits for ever, here and below.
    pub operation_timeout: Option<Duration>,
    pub hook_timeout: Option<Duration>,
    /// All waiting on stuck storage together.
    pub total_timeout: Option<Duration>,
    /// The engine's wait after SIGTERM. `None` takes what the init passed.
    pub kill_timeout: Option<Duration>,
    pub root: Root,
    pub on_failure: OnFailure,
    pub report: ReportPlace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Root {
    Image,
    Minimal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    Stay,
    Minimal,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReportPlace {
    Auto,
    Off,
    Efi,
    Directory(PathBuf),
}

impl Default for Options {
    fn default() -> Self {
        Self {
            break_pre_shutdown: false,
            break_shutdown: false,
            shell: None,
            debug: false,
            emergency: None,
            ctty: None,
            operation_timeout: Some(Duration::from_secs(30)),
            hook_timeout: Some(Duration::from_secs(90)),
            total_timeout: Some(Duration::from_secs(120)),
            kill_timeout: None,
            root: Root::Image,
            on_failure: OnFailure::Stay,
            report: ReportPlace::Auto,
        }
    }
}

impl Options {
    /// Reads every source, and logs a warning for each bad value. `shutdown_root` is `/` in the stage.
    pub fn load(shutdown_root: &Path) -> Self {
        let (options, warnings) = Self::load_with_warnings(shutdown_root);
        for warning in warnings {
            log::warn!("{warning}");
        }
        options
    }

    /// As [`Options::load`], but hands the warnings back and logs nothing.
    pub fn load_with_warnings(shutdown_root: &Path) -> (Self, Vec<Warning>) {
        Self::load_under(Path::new("/"), shutdown_root)
    }

    pub fn wants_shell(&self) -> bool {
        self.shell.unwrap_or(self.break_pre_shutdown || self.break_shutdown)
    }

    fn load_under(root: &Path, shutdown_root: &Path) -> (Self, Vec<Warning>) {
        let mut options = Self::default();
        let mut warnings = Vec::new();
        for (file, syntax) in sources::list(root, shutdown_root) {
            let problems = match sources::read(&file) {
                Ok(content) => options.apply_text(&content, syntax),
                Err(cause) => vec![(None, Problem::Unreadable { cause: cause.to_string() })],
            };
            warnings.extend(warning::for_file(&file, problems));
        }
        (options, warnings)
    }

    /// Returns each problem with its line.
    fn apply_text(&mut self, content: &[u8], syntax: Syntax) -> Vec<(Option<usize>, Problem)> {
        words::split(content, syntax)
            .iter()
            .filter_map(|word| Some((Some(word.line), self.apply(word, syntax).err()?)))
            .collect()
    }

    fn apply(&mut self, word: &Word, syntax: Syntax) -> Result<(), Problem> {
        let key = escape(&word.key);
        let Some(definition) = table::find(&word.key) else {
            let nearest = table::nearest(&word.key);
            // The other sources are full of options that belong to the kernel and to dracut.
            let is_ours = syntax == Syntax::Own
                || key.to_ascii_lowercase().starts_with("rd.shutdown")
                || nearest.is_some_and(|name| table::is_slip_for(&word.key, name));
            return if is_ours { Err(Problem::UnknownKey { key, nearest }) } else { Ok(()) };
        };
        if word.has_open_quote {
            return Err(Problem::OpenQuote { key });
        }
        (definition.apply)(self, word.value.as_deref()).ok_or_else(|| Problem::BadValue {
            key,
            value: escape(word.value.as_deref().unwrap_or_default()),
            expected: definition.expected,
        })
    }
}

#[cfg(test)]
mod tests;
