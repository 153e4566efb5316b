//! dinit. It ends by executing `/sbin/shutdown --system`, so our shutdown command is its engine.

use super::common::{control, wrappers};
use super::interface::{Init, Request};
use super::setup::{BACKUP_SUFFIX, Item, Setup};
use crate::action::Action;
use crate::fs::Tree;
use crate::fs::paths::DINIT_SOCKETS;
use anyhow::{Context, Result, ensure};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Dinit;

impl Init for Dinit {
    fn name(&self) -> &'static str {
        "dinit"
    }

    fn has_program(&self, name: &[u8]) -> bool {
        name == b"dinit"
    }

    fn request(&self, request: &Request) -> Result<()> {
        send_shutdown(request.kind.action())
    }

    fn items(&self, root: &Tree, setup: &Setup) -> Result<Vec<Item>> {
        ensure!(
            setup.shutdown_command,
            "dinit ends by running /sbin/shutdown: add --shutdown-command"
        );
        // dinit's halt, poweroff and reboot are links to its shutdown, which needs no time argument.
        Ok(wrappers::items(root, setup, &wrappers::COMMANDS))
    }

    fn install_note(&self, _: &Tree, setup: &Setup) -> Option<String> {
        let note = "give dinit a service that runs `pivotdown restore --lean` when it stops";
        setup.engine.then(|| note.into())
    }

    fn request_through_engine(&self, action: Action) -> Option<Result<()>> {
        Some(send_shutdown(action))
    }

    /// The backups of those links now lead to our `shutdown`.
    fn original_command(&self, _: &Path) -> Option<PathBuf> {
        Some(format!("/sbin/shutdown{BACKUP_SUFFIX}").into())
    }
}

/// The numbers are those of dinit's control protocol.
fn send_shutdown(action: Action) -> Result<()> {
    const SHUTDOWN: u8 = 10;
    const ACK: u8 = 50;
    let shutdown_type = match action {
        Action::Halt => 2,
        Action::Poweroff => 3,
        Action::Reboot => 4,
        Action::Kexec => 6,
    };
    let path = control::first_present(DINIT_SOCKETS);
    let mut socket =
        UnixStream::connect(path).with_context(|| format!("cannot connect to {path}"))?;
    let mut answer = [0];
    (socket.set_read_timeout(Some(ANSWER_TIMEOUT)))
        .and_then(|()| socket.write_all(&[SHUTDOWN, shutdown_type]))
        .and_then(|()| socket.read_exact(&mut answer))
        .with_context(|| format!("no answer on {path}"))?;
    ensure!(answer == [ACK], "it answered with code {}", answer[0]);
    Ok(())
}
