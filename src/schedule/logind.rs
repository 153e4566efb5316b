//! The shutdown that systemd's own `shutdown` has scheduled, which logind waits for.

use super::{Clock, Moment, ScheduledShutdown, When};
use crate::fs::paths::LOGIND_SCHEDULE;
use crate::init::{ShutdownKind, run_tool};
use crate::text::escape;
use anyhow::Result;
use jiff::Timestamp;
use std::fs;

pub fn scheduled() -> Option<ScheduledShutdown> {
    parse(&fs::read(LOGIND_SCHEDULE).ok()?)
}

/// logind tells those who are logged in.
pub fn cancel() -> Result<()> {
    let [service, object] = ["org.freedesktop.login1", "/org/freedesktop/login1"];
    let call =
        ["call", service, object, "org.freedesktop.login1.Manager", "CancelScheduledShutdown"];
    run_tool("busctl", &call).map(drop)
}

/// The mode of a `shutdown -k` begins with `dry-`, and is none.
fn parse(text: &[u8]) -> Option<ScheduledShutdown> {
    let value = |key: &str| {
        let mut lines = text.split(|&byte| byte == b'\n');
        lines.find_map(|line| line.strip_prefix(key.as_bytes())?.strip_prefix(b"=")).map(escape)
    };
    let kind = match &*value("MODE")? {
        "poweroff" => ShutdownKind::Poweroff,
        "halt" => ShutdownKind::Halt,
        "reboot" | "soft-reboot" | "kexec" => ShutdownKind::Reboot,
        _ => return None,
    };
    let time = Timestamp::from_microsecond(value("USEC")?.parse().ok()?).ok()?;
    let deadline = Moment::new(When::At(time), Clock::Boot.read());
    Some(ScheduledShutdown { kind, deadline, message: value("WALL_MESSAGE").unwrap_or_default() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_schedule_is_read_and_a_mere_warning_or_a_damaged_file_is_none() {
        let text = b"USEC=4102444800000000\nWARN_WALL=1\nMODE=reboot\nUID=0\nWALL_MESSAGE=new \x1bkernel\n";
        let shutdown = parse(text).unwrap();
        assert_eq!((shutdown.kind, &*shutdown.message), (ShutdownKind::Reboot, r"new \x1bkernel"));
        assert_eq!(shutdown.deadline.time.as_secs(), 4_102_444_800);
        assert_eq!(parse(b"USEC=1\nMODE=dry-reboot\n"), None);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut text = text.to_vec();
            let place = random.usize(..text.len());
            text[place] = random.u8(..);
            assert!(parse(&text).is_none_or(|it| !it.to_string().contains(char::is_control)));
        }
    }
}
