//! The `rd.*` options, from every place they may be set.

mod near_misses;
mod sources;
mod table;
mod values;
mod warning;
mod words;

pub use near_misses::near_misses;
pub use sources::{CONFIGURATION, DROP_IN_DIRECTORY, KERNEL_COMMAND_LINE};
pub use table::DEFINITIONS;
pub use values::parse_duration;
pub use warning::{Problem, Warning};
pub use words::{NUL_BYTES, decode, split_list};

use crate::action::Action;
use crate::fs::Tree;
use crate::text::escape;
use sources::Source;
use std::collections::BTreeMap;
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
    /// How long a disk that is alive may be silent while data waits for it.
    pub data_timeout: Option<Duration>,
    /// All waiting on stuck storage together.
    pub total_timeout: Option<Duration>,
    /// A default never gives up sooner than systemd alone would. A timeout that the user has set may.
    pub total_timeout_is_set: bool,
    pub operation_timeout_is_set: bool,
    pub hook_timeout_is_set: bool,
    pub data_timeout_is_set: bool,
    /// The engine's wait after SIGTERM. `None` takes what the init passed.
    pub kill_timeout: Option<Duration>,
    /// From the request to the power off, services included.
    pub deadline: Option<Duration>,
    /// Clear RAM once the storage is released.
    pub wipe: bool,
    pub root: Root,
    pub on_failure: OnFailure,
    pub report: ReportStore,
    pub pivot: Pivot,
    pub dialect: Dialect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pivot {
    Auto,
    Always,
    Never,
}

/// Whose meanings shutdown(8) has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Bsd,
    Linux,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Root {
    /// The image if `.need_shutdown` or a debug shell asks for it.
    Auto,
    Image,
    Minimal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    /// The minimal root, if a pivot is wanted for another reason than `.need_shutdown`.
    Auto,
    Stay,
    Minimal,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReportStore {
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
            total_timeout_is_set: false,
            operation_timeout_is_set: false,
            hook_timeout_is_set: false,
            data_timeout_is_set: false,
            data_timeout: Some(Duration::from_secs(600)),
            kill_timeout: None,
            deadline: None,
            wipe: false,
            root: Root::Auto,
            on_failure: OnFailure::Auto,
            report: ReportStore::Auto,
            pivot: Pivot::Auto,
            dialect: Dialect::Bsd,
        }
    }
}

/// The options, with what was wrong in their sources and where each was last set.
#[derive(Debug, Default)]
pub struct Loaded {
    pub options: Options,
    pub warnings: Vec<Warning>,
    /// By the option's name. One that has its default is missing.
    pub origins: BTreeMap<&'static str, Origin>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub file: String,
    pub line: usize,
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
        let loaded = Loaded::read(Path::new("/"), shutdown_root);
        (loaded.options, loaded.warnings)
    }

    /// With the shutdown root's copies of our own files, for when the root does not answer.
    pub fn load_from_ram(shutdown_root: &Path) -> Self {
        Loaded::from_sources(sources::list(Path::new("/"), shutdown_root, shutdown_root)).options
    }

    #[cfg(test)]
    pub fn of_text(text: &str) -> Self {
        let mut loaded = Loaded::default();
        assert_eq!(loaded.apply_text("text", text.as_bytes(), Syntax::Own), []);
        loaded.options
    }

    pub fn wants_shell(&self) -> bool {
        self.shell.unwrap_or(self.break_pre_shutdown || self.break_shutdown)
    }

    /// Returns the option's name, or `None` for a word that belongs to the kernel or to dracut.
    fn apply(&mut self, word: &Word, syntax: Syntax) -> Result<Option<&'static str>, Problem> {
        let key = escape(&word.key);
        let Some(definition) = table::find(&word.key) else {
            let nearest = table::nearest(&word.key);
            let is_ours = syntax == Syntax::Own
                || key.to_ascii_lowercase().starts_with("rd.shutdown")
                || nearest.is_some_and(|name| table::is_slip_for(&word.key, name));
            return if is_ours { Err(Problem::UnknownKey { key, nearest }) } else { Ok(None) };
        };
        if word.has_open_quote {
            return Err(Problem::OpenQuote { key });
        }
        let value = word.value.as_deref();
        let bad_value = || Problem::BadValue {
            key,
            value: escape(value.unwrap_or_default()),
            expected: definition.expected,
        };
        if definition.name == "rd.break" && table::breaks_only_at_boot(value) {
            // dracut does not read our own files.
            return if syntax == Syntax::Own { Err(bad_value()) } else { Ok(None) };
        }
        (definition.apply)(self, value).map(|()| Some(definition.name)).ok_or_else(bad_value)
    }
}

impl Loaded {
    pub fn read(root: &Path, shutdown_root: &Path) -> Self {
        Self::from_sources(sources::list(root, root, shutdown_root))
    }

    fn from_sources(sources: Vec<Source>) -> Self {
        let mut loaded = Self::default();
        for source in sources {
            let problems = match source.read() {
                Ok(content) => loaded.apply_text(&source.name(), &content, source.syntax),
                Err(cause) => vec![(None, Problem::Unreadable { cause: format!("{cause:#}") })],
            };
            loaded.warnings.extend(warning::for_file(&source.name(), problems));
        }
        loaded
    }

    /// Returns each problem with its line.
    fn apply_text(
        &mut self,
        file: &str,
        content: &[u8],
        syntax: Syntax,
    ) -> Vec<(Option<usize>, Problem)> {
        let mut problems = Vec::new();
        for words in words::split(content, syntax).chunk_by(|one, next| one.line == next.line) {
            let line = words[0].line;
            if words.iter().any(|word| word.key.contains(&0)) {
                problems.push((Some(line), Problem::NulBytes));
                continue;
            }
            // `rd.shell 0` and `// rd.break=shutdown` would mean the opposite without that word.
            if let Some(stray) = words.iter().find(|it| syntax == Syntax::Own && is_stray(it)) {
                problems.push((Some(line), Problem::StrayWord { word: escape(&stray.key) }));
                continue;
            }
            for word in words {
                match self.options.apply(word, syntax) {
                    Ok(name) => {
                        self.origins
                            .extend(name.map(|it| (it, Origin { file: file.into(), line })));
                    }
                    Err(problem) => problems.push((Some(line), problem)),
                }
            }
        }
        problems
    }
}

/// Whether a word is neither an option nor an attempt at one.
fn is_stray(word: &Word) -> bool {
    let looks_like_option = word.value.is_some()
        || word.key.to_ascii_lowercase().starts_with(b"rd.")
        || table::nearest(&word.key).is_some();
    !(looks_like_option && word.key.first().is_some_and(u8::is_ascii_alphabetic))
}

/// The paths and contents of our own files in `tree`, but for those that are ignored or empty.
pub fn own_files(tree: &Tree) -> Vec<(PathBuf, Vec<u8>)> {
    let read = |source: Source| Some((source.path.clone(), source.read().ok()?));
    sources::own(tree).into_iter().filter_map(read).filter(|file| !file.1.is_empty()).collect()
}

#[cfg(test)]
mod tests;
