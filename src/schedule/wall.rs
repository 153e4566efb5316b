//! Sends warnings through wall(1), and never depends on it.

use crate::sys::clock::let_signals_reach;
use crate::tolerate::Tolerate;
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// Enough for a working wall to get its text out before the terminals close.
const DELIVERY_TIMEOUT: Duration = Duration::from_millis(250);
/// Walls that are still running when one more starts; an older one is taken to be stuck.
const MAX_RUNNING: usize = 2;

#[derive(Default)]
pub struct Wall {
    running: Vec<Child>,
    fault: Option<String>,
}

impl Wall {
    /// Returns at once. `text` is escaped already.
    pub fn send(&mut self, text: &str) {
        self.reap();
        if let Some(stuck) = self.running.iter_mut().rev().nth(MAX_RUNNING) {
            stuck.kill().tolerate("kill a stuck wall");
        }
        match start(text) {
            Ok(child) => self.running.push(child),
            Err(error) => self.fault = Some(format!("cannot run wall: {error}")),
        }
    }

    /// Gives the latest warning a moment to get out.
    pub fn wait_briefly(&mut self) {
        let started = Instant::now();
        let is_running = |child: &mut Child| matches!(child.try_wait(), Ok(None));
        while self.running.last_mut().is_some_and(is_running)
            && started.elapsed() < DELIVERY_TIMEOUT
        {
            sleep(Duration::from_millis(2));
        }
        self.reap();
    }

    /// Why a warning did not go out, if one has failed since the last call.
    pub fn take_fault(&mut self) -> Option<String> {
        self.fault.take()
    }

    fn reap(&mut self) {
        self.running.retain_mut(|child| {
            let status = child.try_wait();
            let ended = status.as_ref().ok().copied().flatten();
            if let Some(status) = ended.filter(|status| !status.success()) {
                self.fault = Some(format!("wall failed ({status})"));
            }
            matches!(status, Ok(None))
        });
    }
}

fn start(text: &str) -> io::Result<Child> {
    // As an argument it could be taken for an option or a file's name, and a pipe could fill.
    let mut input = File::from(memfd_create("warning", MFdFlags::MFD_CLOEXEC)?);
    writeln!(input, "{text}")?;
    input.rewind()?;
    let mut wall = Command::new("wall");
    let_signals_reach(&mut wall).process_group(0);
    wall.stdin(input).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
}
