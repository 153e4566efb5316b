//! SELinux labels, and how the engine and the stage come to run in a domain that can do their work.
//!
//! Fedora's policy confines `init_t`: it may neither run our modules nor write the report. From a
//! `bin_t` file it changes to the domain of a service, which may. But PID 1 shares its root and working
//! directory with the kernel's threads, and such a change of domain then fails with EPERM, unless the
//! policy has `process:share` (`selinux_bprm_creds_for_exec`). So the init executes a copy that is
//! labelled like systemd-shutdown. That calls unshare(CLONE_FS), and executes one that is `bin_t`.

use crate::sys::xattr;
use crate::text::show;
use anyhow::{Context, Result};
use std::ffi::CStr;
use std::path::Path;

const LABEL: &CStr = c"security.selinux";

pub fn is_enabled() -> bool {
    Path::new("/sys/fs/selinux/enforce").exists()
}

pub fn copy_label(from: &Path, to: &Path) -> Result<()> {
    let label = xattr::get(from, LABEL).with_context(|| format!("{} has no label", show(from)))?;
    xattr::set(to, LABEL, &label).with_context(|| format!("cannot label {}", show(to)))
}
