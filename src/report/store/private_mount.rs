//! A mount that no other process sees.

use crate::fs::mount::{self, MountFlags, UnmountFlags};
use crate::fs::paths::REPORT_MOUNT_POINT;
use crate::tolerate::Tolerate;
use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use std::path::Path;
use std::{fs, io};

pub struct PrivateMount(());

impl PrivateMount {
    /// Calls unshare(CLONE_NEWNS) and never undoes it, so call it only in a forked child.
    pub fn new(source: &Path, fstype: &str, flags: MountFlags, options: &str) -> Result<Self> {
        fs::create_dir_all(REPORT_MOUNT_POINT)
            .with_context(|| format!("cannot make {REPORT_MOUNT_POINT}"))?;
        unshare(CloneFlags::CLONE_NEWNS).context("cannot make a mount namespace")?;
        mount::make_all_slaves().tolerate("stop mounts from propagating");
        let flags = flags | MountFlags::NODEV | MountFlags::NOEXEC | MountFlags::NOSUID;
        mount::mount(source, REPORT_MOUNT_POINT, fstype, flags, options).map_err(|error| {
            anyhow!(
                "cannot mount it: {}",
                Errno::from_raw(error.raw_os_error().unwrap_or(0)).desc()
            )
        })?;
        Ok(Self(()))
    }

    pub fn point(&self) -> &Path {
        Path::new(REPORT_MOUNT_POINT)
    }

    pub fn remount(&self, flags: MountFlags) -> io::Result<()> {
        mount::remount(self.point(), flags, "")
    }
}

impl Drop for PrivateMount {
    /// The end of the namespace would unmount it too, but only after the caller has gone on to reboot.
    fn drop(&mut self) {
        mount::unmount(self.point(), UnmountFlags::empty()).tolerate("unmount the report's store");
    }
}
