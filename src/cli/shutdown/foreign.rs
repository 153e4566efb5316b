//! The options of other systems' `shutdown`. The linux dialect accepts sysvinit's.

use crate::init::ShutdownKind;
use crate::options::Dialect;
use crate::text::show;
use anyhow::{Result, bail, ensure};
use std::ffi::OsString;
use std::path::Path;

pub const NO_RUN_LEVELS: &str = "there are no run levels and no single-user mode here";
/// sysvinit's `-a` does nothing unless this file exists.
const ACCESS_LIST: &str = "/etc/shutdown.allow";

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct ForeignOptions {
    #[arg(short = 'o', hide = true)]
    _without_init: bool,
    #[arg(short = 'y', hide = true)]
    confirm: bool,
    #[arg(short = 'f', hide = true)]
    skip_fsck: bool,
    #[arg(short = 'F', hide = true)]
    force_fsck: bool,
    #[arg(short = 'n', hide = true)]
    no_sync: bool,
    #[arg(short = 'a', hide = true)]
    check_access: bool,
    #[arg(short = 'q', hide = true)]
    fewer_warnings: bool,
    #[arg(short = 'Q', hide = true)]
    last_warning_only: bool,
    #[arg(short = 'd', hide = true)]
    dump: bool,
    #[arg(short = 't', hide = true, num_args = 0..=1)]
    kill_delay: Option<Vec<OsString>>,
    #[arg(short = 'i', hide = true, num_args = 0..=1)]
    run_level: Option<Vec<OsString>>,
}

impl ForeignOptions {
    pub fn check(&self, dialect: Dialect) -> Result<()> {
        ensure!(!self.dump, "-d is not supported: a shutdown makes no kernel dump");
        if dialect == Dialect::Linux {
            return Ok(());
        }
        ensure!(self.run_level.is_none(), "-i is not supported: {NO_RUN_LEVELS}");
        match self.without_effect().next() {
            Some((letter, why)) => {
                bail!("-{letter} is not supported: {why} (--dialect=linux ignores -{letter})")
            }
            None => Ok(()),
        }
    }

    /// The action that `-i` names.
    pub fn kind(&self) -> Result<Option<ShutdownKind>> {
        let Some(levels) = &self.run_level else { return Ok(None) };
        match levels.last().map(show).as_deref() {
            Some("0") => Ok(Some(ShutdownKind::Poweroff)),
            Some("6") => Ok(Some(ShutdownKind::Reboot)),
            _ => bail!("-i takes only 0 or 6: {NO_RUN_LEVELS}"),
        }
    }

    /// One for each ignored option whose effect the caller would miss.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let matters = |letter| match letter {
            'a' => Path::new(ACCESS_LIST).exists(),
            _ => matches!(letter, 'f' | 'F' | 'n'),
        };
        (self.without_effect().filter(move |(letter, _)| matters(*letter)))
            .map(|(letter, why)| format!("-{letter} is ignored: {why}"))
    }

    /// Each of sysvinit's options that is given and does nothing here, with the reason.
    fn without_effect(&self) -> impl Iterator<Item = (char, &'static str)> {
        let fixed_warnings = "the times of the warnings are fixed, and --no-wall sends none";
        let options = [
            (self.confirm, 'y', "no question is asked, so there is none to answer"),
            (self.skip_fsck, 'f', "no flag file is written; boot with fsck.mode=skip"),
            (self.force_fsck, 'F', "no flag file is written; boot with fsck.mode=force"),
            (self.no_sync, 'n', "neither the init nor the sync of the disks can be bypassed"),
            (self.kill_delay.is_some(), 't', "the init decides how long processes get to end"),
            (self.check_access, 'a', "shutdown.allow is not read; the init decides who may ask"),
            (self.fewer_warnings, 'q', fixed_warnings),
            (self.last_warning_only, 'Q', fixed_warnings),
        ];
        options.into_iter().filter_map(|(is_given, letter, why)| is_given.then_some((letter, why)))
    }
}
