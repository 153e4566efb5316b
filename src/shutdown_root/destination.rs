//! Builds the tree in a staging directory, moves it in when it is complete, and adds `shutdown` last.

use super::extract::Extractor;
use super::request::{Request, Source};
use super::tmpfs::Tmpfs;
use super::{errno_of, hooks, key_files, merge, selinux, stage_file, template};
use crate::fs::directory::{Directory, Missing, split};
use crate::fs::lock_file::{self, LockFile};
use crate::fs::paths::{RESTORE_LOCK, SHUTDOWN_ROOT, STAGE_AS_SERVICE};
use crate::fs::{Tree, run_file, sysfs};
use crate::image::{Image, Selection};
use crate::options::{self, CONFIGURATION, DROP_IN_DIRECTORY, Options};
use crate::programs::{Copier, find_program};
use crate::sys::{heap, xen};
use crate::text::show;
use crate::tolerate::Tolerate;
use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::sys::stat::{Mode, umask};
use std::fs;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// Holds all that is not finished. Removing it undoes a build that failed or was killed.
const STAGING: &str = ".pivotdown-build";
const TREE: &str = "tree";
const LINKS: &str = "links";
/// Holds `shutdown` until the rest is in place.
const HELD_BACK: &str = "last";

const MOUNT_POINTS: [&str; 6] = ["dev", "oldroot", "proc", "run", "sys", "tmp"];

/// For our executable, a shell, and the hooks with their programs.
const BYTES_FOR_ADDITIONS: u64 = 64 << 20;

/// A shutdown root that no other `pivotdown` is working on.
pub struct Destination {
    path: PathBuf,
    directory: Directory,
    /// `None` for a directory of the user's choice, which is taken as it is.
    tmpfs: Option<Tmpfs>,
    _lock: LockFile,
}

/// Removes all that a build, whole or not, has put in `root`.
pub fn clear(root: &Path) -> Result<()> {
    stage_file::remove(root)?;
    let Ok(directory) = Directory::open(root) else { return Ok(()) };
    let cleared = discard_staging(root, &directory).and_then(|()| merge::take_out(&directory));
    if cleared.is_ok() && root == Path::new(SHUTDOWN_ROOT) {
        // The root was made 0700 if it held a private image.
        fs::set_permissions(root, fs::Permissions::from_mode(0o755)).tolerate("reopen the root");
    }
    cleared.with_context(|| format!("cannot clear {}", show(root)))
}

fn discard_staging(root: &Path, directory: &Directory) -> io::Result<()> {
    if root == Path::new(SHUTDOWN_ROOT) {
        // A restore that was killed has left them.
        key_files::destroy(&Tree::at(root.join(STAGING).join(TREE)));
    }
    directory.remove_tree(STAGING.as_bytes())
}

pub fn is_in_use(request: &Request) -> bool {
    LockFile::is_held(&lock_path(request))
}

fn lock_path(request: &Request) -> PathBuf {
    request.destination.as_ref().map_or(RESTORE_LOCK.into(), |it| it.join(lock_file::NAME))
}

impl Destination {
    pub fn open(request: &Request) -> Result<Self> {
        // Hooks and options in a directory that others can write to would be refused.
        umask(umask(Mode::empty()) | Mode::S_IWGRP | Mode::S_IWOTH);
        let path = std::path::absolute(request.root())?;
        let take =
            || fs::create_dir_all(&path).and_then(|()| LockFile::wait_for(&lock_path(request)));
        let lock =
            if request.destination.is_none() { run_file::with_room(0, take) } else { take() };
        let lock = lock.with_context(|| format!("cannot build in {}", show(&path)))?;
        let tmpfs = request.destination.is_none().then(|| Tmpfs::prepare(&path)).transpose()?;
        Ok(Self { directory: Directory::open(&path)?, path, tmpfs, _lock: lock })
    }

    /// Replaces what an earlier build left. That stays, and serves, until this one is whole.
    pub fn build(&mut self, source: &Source, options: &Options) -> Result<()> {
        discard_staging(&self.path, &self.directory).context("cannot remove an unfinished tree")?;
        if let Err(error) = self.try_to_build(source, options) {
            discard_staging(&self.path, &self.directory).tolerate("remove the unfinished tree");
            return Err(error);
        }
        let is_private = matches!(source, Source::Image(image, _) if !image.is_world_readable());
        self.publish(is_private).inspect_err(|_| _ = clear(&self.path).tolerate("clear the root"))
    }

    fn try_to_build(&mut self, source: &Source, options: &Options) -> Result<()> {
        self.enlarge_tmpfs(BYTES_FOR_ADDITIONS);
        match source {
            Source::Image(image, selection) => self.unpack_enlarging_tmpfs(image, *selection)?,
            Source::Minimal | Source::NoImage | Source::RefusedImage(_) => {
                self.new_staging_directory()?;
                template::write(&self.in_staging(TREE)).context("cannot write the minimal root")?;
            }
        }
        self.enlarge_tmpfs(BYTES_FOR_ADDITIONS);
        self.complete(options)
    }

    /// A failure only warns, since the tree may fit all the same.
    fn enlarge_tmpfs(&mut self, bytes: u64) {
        if let Some(Err(error)) = self.tmpfs.as_mut().map(|tmpfs| tmpfs.enlarge_for(bytes)) {
            log::warn!("{error:#}");
        }
    }

    fn in_staging(&self, name: &str) -> PathBuf {
        self.path.join(STAGING).join(name)
    }

    fn new_staging_directory(&self) -> Result<()> {
        let make = || -> io::Result<()> {
            self.directory.remove_tree(STAGING.as_bytes())?;
            self.directory.make_directory(STAGING.as_bytes(), 0o700)?;
            [TREE, LINKS, HELD_BACK]
                .iter()
                .try_for_each(|name| fs::create_dir(self.in_staging(name)))
        };
        make().with_context(|| format!("cannot write in {}", show(&self.path)))
    }

    fn unpack_enlarging_tmpfs(&mut self, image: &Image, selection: Selection) -> Result<()> {
        match self.unpack(image, selection) {
            Err(error) if self.tmpfs.is_some() && errno_of(&error) == Some(Errno::ENOSPC) => {
                self.enlarge_tmpfs(selection.memory);
                self.unpack(image, selection)
            }
            other => other,
        }
    }

    fn unpack(&self, image: &Image, selection: Selection) -> Result<()> {
        let permission_mask = if image.is_world_readable() { 0o7777 } else { self.keep_private()? };
        self.new_staging_directory()?;
        let open = |name| Directory::open(&self.in_staging(name));
        let mut extractor = Extractor::new(open(TREE)?, open(LINKS)?, permission_mask);
        let is_for_shutdown = self.tmpfs.is_some();
        if is_for_shutdown {
            heap::keep_freed_memory();
        }
        let totals = image.read(selection, &mut extractor);
        if is_for_shutdown {
            // mkinitcpio's `shutdown` hook has left a copy of the whole image there at boot.
            key_files::destroy(&Tree::at(&self.path));
            if key_files::destroy(&Tree::at(self.in_staging(TREE))) > 0 {
                heap::overwrite_freed_memory();
            }
        }
        if totals?.ignored_bytes > 0 {
            log::info!("{image}: ignoring what follows its last archive, as the kernel does");
        }
        Ok(extractor.finish()?)
    }

    /// For an image that not every user may read: it may hold keys, with any mode. Returns the
    /// permission bits that its entries may keep.
    fn keep_private(&self) -> Result<u32> {
        let directory = self.directory.file();
        let mode = directory.metadata()?.mode();
        let is_unused =
            || sysfs::names_in(&self.path).all(|name| name == STAGING || name == lock_file::NAME);
        // A directory that has other uses, such as /tmp, keeps its mode.
        if mode & 0o077 != 0 && self.tmpfs.is_none() && (mode & libc::S_ISVTX != 0 || !is_unused())
        {
            return Ok(0o7700);
        }
        directory.set_permissions(fs::Permissions::from_mode(mode & !0o077))?;
        Ok(0o7777)
    }

    /// Adds what is ours to the tree.
    fn complete(&self, options: &Options) -> Result<()> {
        let path = self.in_staging(TREE);
        let tree = Directory::open(&path)?;
        for reserved in [
            stage_file::NAME.as_bytes(),
            stage_file::BACKUP_NAME.as_bytes(),
            STAGING.as_bytes(),
            merge::RECORD,
            lock_file::NAME.as_bytes(),
        ] {
            tree.remove_tree(reserved)?;
        }
        for name in MOUNT_POINTS {
            tree.make_directory(name.as_bytes(), 0o755).context("cannot make the mount points")?;
        }
        if let Err(error) = copy_options(&tree) {
            log::warn!("cannot copy {CONFIGURATION} into the shutdown root: {error}");
        }
        let copier = || Copier::new(Tree::host(), Tree::at(&path));
        if let Some(Err(error)) = options.wants_shell().then(|| copier().add_shell()) {
            log::warn!("the shutdown root has no shell: {error:#}");
        }
        if let Err(error) = copy_kexec_for_xen(&mut copier()) {
            log::warn!("the shutdown root has no kexec: {error:#}");
        }
        hooks::add(&path, options, self.tmpfs.is_some());
        copier()
            .add_self(&Path::new("/").join(stage_file::NAME))
            .context("cannot add the stage")?;
        if self.tmpfs.is_some() && crate::fs::selinux::is_enabled() {
            copier().add_self(Path::new(STAGE_AS_SERVICE)).context("cannot add the stage")?;
        }
        Ok(fs::rename(
            path.join(stage_file::NAME),
            self.in_staging(HELD_BACK).join(stage_file::NAME),
        )?)
    }

    fn publish(&self, is_private: bool) -> Result<()> {
        stage_file::remove(&self.path)?;
        merge::take_out(&self.directory)
            .with_context(|| format!("cannot clear {}", show(&self.path)))?;
        if self.tmpfs.is_some() && !is_private {
            fs::set_permissions(&self.path, fs::Permissions::from_mode(0o755))
                .tolerate("reopen the root");
        }
        self.move_in().with_context(|| format!("cannot move the tree into {}", show(&self.path)))
    }

    fn move_in(&self) -> io::Result<()> {
        let held_back = self.in_staging(HELD_BACK);
        merge::move_in(&Directory::open(&self.in_staging(TREE))?, &self.directory)?;
        let staging = self.directory.child(STAGING.as_bytes())?;
        [TREE, LINKS].iter().try_for_each(|name| staging.remove_tree(name.as_bytes()))?;
        if self.tmpfs.is_some() {
            selinux::label(&self.path, &held_back);
        }
        stage_file::publish(&self.path, &held_back.join(stage_file::NAME))?;
        self.directory.remove_tree(STAGING.as_bytes())
    }
}

/// A copy in the image is removed even if the host has no such file: it is as old as the image.
fn copy_options(tree: &Directory) -> io::Result<()> {
    if let Ok(etc) = tree.resolve(b"etc", Missing::Fail) {
        for path in [CONFIGURATION, DROP_IN_DIRECTORY] {
            etc.remove_tree(split(path.as_bytes()).1)?;
        }
    }
    for (path, text) in options::own_files(&Tree::host()) {
        let (parent, name) = split(path.as_os_str().as_bytes());
        let parent = tree.resolve(parent, Missing::Create)?;
        let mut copy = parent.open_file(name, OFlag::O_WRONLY | OFlag::O_CREAT)?;
        copy.set_permissions(fs::Permissions::from_mode(0o644))?;
        copy.write_all(&text)?;
    }
    Ok(())
}

/// The stage runs `kexec -e` under Xen, where the hypervisor and not Linux has the loaded kernel.
fn copy_kexec_for_xen(copier: &mut Copier) -> Result<()> {
    let kexec = xen::is_running().then(|| find_program(&Tree::host(), Path::new("kexec")));
    kexec.flatten().map_or(Ok(()), |path| copier.add_program(&path).map(drop))
}
