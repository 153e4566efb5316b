//! Delays the final action until the machine has been up for a while, as systemd-shutdown does from
//! version 261. A machine that fails at boot then shows its error before the firmware clears it.

use crate::fs::Tree;
use crate::sys::isolate;
use crate::tolerate::Tolerate;
use nix::time::{ClockId, clock_gettime};
use std::env;
use std::path::Path;
use std::time::Duration;

/// systemd sets it only if `MinimumUptimeSec=` is configured.
const VARIABLE: &str = "MINIMUM_UPTIME_USEC";
/// `sleep_until_minimum_uptime` in systemd's shutdown.c has it on bare metal.
const DEFAULT: Duration = Duration::from_secs(15);
const FIRST_VERSION_WITH_DEFAULT: u32 = 261;

/// Call it while `system_root`, the root that the machine ran from, is still mounted.
pub fn find(system_root: &Path, is_from_systemd: bool) -> Duration {
    match env::var(VARIABLE).ok().and_then(|text| text.parse().ok()) {
        // USEC_INFINITY means that it is not set.
        Some(u64::MAX) => Duration::ZERO,
        Some(microseconds) => Duration::from_micros(microseconds),
        None if is_from_systemd && !remaining(DEFAULT).is_zero() => {
            let look = || default_for(&Tree::host(), &Tree::at(system_root));
            let found = isolate::call(Duration::from_secs(1), &|| {}, look);
            found.tolerate("read systemd's version").unwrap_or_default()
        }
        None => Duration::ZERO,
    }
}

pub fn remaining(minimum: Duration) -> Duration {
    let uptime = clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(minimum, Duration::from);
    minimum.saturating_sub(uptime)
}

/// `kernel` has /proc and /sys.
fn default_for(kernel: &Tree, system: &Tree) -> Duration {
    let has_default = systemd_version(system) >= Some(FIRST_VERSION_WITH_DEFAULT);
    if has_default && !is_virtual_machine(kernel) { DEFAULT } else { Duration::ZERO }
}

/// systemd's private library has the version in its name: `libsystemd-shared-261.2-1.fc45.so`.
fn systemd_version(system: &Tree) -> Option<u32> {
    let directories = ["/usr/lib/systemd", "/usr/lib64/systemd", "/usr/lib/*-linux-*/systemd"];
    let libraries = directories
        .into_iter()
        .flat_map(|directory| system.glob(&Path::new(directory).join("libsystemd-shared-*.so")));
    let version = |name: &str| {
        let version = name.strip_prefix("libsystemd-shared-")?;
        version.split(|it: char| !it.is_ascii_digit()).next()?.parse().ok()
    };
    libraries.filter_map(|path| version(path.file_name()?.to_str()?)).max()
}

fn is_virtual_machine(kernel: &Tree) -> bool {
    let text = |path| String::from_utf8_lossy(&kernel.read(path).unwrap_or_default()).into_owned();
    let vendor = text("/sys/class/dmi/id/sys_vendor");
    text("/proc/cpuinfo").split_whitespace().any(|flag| flag == "hypervisor")
        || kernel.exists("/sys/hypervisor/type")
        || kernel.exists("/sys/firmware/devicetree/base/hypervisor")
        || ["QEMU", "VMware", "Amazon EC2", "Google"].iter().any(|it| vendor.starts_with(it))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    #[test]
    fn the_default_holds_on_bare_metal_under_a_new_systemd() {
        for (library, flags, seconds) in [
            ("/usr/lib64/systemd/libsystemd-shared-261.2-1.fc45.so", "fpu sse", 15),
            ("/usr/lib/x86_64-linux-gnu/systemd/libsystemd-shared-262.so", "fpu sse", 15),
            ("/usr/lib/systemd/libsystemd-shared-262.so", "fpu hypervisor sse", 0),
            ("/usr/lib/systemd/libsystemd-shared-257.so", "fpu sse", 0),
            ("/sbin/init", "fpu sse", 0),
        ] {
            let root = Fixture::new();
            root.put(library, "").put("/proc/cpuinfo", &format!("flags : {flags}\n"));
            assert_eq!(default_for(&root, &root).as_secs(), seconds, "{library} {flags}");
        }
    }
}
