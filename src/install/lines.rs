//! Our lines in a file of someone else's. They stand between two markers, where a user may add more.

use std::ops::Range;

const BEGIN: &[u8] = b"# From here on: added by `pivotdown install`\n";
const END: &[u8] = b"# Up to here: removed by `pivotdown uninstall`\n";

/// Every line that `install` could have added to a tree.
#[derive(Default)]
pub struct OwnLines(Vec<Vec<u8>>);

impl OwnLines {
    pub fn add(&mut self, text: &[u8]) {
        self.0.extend(split(text).into_iter().map(Vec::from));
    }

    /// Those of them that stand between the markers in `text`.
    pub fn found_in(&self, text: &[u8]) -> Vec<u8> {
        let lines = split(text);
        let marked = lines[marked_range(&lines).unwrap_or_default()].iter();
        marked.filter_map(|line| self.find(line)).flatten().copied().collect()
    }

    /// `text` with `wanted` as our lines, or with none. All others stay in their order.
    pub fn set(&self, text: &[u8], wanted: Option<&[u8]>) -> Vec<u8> {
        let lines = split(text);
        let top = usize::from(text.starts_with(b"#!"));
        let marked = marked_range(&lines).unwrap_or(top..top);
        let is_theirs = |line: &&[u8]| !is_marker(line) && self.find(line).is_none();
        let theirs: Vec<_> = lines[marked.clone()].iter().copied().filter(is_theirs).collect();
        // Where the first marker is lost, the range begins with the file.
        let (first_line, theirs) = theirs.split_at(usize::from(marked.start < top));
        let mut new = [&lines[..marked.start], first_line].concat().concat();
        if let Some(wanted) = wanted {
            new.extend((!new.is_empty() && !new.ends_with(b"\n")).then_some(b'\n'));
            new.extend([BEGIN, wanted, END].concat());
        }
        [new, theirs.concat(), lines[marked.end..].concat()].concat()
    }

    fn find(&self, line: &[u8]) -> Option<&Vec<u8>> {
        self.0.iter().find(|own| own.trim_ascii() == line.trim_ascii())
    }
}

pub fn has_marker(text: &[u8]) -> bool {
    split(text).into_iter().any(is_marker)
}

fn split(text: &[u8]) -> Vec<&[u8]> {
    text.split_inclusive(|&byte| byte == b'\n').collect()
}

fn is_marker(line: &[u8]) -> bool {
    [BEGIN, END].iter().any(|marker| marker.trim_ascii() == line.trim_ascii())
}

/// From the first marker to the last. If one was deleted, up to that end of the file.
fn marked_range(lines: &[&[u8]]) -> Option<Range<usize>> {
    let first = lines.iter().position(|line| is_marker(line))?;
    let last = lines.iter().rposition(|line| is_marker(line))?;
    let is = |index: usize, marker: &[u8]| lines[index].trim_ascii() == marker.trim_ascii();
    let start = if is(first, BEGIN) { first } else { 0 };
    Some(start..if is(last, END) { last + 1 } else { lines.len() })
}
