//! Standard output of `check`, `plan` and `last`: tables, colour and JSON.

use crate::text::escape;
use serde::Serialize;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

/// Of the JSON that the commands print.
const JSON_FORMAT: u32 = 1;

/// One long name must not push every row's other columns out of sight.
const MAX_COLUMN_WIDTH: usize = 48;

#[derive(Clone, Copy)]
pub enum Tone {
    Plain = 0,
    Heading = 1,
    Bad = 31,
    Good = 32,
    Doubtful = 33,
}

/// Collects the output, so that a closed pipe does not change the exit status.
pub struct Page {
    lines: Vec<String>,
    has_colour: bool,
}

impl Page {
    pub fn new() -> Self {
        let is_unwanted = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || std::env::var_os("TERM").is_some_and(|name| name == "dumb");
        Self { lines: Vec::new(), has_colour: io::stdout().is_terminal() && !is_unwanted }
    }

    pub fn line(&mut self, tone: Tone, text: &str) {
        self.lines.push(self.paint(tone, text));
    }

    /// Lines the columns up. `tone` is given the indices of a row and a column.
    pub fn table<const COLUMNS: usize>(
        &mut self,
        rows: &[[String; COLUMNS]],
        tone: impl Fn(usize, usize) -> Tone,
    ) {
        let width = |text: &str| escape(text.as_bytes()).chars().count();
        let widest = |column: usize| {
            let widths = rows.iter().map(|row| width(&row[column]));
            widths.filter(|&width| width <= MAX_COLUMN_WIDTH).max().unwrap_or(0)
        };
        let widths: [usize; COLUMNS] = std::array::from_fn(widest);
        for (index, row) in rows.iter().enumerate() {
            let mut line = String::new();
            for (column, text) in row.iter().enumerate() {
                line += &self.paint(tone(index, column), text);
                line += &" ".repeat(widths[column].saturating_sub(width(text)) + 2);
            }
            self.lines.push(line.trim_end().to_owned());
        }
    }

    /// An object, with the format's number added to it.
    pub fn json(&mut self, content: impl Serialize) -> anyhow::Result<()> {
        #[derive(Serialize)]
        struct Numbered<T> {
            format: u32,
            #[serde(flatten)]
            content: T,
        }
        let text = serde_json::to_string_pretty(&Numbered { format: JSON_FORMAT, content })?;
        self.lines.extend(text.split('\n').map(without_raw_controls));
        Ok(())
    }

    pub fn print(self) -> io::Result<()> {
        let write = |mut out: BufWriter<StdoutLock>| {
            self.lines.iter().try_for_each(|line| writeln!(out, "{line}"))?;
            out.flush()
        };
        match write(BufWriter::new(io::stdout().lock())) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            other => other,
        }
    }

    fn paint(&self, tone: Tone, text: &str) -> String {
        let text = escape(text.as_bytes());
        match tone as u8 {
            code @ 1.. if self.has_colour && !text.is_empty() => {
                format!("\x1b[{code}m{text}\x1b[0m")
            }
            _ => text,
        }
    }
}

/// JSON allows some characters that control a terminal. As `\uXXXX` they mean the same.
fn without_raw_controls(line: &str) -> String {
    if escape(line.as_bytes()) == line {
        return line.to_owned();
    }
    let spell = |character: char| match character.to_string() {
        plain if escape(plain.as_bytes()) == plain => plain,
        _ => format!("\\u{:04x}", u32::from(character)),
    };
    line.chars().map(spell).collect()
}
