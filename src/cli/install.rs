//! `pivotdown install`

use super::output;
use crate::fs::Tree;
use crate::init::{self, Account, Init};
use crate::install::{self, Parts};
use crate::options::Dialect;
use crate::schedule::whose_meaning_changes;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use std::path::PathBuf;
use std::process::ExitCode;

/// Set the system up to shut down through pivotdown, from the very next shutdown
///
/// While it is active, the units with which dracut, finalrd, mkinitcpio and mdadm fill
/// /run/initramfs are disabled. Prints each change. Run again, it repairs what is missing and keeps
/// the parts that are installed.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  pivotdown install\n  pivotdown install --engine --root /mnt")]
pub struct Arguments {
    /// Also replace systemd-shutdown; under other inits, add the pivot that they lack
    #[arg(long)]
    engine: bool,

    /// Also replace /sbin/shutdown. Its options mean what they do in systemd's, or with =bsd in BSD's
    #[arg(long, value_name = "DIALECT", require_equals = true, value_parser = dialect_parser())]
    shutdown_command: Option<Option<Dialect>>,

    /// Only bring what is installed up to date, and enable nothing: for a package's scripts
    #[arg(long, conflicts_with_all = ["engine", "shutdown_command", "init"])]
    upgrade: bool,

    /// Install into this tree, and leave the running system alone
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,

    /// Set up this init, not the one that is found
    #[arg(long, value_name = "NAME", value_parser = init_parser())]
    init: Option<&'static dyn Init>,
}

fn init_parser() -> impl TypedValueParser<Value = &'static dyn Init> {
    PossibleValuesParser::new(init::ALL.iter().map(|init| init.name()))
        .try_map(|name| init::by_name(&name).ok_or("no such init"))
}

fn dialect_parser() -> impl TypedValueParser<Value = Dialect> {
    PossibleValuesParser::new(["bsd", "linux"])
        .map(|name| if name == "linux" { Dialect::Linux } else { Dialect::Bsd })
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments { engine, shutdown_command, upgrade, root, init } = arguments;
    let root = root.as_deref();
    if upgrade {
        return run_and_print("nothing to upgrade", |account| install::upgrade(root, account));
    }
    let dialect = shutdown_command.flatten();
    let parts = Parts { engine, shutdown_command: shutdown_command.is_some(), dialect };
    run_and_print("installed already: nothing changed", |account| {
        let setup = install::install(root, init, parts, account)?;
        if parts.shutdown_command && !setup.linux_dialect {
            let note =
                "shutdown now has the meanings of BSD: --shutdown-command=linux gives it Linux's";
            account.notes.push(note.into());
            account.notes.extend(whose_meaning_changes(&root.map_or_else(Tree::host, Tree::at)));
        }
        Ok(())
    })
}

/// Runs `job`, and prints what it changed even if it then failed.
pub fn run_and_print(
    if_unchanged: &str,
    job: impl FnOnce(&mut Account) -> anyhow::Result<()>,
) -> anyhow::Result<ExitCode> {
    let mut account = Account::default();
    let outcome = job(&mut account);
    let printed = account.changes.iter().try_for_each(output::line);
    outcome?;
    printed?;
    if account.changes.is_empty() {
        output::line(if_unchanged)?;
    }
    account.notes.iter().try_for_each(|note| output::line(format!("note: {note}")))?;
    Ok(ExitCode::SUCCESS)
}
