//! What every system must show.

use crate::harness::{Action, Ending, Guest, Setup, package};

pub const RELEASED: &str = "pivotdown: released everything";

/// Starts the guest, and installs the .deb.
pub fn with_package(setup: &Setup) -> Guest {
    let deb = package("deb", "1");
    let mut guest = setup.start();
    guest.put("/tmp/pivotdown.deb", deb);
    guest.run("rm /usr/local/bin/pivotdown; dpkg --install /tmp/pivotdown.deb");
    guest
}

/// Powers off through the stage, and on the next boot through the engine too. Each time `judge` sees
/// the end, the file that was left unsynced is there afterwards, and `last` says clean.
pub fn shut_down_both_ways(mut guest: Guest, judge: impl Fn(&mut Ending)) -> Guest {
    for has_engine in [false, true] {
        if has_engine {
            guest.run("pivotdown install --engine");
        }
        guest.run("pivotdown check");
        let mut ending =
            guest.shut_down(&format!("echo {has_engine} >/precious; systemctl poweroff"));
        ending.assert_action(Action::PowerOff).assert_shows(RELEASED);
        assert_eq!(ending.shows("systemd-shutdown[1]: "), !has_engine);
        judge(&mut ending);
        guest = ending.boot_again();
        assert_eq!(guest.run("cat /precious"), has_engine.to_string());
        let last = guest.run("pivotdown last");
        assert!(last.lines().next().is_some_and(|line| line.ends_with(": clean")), "{last}");
    }
    guest
}
