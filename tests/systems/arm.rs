//! What the two ARM systems share: packages from `scripts/package --target`, and a module.

use crate::common::{add_module, assert_stack_is_down, with_deb};
use crate::harness::{Ending, Guest, Root, System, build_in};
use std::fs;

pub struct Packages {
    pub deb: Vec<u8>,
    pub tarball: Vec<u8>,
}

/// `architecture` is Debian's name for `target`, and must be in the name of the .deb.
pub fn packages(target: &str, architecture: &str) -> Packages {
    let script =
        format!("as_packager scripts/package --target {target} --out /host/staged deb tar");
    let (version, processor) = (env!("CARGO_PKG_VERSION"), target.split('-').next().unwrap());
    build_in("cross", &script, |directory, _| {
        let read = |name: String| fs::read(directory.join("staged").join(&name)).expect(&name);
        Packages {
            deb: read(format!("pivotdown_{version}-1_{architecture}.deb")),
            tarball: read(format!("pivotdown-{version}-{processor}.tar.gz")),
        }
    })
}

/// The image has neither dpkg nor all of its libraries, so the module's must be copied and patched.
pub fn installed_with_a_module(system: System, deb: &[u8]) -> Guest {
    // QEMU 7.2 crashes when it saves this machine.
    let mut guest = with_deb(Guest::full(system, Root::Stack).boot(), deb);
    assert!(
        guest.in_ram("PIVOTDOWN-VOLUME-KEY-1-"),
        "the search does not reach this machine's RAM"
    );
    add_module(&mut guest, "shutdown", "dpkg", "echo \"dpkg says $(dpkg --print-architecture)\"");
    guest
}

pub fn assert_module_ran_and_stack_is_down(ending: &mut Ending, architecture: &str) {
    ending.assert_shows(&format!("50-test: dpkg says {architecture}"));
    assert_stack_is_down(ending);
}
