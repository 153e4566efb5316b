//! Tells the options from the time and the message, wherever they stand.
//!
//! clap takes every word that begins with a dash for an option, and so would refuse a message such as
//! "--- back soon ---". Here only a word that is shaped like an option is one.

use std::ffi::{OsStr, OsString};

/// What word processors and web pages put in the place of `-` and `--`.
const TYPOGRAPHIC_DASHES: [char; 7] =
    ['\u{2010}', '\u{2011}', '\u{2012}', '\u{2013}', '\u{2014}', '\u{2015}', '\u{2212}'];

/// The options of `command` with their values, then `--`, then the operands.
pub fn options_first(command: &clap::Command, words: &[OsString]) -> Vec<OsString> {
    let (mut options, mut operands) = (Vec::new(), Vec::new());
    let mut words = words.iter().cloned().peekable();
    while let Some(word) = words.next() {
        if word == "--" {
            operands.extend(words.by_ref());
        } else if is_shaped_like_option(&word) {
            let wants_value = takes_next_word(command, &word.to_string_lossy());
            options.push(word);
            options.extend(
                words.next_if(|next| wants_value && next != "--" && !is_shaped_like_option(next)),
            );
        } else {
            operands.push(word);
        }
    }
    [options, vec!["--".into()], operands].concat()
}

/// An unknown one is an error, never text: `now --dryrun` must not power off.
fn is_shaped_like_option(word: &OsStr) -> bool {
    let word = word.to_string_lossy();
    word.strip_prefix("--").or(word.strip_prefix('-')).is_some_and(begins_with_name)
}

/// Whether `word` is an option whose dash has been replaced, as in `–r`.
pub fn has_typographic_dash(word: &OsStr) -> bool {
    let word = word.to_string_lossy();
    let name = word.trim_start_matches(|it| it == '-' || TYPOGRAPHIC_DASHES.contains(&it));
    word[..word.len() - name.len()].contains(TYPOGRAPHIC_DASHES) && begins_with_name(name)
}

fn begins_with_name(text: &str) -> bool {
    let name = text.split('=').next().unwrap_or_default();
    name.starts_with(|first: char| first.is_ascii_alphabetic()) && !name.contains(' ')
}

fn takes_next_word(command: &clap::Command, option: &str) -> bool {
    let with_value = || command.get_arguments().filter(|it| it.get_action().takes_values());
    match option.strip_prefix("--") {
        Some(name) => with_value().any(|it| it.get_long() == Some(name)),
        // The letters after the first that takes a value are that value.
        None => (option.split_once(|letter| with_value().any(|it| it.get_short() == Some(letter))))
            .is_some_and(|(_, value)| value.is_empty()),
    }
}
