//! `shutdown`, the BSD and System 5 command.

/// `arguments` are those after the command's name.
pub fn run(_arguments: &[std::ffi::OsString]) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("shutdown is not built yet")
}
