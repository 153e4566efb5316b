//! `pivotdown install`

use super::output;
use crate::inits::Init;
use crate::install::{self, Account, Parts};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use std::path::PathBuf;
use std::process::ExitCode;

const INITS: [Init; 6] =
    [Init::Systemd, Init::Busybox, Init::Sysvinit, Init::Openrc, Init::Runit, Init::Dinit];

/// Set the system up to shut down through pivotdown, from the very next shutdown
///
/// Takes the job of filling /run/initramfs from dracut, finalrd, mkinitcpio and mdadm, and prints
/// each change. Run again, it mends what is missing and keeps the parts that are installed.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  pivotdown install\n  pivotdown install --engine --root /mnt")]
pub struct Arguments {
    /// Also take the place of systemd-shutdown; under other inits, add the pivot that they lack
    #[arg(long)]
    engine: bool,

    /// Also take the place of /sbin/shutdown
    #[arg(long)]
    shutdown_command: bool,

    /// Install into this tree, and leave the running system alone
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,

    /// Set up this init, not the one that is found
    #[arg(long, value_name = "NAME", value_parser = init_parser())]
    init: Option<Init>,
}

fn init_parser() -> impl TypedValueParser<Value = Init> {
    PossibleValuesParser::new(INITS.map(Init::name))
        .try_map(|name| INITS.into_iter().find(|init| init.name() == name).ok_or("no such init"))
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments { engine, shutdown_command, root, init } = arguments;
    let parts = Parts { engine, shutdown_command };
    tell("installed already: nothing changed", |account| {
        install::install(root.as_deref(), init, parts, account)
    })
}

/// Runs `job`, and prints what it changed even if it then failed.
pub fn tell(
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
