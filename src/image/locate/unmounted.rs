//! Looks into a boot partition that is `noauto`, or an automount.
//!
//! systemd starts no mount once it is shutting down, so we mount it ourselves: read-only, and in a
//! namespace that ends with a thread. The file system is released when the image is closed.

use super::BOOT_DIRECTORIES;
use super::boot_entry::words;
use super::search::read_text;
use crate::fs::mount::{self, UnmountFlags};
use crate::fs::paths::{SYSTEMD_GENERATED_UNITS, SYSTEMD_RUNTIME_UNITS};
use crate::storage::mountinfo;
use crate::text::escape;
use crate::tolerate::Tolerate;
use anyhow::{Context, Error, Result, ensure};
use nix::sched::{CloneFlags, unshare};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::thread;

const UNIT_DIRECTORIES: [&str; 4] = [
    "/etc/systemd/system",
    SYSTEMD_RUNTIME_UNITS,
    "/usr/lib/systemd/system",
    SYSTEMD_GENERATED_UNITS,
];

/// How a file system is to be mounted.
#[derive(Debug, PartialEq, Eq)]
pub struct MountSpec {
    pub source: Vec<u8>,
    pub fstype: Vec<u8>,
    pub options: Vec<u8>,
}

pub struct Unmounted {
    pub point: &'static str,
    pub spec: MountSpec,
    is_automount: bool,
}

/// The boot directories that have a file system of their own, which is not mounted.
pub fn list() -> Vec<Unmounted> {
    let mounts = mountinfo::read().unwrap_or_default();
    let find = |point: &'static str| {
        let here: Vec<_> = mounts.iter().filter(|mount| mount.point == Path::new(point)).collect();
        if here.iter().any(|mount| mount.fstype != "autofs") {
            return None;
        }
        Some(Unmounted { point, spec: configured(point)?, is_automount: !here.is_empty() })
    };
    BOOT_DIRECTORIES.into_iter().filter_map(find).collect()
}

/// What /etc/fstab, or else a mount unit, says of `point`.
pub fn configured(point: &str) -> Option<MountSpec> {
    let unit = format!("{}.mount", point[1..].replace('/', "-"));
    let from_unit = |directory: &&str| parse_unit(&read_text(&Path::new(directory).join(&unit)));
    parse_fstab(&read_text(Path::new("/etc/fstab")), point)
        .or_else(|| UNIT_DIRECTORIES.iter().find_map(from_unit))
}

pub fn parse_fstab(text: &[u8], point: &str) -> Option<MountSpec> {
    text.split(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = words(line).map(mountinfo::unescape);
        let source = fields.next().filter(|source| !source.starts_with(b"#"))?;
        fields.next().filter(|it| Path::new(OsStr::from_bytes(it)) == Path::new(point))?;
        let mut next = || fields.next().unwrap_or_default();
        // Quotes round a tag's value are not part of it.
        let source = source.into_iter().filter(|&byte| byte != b'"').collect();
        Some(MountSpec { source, fstype: next(), options: next() })
    })
}

pub fn parse_unit(text: &[u8]) -> Option<MountSpec> {
    let value = |key: &[u8]| {
        let mut lines = text.rsplit(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        let value = lines.find_map(|line| line.strip_prefix(key)?.trim_ascii().strip_prefix(b"="));
        value.map(|value| value.trim_ascii().to_vec())
    };
    Some(MountSpec {
        source: value(b"What")?,
        fstype: value(b"Type").unwrap_or_default(),
        options: value(b"Options").unwrap_or_default(),
    })
}

/// Calls `look` where all of `partitions` is mounted. Also returns why any of it is not.
pub fn with_mounted<T: Send>(
    partitions: &[Unmounted],
    look: impl Fn() -> T + Sync,
) -> (T, Vec<Error>) {
    let in_namespace = || -> Result<_> {
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount::make_all_slaves()?;
        let failures = partitions.iter().filter_map(|partition| partition.mount().err()).collect();
        Ok((look(), failures))
    };
    let looked = thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, in_namespace)?;
        thread.join().ok().context("the thread crashed")?
    });
    looked.unwrap_or_else(|error| {
        (look(), vec![error.context(format!("cannot mount {}", partitions[0].point))])
    })
}

impl Unmounted {
    fn mount(&self) -> Result<()> {
        self.run_mount().with_context(|| format!("cannot mount {}", self.point))
    }

    /// mount(8) knows the tags, the helpers and the options that are not the kernel's.
    fn run_mount(&self) -> Result<()> {
        if self.is_automount {
            // An automount that was below another is gone already.
            mount::unmount(self.point, UnmountFlags::DETACH).tolerate("detach an automount");
        }
        let MountSpec { source, fstype, options } = &self.spec;
        let mut command = Command::new("/bin/mount");
        if !fstype.is_empty() {
            command.arg("-t").arg(OsStr::from_bytes(fstype));
        }
        let options = options.split(|&byte| byte == b',').filter(|option| !option.is_empty());
        let options = options.chain([&b"ro"[..]]).collect::<Vec<_>>().join(&b',');
        command.args(["-n", "-o"]).arg(OsStr::from_bytes(&options));
        let output = command.arg("--").arg(OsStr::from_bytes(source)).arg(self.point).output()?;
        let first_line = output.stderr.split(|&byte| byte == b'\n').next().unwrap_or_default();
        ensure!(output.status.success(), "{}", escape(first_line));
        Ok(())
    }
}
