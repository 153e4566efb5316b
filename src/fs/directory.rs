//! Works on a tree through descriptors and the `*at` calls, so that no symlink in it leads outside.
//!
//! An image is unpacked this way, since its names can be too long for a path and cannot be trusted.

use super::resolve::{Cursor, components, resolve};
use nix::dir::{Dir, Type};
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, OpenHow, ResolveFlag, openat, openat2, readlinkat, renameat};
use nix::sys::stat::{Mode, fstatat, mkdirat};
use nix::unistd::{UnlinkatFlags, unlinkat};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

/// Every walk of a tree holds a descriptor and a stack frame for each level.
pub const MAX_DEPTH: usize = 256;
pub const TOO_DEEP: &str = "it lies deeper than the limit of 256 directories";

pub struct Directory(File);

/// What to do about a component of a path that does not exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Missing {
    Create,
    Fail,
}

impl AsFd for Directory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Directory {
    pub fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        Ok(Self(nix::fcntl::open(path, flags, Mode::empty())?.into()))
    }

    pub fn file(&self) -> &File {
        &self.0
    }

    /// The directory `name` in this one; not through a symlink.
    pub fn child(&self, name: &[u8]) -> nix::Result<Self> {
        self.open_file(name, OFlag::O_DIRECTORY).map(Self)
    }

    /// Opens `name` in this directory; not through a symlink. A new file is private to its owner.
    pub fn open_file(&self, name: &[u8], flags: OFlag) -> nix::Result<File> {
        let flags = flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        openat(self, name, flags, Mode::S_IRUSR | Mode::S_IWUSR).map(File::from)
    }

    /// Makes the directory `name`, unless something has that name.
    pub fn make_directory(&self, name: &[u8], permissions: u32) -> nix::Result<()> {
        match mkdirat(self, name, Mode::from_bits_truncate(permissions)) {
            Err(Errno::EEXIST) => Ok(()),
            other => other,
        }
    }

    /// The directory at `path` as a process would see it whose root is this directory.
    pub fn resolve(&self, path: &[u8], missing: Missing) -> io::Result<Self> {
        self.resolve_in_one_call(path).map_or_else(|| self.resolve_by_steps(path, missing), Ok)
    }

    /// openat2(2), from Linux 5.6 on, for a path of plain directories that all exist.
    fn resolve_in_one_call(&self, path: &[u8]) -> Option<Self> {
        let how = OpenHow::new()
            .flags(OFlag::O_DIRECTORY | OFlag::O_CLOEXEC)
            .resolve(ResolveFlag::RESOLVE_BENEATH | ResolveFlag::RESOLVE_NO_SYMLINKS);
        if components(path).count() > MAX_DEPTH {
            return None;
        }
        openat2(self, path, how).ok().map(|directory| Self(directory.into()))
    }

    fn resolve_by_steps(&self, path: &[u8], missing: Missing) -> io::Result<Self> {
        let mut cursor = DescriptorCursor { root: self, directory: self.child(b".")?, missing };
        resolve(path, &mut cursor)?;
        Ok(cursor.directory)
    }

    pub fn link_target(&self, name: &[u8]) -> nix::Result<Vec<u8>> {
        readlinkat(self, name).map(OsStringExt::into_vec)
    }

    /// The `S_IFMT` bits of `name` itself, if it exists.
    pub fn format_of(&self, name: &[u8]) -> nix::Result<Option<u32>> {
        match fstatat(self, name, AtFlags::AT_SYMLINK_NOFOLLOW) {
            Ok(status) => Ok(Some(status.st_mode & libc::S_IFMT)),
            Err(Errno::ENOENT) => Ok(None),
            Err(errno) => Err(errno),
        }
    }

    /// Calls `visit` with each name, and whether it is a directory. `visit` may remove that name.
    pub fn for_each(&self, mut visit: impl FnMut(&[u8], bool) -> io::Result<()>) -> io::Result<()> {
        // Listed first, since tmpfs may skip or repeat names in a directory that changes meanwhile.
        let mut names = Vec::new();
        for entry in Dir::from_fd(self.child(b".")?.0.into())?.iter() {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            let is_directory = match entry.file_type() {
                _ if matches!(name, b"." | b"..") => continue,
                Some(kind) => kind == Type::Directory,
                None => self.format_of(name)? == Some(libc::S_IFDIR),
            };
            names.push((name.to_vec(), is_directory));
        }
        names.iter().try_for_each(|(name, is_directory)| visit(name, *is_directory))
    }

    pub fn move_to(&self, name: &[u8], directory: &Self, new_name: &[u8]) -> nix::Result<()> {
        renameat(self, name, directory, new_name)
    }

    /// Removes `name` if it exists; a directory only if it is empty.
    pub fn remove(&self, name: &[u8]) -> nix::Result<()> {
        match unlinkat(self, name, UnlinkatFlags::NoRemoveDir) {
            Err(Errno::EISDIR) => unlinkat(self, name, UnlinkatFlags::RemoveDir),
            Err(Errno::ENOENT) => Ok(()),
            other => other,
        }
    }

    /// Removes `name` with all that is in it. It fails at a mount point, and never enters one.
    pub fn remove_tree(&self, name: &[u8]) -> io::Result<()> {
        // A mount point answers EBUSY, whatever it holds.
        match self.remove(name) {
            Err(Errno::ENOTEMPTY | Errno::EEXIST) => {
                let directory = self.child(name)?;
                directory.for_each(|name, _| directory.remove_tree(name))?;
                Ok(self.remove(name)?)
            }
            other => Ok(other?),
        }
    }
}

struct DescriptorCursor<'a> {
    root: &'a Directory,
    directory: Directory,
    missing: Missing,
}

impl Cursor for DescriptorCursor<'_> {
    fn enter(&mut self, name: &[u8], depth: usize) -> io::Result<Option<Vec<u8>>> {
        let mut child = self.directory.child(name);
        if matches!(child, Err(Errno::ENOENT)) && self.missing == Missing::Create {
            self.directory.make_directory(name, 0o755)?;
            child = self.directory.child(name);
        }
        match child {
            Ok(_) if depth > MAX_DEPTH => return Err(io::Error::other(TOO_DEEP)),
            Ok(child) => self.directory = child,
            // O_DIRECTORY with O_NOFOLLOW gives one of these for a symlink.
            Err(Errno::ENOTDIR | Errno::ELOOP) => {
                return Ok(Some(self.directory.link_target(name).map_err(|_| Errno::ENOTDIR)?));
            }
            Err(errno) => return Err(errno.into()),
        }
        Ok(None)
    }

    fn leave(&mut self) -> io::Result<()> {
        self.directory = self.directory.child(b"..")?;
        Ok(())
    }

    fn return_to_root(&mut self) -> io::Result<()> {
        self.directory = self.root.child(b".")?;
        Ok(())
    }
}

/// Like dirname(3) and basename(3), but the name is `.` where the path ends in `.` or `..`.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let trimmed = &path[..path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1)];
    let start = trimmed.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
    match trimmed.split_at(start) {
        (_, b"" | b"." | b"..") => (trimmed, b"."),
        parts => parts,
    }
}
