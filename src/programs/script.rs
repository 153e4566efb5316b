//! The `#!` line of a script.

use super::elf::is_elf;
use super::find_program;
use crate::fs::{Tree, path_of};
use crate::text::show;
use anyhow::{Context, Result, ensure};
use std::path::PathBuf;

/// Whether the kernel could run a file that begins with `start`.
pub fn check_format(start: &[u8]) -> Result<()> {
    if start.starts_with(b"#!") {
        let line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
        ensure!(!line.ends_with(b"\r"), "it has Windows line ends");
    } else {
        ensure!(is_elf(start), "it is neither an ELF program nor a script that begins with #!");
    }
    Ok(())
}

pub struct Script<'a> {
    pub interpreter: PathBuf,
    /// All that follows the interpreter's name.
    pub rest: &'a [u8],
}

impl<'a> Script<'a> {
    pub fn parse(tree: &Tree, bytes: &'a [u8]) -> Result<Option<Self>> {
        let Some(line) = bytes.strip_prefix(b"#!") else { return Ok(None) };
        let (word, rest) = first_word(line);
        let (program, after_program) = first_word(rest);
        let interpreter = path_of(word).to_owned();
        if !interpreter.ends_with("env") {
            return Ok(Some(Self { interpreter, rest }));
        }
        // In the shutdown root, `env` would find the image's program or none. So it is looked up now.
        let (program, rest) =
            if program == b"-S" { first_word(after_program) } else { (program, after_program) };
        let found = find_program(tree, path_of(program));
        let interpreter = found.with_context(|| {
            format!("its interpreter {} is not installed", show(path_of(program)))
        })?;
        Ok(Some(Self { interpreter, rest }))
    }
}

fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = &text[text.iter().take_while(|byte| b" \t".contains(byte)).count()..];
    text.split_at(text.iter().take_while(|byte| !b" \t\n".contains(byte)).count())
}
