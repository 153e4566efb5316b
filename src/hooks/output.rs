//! Passes what a hook prints on to the log, in lines, and no more of it than a console can take.

use crate::text::escape;
use std::collections::VecDeque;

const MAX_LINE_BYTES: usize = 200;
const KEPT_LINES: usize = 10;

/// About a second's worth for a serial console.
const LOGGED_BYTES: usize = 12 << 10;

/// What the log adds to a line, roughly.
const OVERHEAD: usize = 40;

pub struct OutputLog {
    name: String,
    line: Vec<u8>,
    last_lines: VecDeque<Vec<u8>>,
    bytes_left: usize,
    withheld: usize,
}

impl OutputLog {
    /// A trace under `rd.debug` is long, and was asked for.
    pub fn new(name: &str, is_debugging: bool) -> Self {
        let bytes_left = if is_debugging { 20 * LOGGED_BYTES } else { LOGGED_BYTES };
        let (line, last_lines) = Default::default();
        Self { name: name.into(), line, last_lines, bytes_left, withheld: 0 }
    }

    pub fn add(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            match byte {
                b'\n' | b'\r' => self.end_line(),
                _ => {
                    let continues_character = byte & 0xc0 == 0x80;
                    if self.line.len() >= MAX_LINE_BYTES + if continues_character { 3 } else { 0 } {
                        self.end_line();
                    }
                    self.line.push(if byte == b'\t' { b' ' } else { byte });
                }
            }
        }
    }

    fn end_line(&mut self) {
        if self.line.is_empty() {
            return;
        }
        if self.bytes_left > 0 {
            let text = escape(&self.line);
            self.bytes_left = self.bytes_left.saturating_sub(text.len() + OVERHEAD);
            log::info!("{}: {text}", self.name);
        } else {
            self.withheld += 1;
        }
        let spare =
            if self.last_lines.len() == KEPT_LINES { self.last_lines.pop_front() } else { None };
        self.last_lines.push_back(std::mem::replace(&mut self.line, spare.unwrap_or_default()));
        self.line.clear();
    }

    /// Returns the last lines. Those are logged even after a flood, since they may say what went wrong.
    pub fn finish(mut self) -> Vec<String> {
        self.end_line();
        let lines: Vec<_> = self.last_lines.iter().map(|line| escape(line)).collect();
        let unseen = self.withheld.min(lines.len());
        if self.withheld > unseen {
            log::info!("{}: ({} lines are left out)", self.name, self.withheld - unseen);
        }
        for line in &lines[lines.len() - unseen..] {
            log::info!("{}: {line}", self.name);
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_output_in_any_pieces_gives_the_same_few_printable_lines() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..300 {
            let output: Vec<u8> = (0..random.usize(..4000)).map(|_| random.u8(..)).collect();
            let read = |piece| {
                let mut output_log = OutputLog::new("hook", false);
                output.chunks(piece).for_each(|piece| output_log.add(piece));
                output_log.finish()
            };
            let lines = read(4000);
            assert_eq!(lines, read(random.usize(1..50)));
            assert!(lines.len() <= KEPT_LINES);
            for line in lines {
                assert!(line.len() <= 4 * (MAX_LINE_BYTES + 3) && !line.contains(char::is_control));
            }
        }
    }
}
