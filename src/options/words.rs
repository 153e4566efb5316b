//! Splits the text of a source into `key=value` words, however an editor saved it.

use super::table;
use super::values::continues_duration;
use crate::text::after;
use crate::tolerate::Tolerate;
use encoding_rs_io::DecodeReaderBytes;
use std::io::Read;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    /// `/proc/cmdline`: whitespace and double quotes.
    Kernel,
    /// dracut's files: comments and other quotes as well.
    Dracut,
    /// Our own file: whitespace around `=` as well.
    Own,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Word {
    pub line: usize,
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
    pub has_open_quote: bool,
}

/// After the ASCII ones: no-break spaces, a zero-width space, and the byte order mark, which
/// `cat` leaves in the middle of a file.
const WHITESPACE: [&str; 9] =
    [" ", "\t", "\x0b", "\x0c", "\x1a", "\u{a0}", "\u{202f}", "\u{200b}", "\u{feff}"];
const QUOTES: [(&str, &str); 4] = [("\"", "\""), ("'", "'"), ("“", "”"), ("‘", "’")];

/// A text file with LF line ends, as UTF-8 if it has a byte order mark. Without one its bytes stay
/// as they are, since a path need not be UTF-8.
pub fn decode(content: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    DecodeReaderBytes::new(content).read_to_end(&mut bytes).tolerate("decode a file");
    let unify = |(index, &byte): (usize, &u8)| match (byte, bytes.get(index + 1)) {
        (b'\r', Some(b'\n')) => None,
        (b'\r', _) => Some(b'\n'),
        _ => Some(byte),
    };
    bytes.iter().enumerate().filter_map(unify).collect()
}

/// For a line that has them, as each one of UTF-16 without a byte order mark does.
pub const NUL_BYTES: &str = "it holds NUL bytes; save the file as UTF-8";

pub fn split(content: &[u8], syntax: Syntax) -> Vec<Word> {
    let mut words: Vec<Word> = Vec::new();
    for (line, mut rest) in (1..).zip(decode(content).split(|&byte| byte == b'\n')) {
        while let Some(word) = take_word(&mut rest, syntax, line) {
            match words.last_mut() {
                Some(last) if last.line == line && is_rest_of_time(last, &word) => {
                    last.value.get_or_insert_default().extend([b" ", &word.key[..]].concat());
                }
                _ => words.push(word),
            }
        }
    }
    words
}

/// `rd.shutdown.timeout=2 min` must not be read as two seconds.
fn is_rest_of_time(previous: &Word, word: &Word) -> bool {
    let Some(time) = &previous.value else { return false };
    // On the kernel's command line, a bare number after a whole time is a run level.
    let is_run_level = word.key.len() == 1 && word.key[0].is_ascii_digit();
    table::takes_a_time(&previous.key)
        && time.first().is_some_and(u8::is_ascii_digit)
        && word.value.is_none()
        && continues_duration(&word.key)
        && !is_run_level
}

fn take_word(rest: &mut &[u8], syntax: Syntax, line: usize) -> Option<Word> {
    *rest = skip_whitespace(rest);
    if is_end(rest, syntax) {
        return None;
    }
    let mut word = Word { line, ..Word::default() };
    let mut closing_quote = None;
    while let [byte, after @ ..] = *rest {
        let is_at_start = word.value.as_ref().unwrap_or(&word.key).is_empty();
        if let Some(after) = closing_quote.and_then(|quote| strip(rest, quote)) {
            (*rest, closing_quote) = (after, None);
        } else if let (None, Some((after, quote))) =
            (closing_quote, open_quote(rest, syntax, is_at_start))
        {
            (*rest, closing_quote) = (after, Some(quote));
        } else if closing_quote.is_none() && strip_space(rest).is_some() {
            let next = skip_whitespace(rest);
            let goes_on = match word.value {
                None => next.starts_with(b"="),
                Some(_) => is_at_start && !is_end(next, syntax) && !next.starts_with(b"rd."),
            };
            if syntax != Syntax::Own || !goes_on {
                break;
            }
            *rest = next;
        } else {
            match &mut word.value {
                Some(value) => value.push(*byte),
                None if *byte == b'=' => word.value = Some(Vec::new()),
                None => word.key.push(*byte),
            }
            *rest = after;
        }
    }
    word.has_open_quote = closing_quote.is_some();
    Some(word)
}

/// The items of a list in a module's manifest, split at whitespace and commas. Quotes, whitespace
/// and comments are those of our own options file. `None` if a quote is never closed.
pub fn split_list(mut text: &[u8]) -> Option<Vec<&[u8]>> {
    let is_gap = |text: &[u8]| text.starts_with(b",") || strip_space(text).is_some();
    let mut items = Vec::new();
    loop {
        text = skip_whitespace(text);
        if is_end(text, Syntax::Own) {
            return Some(items);
        }
        let (item, rest) = match (text, open_quote(text, Syntax::Own, true)) {
            ([b',', rest @ ..], _) => (&[][..], rest),
            (_, Some((inside, quote))) => {
                let rest = after(inside, quote.as_bytes())?;
                (&inside[..inside.len() - rest.len() - quote.len()], rest)
            }
            _ => {
                text.split_at((0..text.len()).find(|&at| is_gap(&text[at..])).unwrap_or(text.len()))
            }
        };
        items.extend(Some(item).filter(|item| !item.is_empty()));
        text = rest;
    }
}

/// A double quote opens anywhere, as for the kernel; the others could be apostrophes.
fn open_quote(text: &[u8], syntax: Syntax, is_at_start: bool) -> Option<(&[u8], &'static str)> {
    let quotes = if is_at_start && syntax != Syntax::Kernel { &QUOTES[..] } else { &QUOTES[..1] };
    quotes.iter().find_map(|&(opening, closing)| Some((strip(text, opening)?, closing)))
}

fn is_end(text: &[u8], syntax: Syntax) -> bool {
    match text.first() {
        None => true,
        Some(b'#' | b';') => syntax != Syntax::Kernel,
        Some(_) => false,
    }
}

fn skip_whitespace(mut text: &[u8]) -> &[u8] {
    while let Some(rest) = strip_space(text) {
        text = rest;
    }
    text
}

fn strip_space(text: &[u8]) -> Option<&[u8]> {
    WHITESPACE.iter().find_map(|space| strip(text, space))
}

fn strip<'a>(text: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    text.strip_prefix(prefix.as_bytes())
}
