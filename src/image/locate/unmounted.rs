//! Looks into a boot partition that is `noauto`, or an automount.
//!
//! systemd starts no mount once it is shutting down, so we mount it ourselves: read-only, and in a
//! namespace that ends with a thread. The file system is let go when the image is closed.

use super::BOOT_FOLDERS;
use super::boot_entry::words;
use super::search::read_text;
use crate::storage::mountinfo;
use crate::text::escape;
use anyhow::{Context, Error, Result, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::thread;

const UNIT_FOLDERS: [&str; 4] = [
    "/etc/systemd/system",
    "/run/systemd/system",
    "/usr/lib/systemd/system",
    "/run/systemd/generator.late",
];

/// How a file system is to be mounted.
#[derive(Debug, PartialEq, Eq)]
pub struct Recipe {
    pub source: Vec<u8>,
    pub fstype: Vec<u8>,
    pub options: Vec<u8>,
}

pub struct Waiting {
    pub point: &'static str,
    pub recipe: Recipe,
    is_automount: bool,
}

/// The boot folders that have a file system of their own, which is not mounted.
pub fn list() -> Vec<Waiting> {
    let mounts = mountinfo::read().unwrap_or_default();
    let fstab = read_text(Path::new("/etc/fstab"));
    let waiting = |point: &'static str| {
        let here: Vec<_> = mounts.iter().filter(|mount| mount.point == Path::new(point)).collect();
        if here.iter().any(|mount| mount.fstype != "autofs") {
            return None;
        }
        let unit = format!("{}.mount", point[1..].replace('/', "-"));
        let from_unit = |folder: &&str| parse_unit(&read_text(&Path::new(folder).join(&unit)));
        let recipe =
            parse_fstab(&fstab, point).or_else(|| UNIT_FOLDERS.iter().find_map(from_unit))?;
        Some(Waiting { point, recipe, is_automount: !here.is_empty() })
    };
    BOOT_FOLDERS.into_iter().filter_map(waiting).collect()
}

pub fn parse_fstab(text: &[u8], point: &str) -> Option<Recipe> {
    text.split(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = words(line).map(mountinfo::unescape);
        let source = fields.next().filter(|source| !source.starts_with(b"#"))?;
        fields.next().filter(|it| Path::new(OsStr::from_bytes(it)) == Path::new(point))?;
        let mut next = || fields.next().unwrap_or_default();
        // Quotes round a tag's value are not part of it.
        let source = source.into_iter().filter(|&byte| byte != b'"').collect();
        Some(Recipe { source, fstype: next(), options: next() })
    })
}

pub fn parse_unit(text: &[u8]) -> Option<Recipe> {
    let value = |key: &[u8]| {
        let mut lines = text.rsplit(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        let value = lines.find_map(|line| line.strip_prefix(key)?.trim_ascii().strip_prefix(b"="));
        value.map(|value| value.trim_ascii().to_vec())
    };
    Some(Recipe {
        source: value(b"What")?,
        fstype: value(b"Type").unwrap_or_default(),
        options: value(b"Options").unwrap_or_default(),
    })
}

/// Calls `look` where all of `waiting` is mounted. Also returns why any of it is not.
pub fn with_mounted<T: Send>(waiting: &[Waiting], look: impl Fn() -> T + Sync) -> (T, Vec<Error>) {
    let in_namespace = || -> Result<_> {
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_SLAVE, None::<&str>)?;
        let failures = waiting.iter().filter_map(|waiting| waiting.mount().err()).collect();
        Ok((look(), failures))
    };
    let looked = thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, in_namespace)?;
        thread.join().ok().context("the thread crashed")?
    });
    looked.unwrap_or_else(|error| {
        (look(), vec![error.context(format!("cannot mount {}", waiting[0].point))])
    })
}

impl Waiting {
    fn mount(&self) -> Result<()> {
        self.run_mount().with_context(|| format!("cannot mount {}", self.point))
    }

    /// mount(8) knows the tags, the helpers and the options that are not the kernel's.
    fn run_mount(&self) -> Result<()> {
        if self.is_automount {
            // It is gone already if it was below another.
            let _ = umount2(self.point, MntFlags::MNT_DETACH);
        }
        let Recipe { source, fstype, options } = &self.recipe;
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
