//! What is wrong with an option, as data. Every text in it has been through `text::escape`.

use super::words::NUL_BYTES;
use serde::Serialize;
use std::fmt;

/// A file of junk must not flood a slow console.
const MAX_WARNINGS_PER_FILE: usize = 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Warning {
    pub file: String,
    /// Counted from 1. `None` when the whole file is meant.
    pub line: Option<usize>,
    #[serde(flatten)]
    pub problem: Problem,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "problem", rename_all = "kebab-case")]
pub enum Problem {
    BadValue { key: String, value: String, expected: &'static str },
    UnknownKey { key: String, nearest: Option<&'static str> },
    StrayWord { word: String },
    OpenQuote { key: String },
    NulBytes,
    Unreadable { cause: String },
    More { count: usize },
}

pub fn for_file(file: &str, mut problems: Vec<(Option<usize>, Problem)>) -> Vec<Warning> {
    if problems.len() > MAX_WARNINGS_PER_FILE {
        let count = problems.len() - MAX_WARNINGS_PER_FILE;
        problems.truncate(MAX_WARNINGS_PER_FILE);
        problems.push((None, Problem::More { count }));
    }
    problems
        .into_iter()
        .map(|(line, problem)| Warning { file: file.into(), line, problem })
        .collect()
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file, self.problem),
            None => write!(f, "{}: {}", self.file, self.problem),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadValue { key, value, expected } if value.is_empty() => {
                write!(f, "ignoring {key}, which has no value: it takes {expected}")
            }
            Self::BadValue { key, value, expected } => {
                write!(f, "ignoring {key}={value}: it takes {expected}")
            }
            Self::UnknownKey { key, nearest: Some(nearest) } => {
                write!(f, "ignoring the unknown option {key}: did you mean {nearest}?")
            }
            Self::UnknownKey { key, nearest: None } => {
                write!(f, "ignoring the unknown option {key}")
            }
            Self::StrayWord { word } => write!(
                f,
                "ignoring the whole line: \"{word}\" is no option (write NAME=VALUE, and begin a comment with #)"
            ),
            Self::OpenQuote { key } => write!(f, "ignoring {key}: its quote is never closed"),
            Self::NulBytes => write!(f, "ignoring the whole line: {NUL_BYTES}"),
            Self::Unreadable { cause } => write!(f, "ignoring this file: {cause}"),
            Self::More { count } => write!(f, "and {count} more problems"),
        }
    }
}
