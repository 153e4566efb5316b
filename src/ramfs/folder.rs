//! Works on a tree by descriptors, so that no symlink in it leads outside.

use crate::image::entry::{DEEPEST, TOO_DEEP, components};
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

const MOST_SYMLINKS: usize = 40;

pub struct Folder(File);

/// What to do about a step of a path that does not exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Missing {
    Create,
    Fail,
}

impl AsFd for Folder {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Folder {
    pub fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        Ok(Self(nix::fcntl::open(path, flags, Mode::empty())?.into()))
    }

    pub fn file(&self) -> &File {
        &self.0
    }

    /// The folder `name` in this one; not through a symlink.
    pub fn child(&self, name: &[u8]) -> nix::Result<Self> {
        self.open_file(name, OFlag::O_DIRECTORY).map(Self)
    }

    /// Opens `name` in this folder; not through a symlink. A new file is private to its owner.
    pub fn open_file(&self, name: &[u8], flags: OFlag) -> nix::Result<File> {
        let flags = flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        openat(self, name, flags, Mode::S_IRUSR | Mode::S_IWUSR).map(File::from)
    }

    /// Makes the folder `name`, unless something has that name.
    pub fn make_folder(&self, name: &[u8], permissions: u32) -> nix::Result<()> {
        match mkdirat(self, name, Mode::from_bits_truncate(permissions)) {
            Err(Errno::EEXIST) => Ok(()),
            other => other,
        }
    }

    /// The folder at `path` as a process would see it whose root is this folder.
    pub fn resolve(&self, path: &[u8], missing: Missing) -> io::Result<Self> {
        self.resolve_in_one_call(path).map_or_else(|| self.resolve_by_steps(path, missing), Ok)
    }

    /// For a path of plain folders that all exist, from Linux 5.6 on.
    fn resolve_in_one_call(&self, path: &[u8]) -> Option<Self> {
        let how = OpenHow::new()
            .flags(OFlag::O_DIRECTORY | OFlag::O_CLOEXEC)
            .resolve(ResolveFlag::RESOLVE_BENEATH | ResolveFlag::RESOLVE_NO_SYMLINKS);
        if components(path).count() > DEEPEST {
            return None;
        }
        openat2(self, path, how).ok().map(|folder| Self(folder.into()))
    }

    fn resolve_by_steps(&self, path: &[u8], missing: Missing) -> io::Result<Self> {
        let mut steps: Vec<Vec<u8>> = components(path).rev().map(Vec::from).collect();
        let (mut here, mut depth, mut symlinks) = (self.child(b".")?, 0, 0);
        while let Some(step) = steps.pop() {
            if step == b".." {
                if depth > 0 {
                    (here, depth) = (here.child(b"..")?, depth - 1);
                }
                continue;
            }
            match here.child(&step) {
                Ok(_) if depth == DEEPEST => return Err(io::Error::other(TOO_DEEP)),
                Ok(child) => (here, depth) = (child, depth + 1),
                Err(Errno::ENOENT) if missing == Missing::Create => {
                    mkdirat(&here, &step[..], Mode::from_bits_truncate(0o755))?;
                    steps.push(step);
                }
                Err(Errno::ENOTDIR | Errno::ELOOP) => {
                    let target = here.link_target(&step).map_err(|_| Errno::ENOTDIR)?;
                    symlinks += 1;
                    if symlinks > MOST_SYMLINKS {
                        return Err(Errno::ELOOP.into());
                    }
                    if target.starts_with(b"/") {
                        (here, depth) = (self.child(b".")?, 0);
                    }
                    steps.extend(components(&target).rev().map(Vec::from));
                }
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(here)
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

    /// Calls `visit` with each name, and whether it is a folder. `visit` may remove that name.
    pub fn for_each(&self, mut visit: impl FnMut(&[u8], bool) -> io::Result<()>) -> io::Result<()> {
        // Listed first, since tmpfs may skip or repeat names in a folder that changes meanwhile.
        let mut names = Vec::new();
        for entry in Dir::from_fd(self.child(b".")?.0.into())?.iter() {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            let is_folder = match entry.file_type() {
                _ if matches!(name, b"." | b"..") => continue,
                Some(kind) => kind == Type::Directory,
                None => self.format_of(name)? == Some(libc::S_IFDIR),
            };
            names.push((name.to_vec(), is_folder));
        }
        names.iter().try_for_each(|(name, is_folder)| visit(name, *is_folder))
    }

    pub fn move_to(&self, name: &[u8], folder: &Self, new_name: &[u8]) -> nix::Result<()> {
        renameat(self, name, folder, new_name)
    }

    /// Removes `name` if it exists; a folder only if it is empty.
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
                let folder = self.child(name)?;
                folder.for_each(|name, _| folder.remove_tree(name))?;
                Ok(self.remove(name)?)
            }
            other => Ok(other?),
        }
    }
}

/// The folder part and the last step of `path`. The step is `.` where the path names no new one.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let trimmed = &path[..path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1)];
    let start = trimmed.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
    match trimmed.split_at(start) {
        (_, b"" | b"." | b"..") => (trimmed, b"."),
        parts => parts,
    }
}
