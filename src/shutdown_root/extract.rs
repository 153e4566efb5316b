//! Writes the entries of an image into a directory, as the kernel does into its root.

use crate::fs::directory::{Directory, Missing, split};
use crate::image::entry::{Attributes, Contents, Entry, Kind, LinkKey, Sink};
use anyhow::Result;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag};
use nix::sys::stat::{
    FchmodatFlags, Mode, SFlag, UtimensatFlags, fchmod, fchmodat, futimens, mknodat, utimensat,
};
use nix::sys::time::TimeSpec;
use nix::unistd::{Uid, fchown, fchownat, linkat, symlinkat};
use std::fs::File;
use std::io;
use std::time::SystemTime;

pub struct Extractor {
    root: Directory,
    /// Holds one more name of each hard-linked file, made of its key: a table that needs no memory
    /// of ours, and that outlives the file's other names.
    links: Directory,
    parent: Option<Parent>,
    /// The permission bits that an entry may have.
    permission_mask: u32,
    is_root_user: bool,
    skipped_nodes: u64,
}

/// The directory of the last entry, which is most often that of the next.
struct Parent {
    path: Vec<u8>,
    directory: Directory,
    /// The directory's mtime, which each new entry changes, and which is put back when we leave it.
    modified: SystemTime,
}

impl Extractor {
    pub fn new(root: Directory, links: Directory, permission_mask: u32) -> Self {
        let is_root_user = Uid::effective().is_root();
        Self { root, links, parent: None, permission_mask, is_root_user, skipped_nodes: 0 }
    }

    pub fn finish(mut self) -> io::Result<()> {
        if self.skipped_nodes > 0 {
            log::warn!("no permission to make device nodes: {} left out", self.skipped_nodes);
        }
        self.parent.take().map_or(Ok(()), Parent::leave)
    }

    fn enter(&mut self, path: &[u8]) -> io::Result<Parent> {
        match self.parent.take() {
            Some(parent) if parent.path == path => return Ok(parent),
            Some(parent) => parent.leave()?,
            None => {}
        }
        let directory = self.root.resolve(path, Missing::Create)?;
        Ok(Parent {
            path: path.to_vec(),
            modified: directory.file().metadata()?.modified()?,
            directory,
        })
    }

    fn add_named(&mut self, entry: &Entry, contents: &mut dyn Contents) -> Result<()> {
        let (path, name) = split(entry.name);
        if name == b"." && entry.kind != Kind::Directory {
            return Ok(());
        }
        let mut parent = self.enter(path)?;
        let directory = &parent.directory;
        let mut replaced = false;
        let made = match (entry.link, entry.kind) {
            (Some(key), _) => make_or_replace(directory, name, &mut replaced, || {
                linkat(&self.links, &link_name(key)[..], directory, name, AtFlags::empty())
            })
            .map_err(Into::into),
            _ => self.make(directory, name, entry, contents, &mut replaced),
        };
        if name == b"." {
            parent.modified = parent.directory.file().metadata()?.modified()?;
        }
        if replaced {
            // What was removed may have been a component of the path.
            parent.leave()?;
        } else {
            self.parent = Some(parent);
        }
        made
    }

    fn make(
        &self,
        directory: &Directory,
        name: &[u8],
        entry: &Entry,
        contents: &mut dyn Contents,
        replaced: &mut bool,
    ) -> Result<()> {
        let mut attributes = entry.attributes;
        attributes.permissions &= self.permission_mask;
        match entry.kind {
            Kind::File { size } => {
                // A link that carries no data leaves the data of the others alone.
                let truncate = size > 0 || entry.link.is_none();
                if entry.is_new_file && entry.link.is_none() {
                    *replaced = true;
                    directory.remove(name)?;
                }
                let file = open_for_writing(directory, name, truncate, replaced)?;
                contents.write_to(&file)?;
                set_attributes(&file, attributes)?;
            }
            Kind::Directory => {
                if directory.format_of(name)?.is_some_and(|format| format != libc::S_IFDIR) {
                    *replaced = true;
                    directory.remove(name)?;
                }
                directory.make_directory(name, 0o700)?;
                // Only root can fill, move and remove a directory that is closed to its owner.
                attributes.permissions |= if self.is_root_user { 0 } else { 0o700 };
                set_attributes(directory.child(name)?.file(), attributes)?;
            }
            Kind::Symlink { target: b"" } => {}
            Kind::Symlink { target } => {
                make_or_replace(directory, name, replaced, || symlinkat(target, directory, name))?;
                set_owner_and_time(directory, name, attributes)?;
            }
            Kind::Node { format, device } => {
                let kind = SFlag::from_bits_truncate(format);
                if entry.link.is_none() || directory.format_of(name)?.is_none() {
                    make_or_replace(directory, name, replaced, || {
                        mknodat(directory, name, kind, Mode::empty(), device)
                    })?;
                }
                set_owner_and_time(directory, name, attributes)?;
                fchmodat(directory, name, mode(attributes), FchmodatFlags::FollowSymlink)?;
            }
        }
        Ok(())
    }
}

impl Sink for Extractor {
    fn add(&mut self, entry: &Entry, contents: &mut dyn Contents) -> Result<()> {
        let mut result = Ok(());
        if let Some(key) = entry.link {
            result = self.make(&self.links, &link_name(key), entry, contents, &mut false);
        }
        if result.is_ok() && !entry.left_out {
            result = self.add_named(entry, contents);
        }
        match result.as_ref().err().and_then(super::errno_of) {
            Some(Errno::EPERM) if matches!(entry.kind, Kind::Node { .. }) => {
                self.skipped_nodes += 1
            }
            // The kernel's unpacker also skips an entry whose path is taken or cannot be reached.
            Some(Errno::ENOTEMPTY | Errno::ENOTDIR | Errno::ELOOP | Errno::ENAMETOOLONG) => {}
            _ => return result,
        }
        Ok(())
    }
}

impl Parent {
    fn leave(self) -> io::Result<()> {
        self.directory.file().set_modified(self.modified)
    }
}

fn link_name(LinkKey { archive, device, inode, format }: LinkKey) -> Vec<u8> {
    format!("{archive:x}-{device:x}-{inode:x}-{format:x}").into_bytes()
}

fn make_or_replace<T>(
    directory: &Directory,
    name: &[u8],
    replaced: &mut bool,
    make: impl Fn() -> nix::Result<T>,
) -> nix::Result<T> {
    match make() {
        Err(Errno::EEXIST) => {
            *replaced = true;
            directory.remove(name).and_then(|()| make())
        }
        other => other,
    }
}

/// A regular file that is already there is written in place, so its other links change with it.
fn open_for_writing(
    directory: &Directory,
    name: &[u8],
    truncate: bool,
    replaced: &mut bool,
) -> nix::Result<File> {
    let create = || directory.open_file(name, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL);
    match create() {
        Err(Errno::EEXIST) if directory.format_of(name)? == Some(libc::S_IFREG) => {
            fchmodat(directory, name, Mode::S_IWUSR, FchmodatFlags::FollowSymlink)?;
            let truncation = if truncate { OFlag::O_TRUNC } else { OFlag::empty() };
            directory.open_file(name, OFlag::O_WRONLY | truncation)
        }
        Err(Errno::EEXIST) => make_or_replace(directory, name, replaced, create),
        other => other,
    }
}

fn mode(attributes: Attributes) -> Mode {
    Mode::from_bits_truncate(attributes.permissions)
}

fn time(attributes: Attributes) -> TimeSpec {
    TimeSpec::new(attributes.modified as _, 0)
}

/// Ignores a chown(2) that fails with EPERM (unprivileged) or EINVAL (the id is not mapped), as tar
/// does.
fn unless_forbidden(result: nix::Result<()>) -> nix::Result<()> {
    match result {
        Err(Errno::EPERM | Errno::EINVAL) => Ok(()),
        other => other,
    }
}

fn set_attributes(file: &File, attributes: Attributes) -> nix::Result<()> {
    // The owner first: a change of owner clears the set-id bits.
    unless_forbidden(fchown(file, Some(attributes.owner.into()), Some(attributes.group.into())))?;
    fchmod(file, mode(attributes))?;
    futimens(file, &time(attributes), &time(attributes))
}

fn set_owner_and_time(
    directory: &Directory,
    name: &[u8],
    attributes: Attributes,
) -> nix::Result<()> {
    let (owner, group) = (Some(attributes.owner.into()), Some(attributes.group.into()));
    unless_forbidden(fchownat(directory, name, owner, group, AtFlags::AT_SYMLINK_NOFOLLOW))?;
    utimensat(
        directory,
        name,
        &time(attributes),
        &time(attributes),
        UtimensatFlags::NoFollowSymlink,
    )
}
