//! Writes the man pages and the shell completions below a `share` directory, for the Makefile.
//!
//! The prose is in `packaging/man`. Commands, options and examples come from the code.

use anyhow::{Context, Result};
use clap::{Arg, Command};
use clap_complete::Shell;
use pivotdown::manual::{DEFINITIONS, command};
use std::path::{Path, PathBuf};
use std::{env, fs};

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/pivotdown"),
    (Shell::Zsh, "zsh/site-functions/_pivotdown"),
    (Shell::Fish, "fish/vendor_completions.d/pivotdown.fish"),
];

fn main() -> Result<()> {
    let (share, date) =
        env::args_os().nth(1).zip(env::args_os().nth(2)).context("usage: manual DIRECTORY DATE")?;
    let (share, date) = (PathBuf::from(share), date.to_string_lossy().into_owned());
    for (shell, path) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command(), "pivotdown", &mut script);
        write(&share.join(path), &script)?;
    }
    let parts = parts(date)?;
    for template in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("packaging/man"))? {
        let template = template?.path();
        let mut page = fs::read_to_string(&template)?;
        for (name, text) in &parts {
            page = page.replace(name, text.trim_end());
        }
        let (name, section) =
            template.file_name().zip(template.extension()).context("a page has no section")?;
        write(
            &share.join(format!("man/man{}", section.to_string_lossy())).join(name),
            page.as_bytes(),
        )?;
    }
    Ok(())
}

fn write(path: &Path, content: &[u8]) -> Result<()> {
    (path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, content)))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// What stands for each `@NAME@` of a page.
fn parts(date: String) -> Result<[(&'static str, String); 6]> {
    let mut program = command();
    program.build();
    let shutdown = program.find_subcommand("shutdown").context("there is no shutdown command")?;
    let commands =
        program.get_subcommands().filter(|it| !it.is_hide_set() && it.get_name() != "help");
    let options = shutdown.get_arguments().filter(|it| !it.is_hide_set() && !it.is_positional());
    Ok([
        ("@DATE@", date),
        ("@VERSION@", env!("CARGO_PKG_VERSION").to_owned()),
        ("@COMMANDS@", commands.map(section).collect()),
        ("@SHUTDOWN_OPTIONS@", options.map(item).collect()),
        ("@SHUTDOWN_EXAMPLES@", examples(shutdown).replace("\nshutdown", "\npivotdown shutdown")),
        ("@SETTINGS@", settings()),
    ])
}

fn section(command: &Command) -> String {
    let name = command.get_name();
    let about = command.get_long_about().or(command.get_about()).unwrap_or_default().to_string();
    let about: Vec<_> = about.split("\n\n").map(sentence).collect();
    if ["shutdown", "engine"].contains(&name) {
        return format!(".SS {name}\n{}See\n.BR pivotdown\\-{name} (8).\n", about[0]);
    }
    let arguments: Vec<_> =
        command.get_arguments().filter(|it| !it.is_hide_set() && it.get_id() != "help").collect();
    let operands = arguments.iter().filter(|it| it.is_positional()).map(|it| format!(" {it}"));
    let heading = escape(&format!("{name}{}", operands.collect::<String>()));
    let items: String = arguments.into_iter().map(item).collect();
    let examples = examples(command);
    format!(".SS {heading}\n{}{items}.PP\n.RS\n{examples}.RE\n", about.join(".PP\n"))
}

fn item(argument: &Arg) -> String {
    let shorts = argument.get_short_and_visible_aliases().unwrap_or_default();
    let flags = (shorts.iter().map(|letter| format!("-{letter}")))
        .chain(argument.get_long().map(|name| format!("--{name}")));
    let flags: Vec<_> = flags.map(|flag| format!("\\fB{}\\fR", escape(&flag))).collect();
    let mut term = flags.join(", ");
    let mut meaning = argument.get_help().unwrap_or_default().to_string();
    if argument.get_action().takes_values() {
        for name in argument.get_value_names().unwrap_or_default() {
            term += &format!(" \\fI{name}\\fR");
        }
        let values = argument.get_possible_values();
        let values: Vec<_> = values.iter().map(|value| value.get_name()).collect();
        if !values.is_empty() {
            meaning += &format!(": {}", values.join(", "));
        }
    }
    format!(".TP\n{}\n{}", term.trim_start(), sentence(&meaning))
}

/// The indented lines at the end of the command's help.
fn examples(command: &Command) -> String {
    let help = command.get_after_help().unwrap_or_default().to_string();
    let lines = help.lines().filter_map(|line| line.strip_prefix("  "));
    format!(".EX\n{}.EE\n", lines.map(|line| escape(line) + "\n").collect::<String>())
}

fn settings() -> String {
    let items = DEFINITIONS.iter().map(|option| {
        let [name, argument, meaning, default] =
            [option.name, option.argument, option.meaning, option.default].map(escape);
        format!(".TP\n\\fB{name}\\fR{argument}\n{meaning}\nDefault: {default}.\n")
    });
    items.collect()
}

fn sentence(text: &str) -> String {
    escape(text.trim_end_matches('.')) + ".\n"
}

/// One line of roff that shows `text` as it is.
fn escape(text: &str) -> String {
    let text = text.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq");
    let text = text.replace('`', "\\(ga").replace('\n', " ");
    if text.starts_with('.') { format!("\\&{text}") } else { text }
}
