//! Whether the next shutdown is to pivot.

use crate::fs::Tree;
use crate::fs::paths::SYSTEMD_CONTAINER;
use crate::hooks::listing;
use crate::options::{Options, Pivot};
use crate::storage;
use crate::text::show;
use std::path::Path;

/// dracut's modules create it at boot to ask for a pivot.
const NEED_SHUTDOWN: &str = ".need_shutdown";

/// Where these are enabled, the system pivoted at every shutdown before we disabled them.
const UNITS_THAT_ALWAYS_PIVOT: [&str; 2] =
    ["finalrd.service", "mkinitcpio-generate-shutdown-ramfs.service"];
const UNIT_DIRECTORIES: [&str; 3] =
    ["/etc/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Each reason follows "because".
    Wanted(String),
    NotNeeded,
    /// A stage that is there already is removed.
    Forbidden(String),
    /// Nothing is touched: the init of a container never pivots.
    InContainer,
}

impl Decision {
    pub fn why_wanted(&self) -> Option<&str> {
        match self {
            Self::Wanted(reason) => Some(reason),
            _ => None,
        }
    }

    /// `None` if it is wanted, or if nothing needs it.
    pub fn why_not(&self) -> Option<&str> {
        match self {
            Self::Forbidden(reason) => Some(reason),
            Self::InContainer => Some("this is a container"),
            Self::Wanted(_) | Self::NotNeeded => None,
        }
    }
}

pub fn decide(host: &Tree, shutdown_root: &Path, options: &Options) -> Decision {
    let flag = || format!("{} exists", show(shutdown_root.join(NEED_SHUTDOWN)));
    decide_with(host, shutdown_root, options, is_flagged(host, shutdown_root).then(flag))
}

/// Whether a part of the image has asked for a pivot into it.
pub fn is_flagged(host: &Tree, shutdown_root: &Path) -> bool {
    host.exists(shutdown_root.join(NEED_SHUTDOWN))
}

/// Whether a pivot is wanted for a reason that the minimal root can serve.
pub fn without_the_image(host: &Tree, shutdown_root: &Path, options: &Options) -> bool {
    decide_with(host, shutdown_root, options, None).why_wanted().is_some()
}

fn decide_with(
    host: &Tree,
    shutdown_root: &Path,
    options: &Options,
    for_dracut: Option<String>,
) -> Decision {
    // A needless pivot costs a moment; a missed one may cost a resync.
    let for_storage = || {
        let reason = host.is_host().then(storage::why_pivot)?;
        reason.unwrap_or_else(|error| Some(format!("what / is on cannot be told: {error}")))
    };
    let for_unit = || {
        let unit = UNITS_THAT_ALWAYS_PIVOT.into_iter().find(|unit| is_enabled(host, unit))?;
        Some(format!("{unit}, which pivotdown replaces, always pivots"))
    };
    let for_hook = || {
        let hook = listing::first_that_needs_a_pivot(host, shutdown_root)?;
        Some(format!("the hook {hook} applies"))
    };
    match options.pivot {
        Pivot::Never => Decision::Forbidden("rd.shutdown.pivot=never is set".into()),
        Pivot::Always => Decision::Wanted("rd.shutdown.pivot=always is set".into()),
        Pivot::Auto if options.wipe => Decision::Wanted("rd.shutdown.wipe is set".into()),
        Pivot::Auto => (for_dracut.or_else(for_storage).or_else(for_unit).or_else(for_hook))
            .map_or(Decision::NotNeeded, Decision::Wanted),
    }
}

fn is_enabled(host: &Tree, unit: &str) -> bool {
    let links = |directory| host.glob(Path::new(&format!("{directory}/*.wants/{unit}")));
    !host.is_mask(format!("{}/{unit}", UNIT_DIRECTORIES[0]))
        && UNIT_DIRECTORIES.into_iter().any(|directory| !links(directory).is_empty())
}

pub fn is_in_container() -> bool {
    /// `PROC_PID_INIT_INO` in the kernel's linux/proc_ns.h.
    const INITIAL_PID_NAMESPACE: u64 = 0xefff_fffc;
    let namespace = crate::fs::file_id("/proc/self/ns/pid");
    namespace.is_some_and(|(_, inode)| inode != INITIAL_PID_NAMESPACE)
        || Path::new(SYSTEMD_CONTAINER).exists()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    const MODULES: &str = "/etc/pivotdown/modules";
    const MKINITCPIO: &str = "mkinitcpio-generate-shutdown-ramfs.service";

    fn reason(pivot: Pivot, prepare: impl Fn(&Fixture) -> &Fixture) -> String {
        let options = Options { pivot, ..Options::default() };
        match decide(prepare(&Fixture::new()), Path::new("/run/initramfs"), &options) {
            Decision::Wanted(reason) => reason,
            other => format!("{other:?}"),
        }
    }

    fn with_mkinitcpio(host: &Fixture) -> &Fixture {
        host.put(&format!("/usr/lib/systemd/system/{MKINITCPIO}"), "[Unit]");
        let link = format!("/usr/lib/systemd/system/shutdown.target.wants/{MKINITCPIO}");
        host.link(&link, &format!("../{MKINITCPIO}"))
    }

    #[test]
    fn a_plain_root_pivots_for_a_hook_that_applies_and_for_no_other() {
        let with_module =
            |manifest| reason(Pivot::Auto, |it| it.module(&format!("{MODULES}/a"), manifest));
        assert_eq!(with_module("phase = last"), "the hook 50-a applies");
        for idle in
            ["phase = shell", "phase = last\nif-exists = /no", "phase = last\nif-running = no"]
        {
            assert_eq!(with_module(idle), "NotNeeded", "{idle}");
        }
        let with_file = |path| reason(Pivot::Auto, |it| it.put(path, "#!/bin/sh\n"));
        assert_eq!(with_file("/etc/finalrd/a.finalrd"), "the hook 50-a.finalrd applies");
        assert_eq!(
            with_file("/run/initramfs/lib/dracut/hooks/shutdown/1.sh"),
            "the hook 1.sh applies"
        );
        assert_eq!(with_file("/usr/share/finalrd/mdadm.finalrd"), "NotNeeded");
        assert_eq!(with_file("/usr/lib/systemd/system-shutdown/a"), "NotNeeded");
    }

    #[test]
    fn it_pivots_where_the_tool_that_we_replace_did_unless_that_is_forbidden() {
        assert!(reason(Pivot::Auto, with_mkinitcpio).starts_with(MKINITCPIO));
        let mask = format!("/etc/systemd/system/{MKINITCPIO}");
        assert_eq!(
            reason(Pivot::Auto, |it| with_mkinitcpio(it).link(&mask, "/dev/null")),
            "NotNeeded"
        );
        assert!(reason(Pivot::Never, with_mkinitcpio).starts_with("Forbidden"));
        assert_eq!(reason(Pivot::Always, |it| it), "rd.shutdown.pivot=always is set");
    }
}
