//! Builds a tree out of sight, moves it in when it is whole, and lets `shutdown` appear last.

use super::decide::{Request, Source};
use super::extract::Extractor;
use super::folder::{Folder, Missing};
use super::room::Room;
use super::{errno_of, hooks, merge, programs, selinux, template};
use crate::image::{Image, Selection};
use crate::options::Options;
use crate::text::show;
use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// An init pivots if, and only if, this is there.
const SHUTDOWN: &str = "shutdown";

/// Holds all that is not finished. Removing it undoes a build that failed or was killed.
const WORKSHOP: &str = ".pivotdown-build";
const TREE: &str = "tree";
const LINKS: &str = "links";
/// Holds `shutdown` under its own name, which decides its SELinux label, until the rest is in place.
const HELD_BACK: &str = "last";

const MOUNT_POINTS: [&str; 6] = ["dev", "oldroot", "proc", "run", "sys", "tmp"];
const CONFIGURATION: &str = "pivotdown.conf";

/// For our executable, a shell, and the hooks with their programs.
const ROOM_FOR_ADDITIONS: u64 = 64 << 20;

/// A shutdown root that no other `pivotdown` is working on.
pub struct Site {
    path: PathBuf,
    folder: Folder,
    /// `None` for a folder of the user's choice, which is taken as it is.
    room: Option<Room>,
    _lock: File,
}

/// Makes sure that the init does not pivot into `root`.
pub fn withdraw(root: &Path) -> Result<()> {
    let removed = match Folder::open(root) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        folder => folder.and_then(|folder| Ok(folder.remove(SHUTDOWN.as_bytes())?)),
    };
    removed.with_context(|| format!("cannot remove {}", show(root.join(SHUTDOWN))))
}

/// Removes all that a build, whole or not, has put in `root`.
pub fn clear(root: &Path) -> Result<()> {
    withdraw(root)?;
    let Ok(folder) = Folder::open(root) else { return Ok(()) };
    let cleared = folder.remove_tree(WORKSHOP.as_bytes()).and_then(|()| merge::take_out(&folder));
    cleared.with_context(|| format!("cannot clear {}", show(root)))
}

impl Site {
    pub fn open(request: &Request) -> Result<Self> {
        let path = std::path::absolute(request.root())?;
        let lock = fs::create_dir_all(&path).and_then(|()| File::open(&path));
        let lock = lock.and_then(|lock| lock.lock().map(|()| lock));
        let lock = lock.with_context(|| format!("cannot build in {}", show(&path)))?;
        let room = request.destination.is_none().then(|| Room::prepare(&path)).transpose()?;
        Ok(Self { folder: Folder::open(&path)?, path, room, _lock: lock })
    }

    /// Replaces what an earlier build left. After a failure nothing of either is there.
    pub fn build(&mut self, source: &Source, options: &Options) -> Result<()> {
        clear(&self.path)?;
        self.try_to_build(source, options).inspect_err(|_| {
            if let Err(error) = clear(&self.path) {
                log::warn!("{error:#}");
            }
        })
    }

    fn try_to_build(&mut self, source: &Source, options: &Options) -> Result<()> {
        self.make_room(ROOM_FOR_ADDITIONS);
        match source {
            Source::Image(image, selection) => self.unpack_making_room(image, *selection)?,
            Source::Minimal | Source::NoImage => {
                self.new_workshop()?;
                template::write(&self.in_workshop(TREE))
                    .context("cannot write the minimal root")?;
            }
        }
        self.make_room(ROOM_FOR_ADDITIONS);
        self.complete(options)?;
        self.publish().with_context(|| format!("cannot move the tree into {}", show(&self.path)))
    }

    /// If there is no more room to be had, the tree may fit all the same.
    fn make_room(&mut self, bytes: u64) {
        if let Some(Err(error)) = self.room.as_mut().map(|room| room.make_for(bytes)) {
            log::warn!("{error:#}");
        }
    }

    fn in_workshop(&self, name: &str) -> PathBuf {
        self.path.join(WORKSHOP).join(name)
    }

    fn new_workshop(&self) -> Result<()> {
        let make = || -> io::Result<()> {
            self.folder.remove_tree(WORKSHOP.as_bytes())?;
            self.folder.make_folder(WORKSHOP.as_bytes(), 0o700)?;
            [TREE, LINKS, HELD_BACK]
                .iter()
                .try_for_each(|name| fs::create_dir(self.in_workshop(name)))
        };
        make().with_context(|| format!("cannot write in {}", show(&self.path)))
    }

    fn unpack_making_room(&mut self, image: &Image, selection: Selection) -> Result<()> {
        match self.unpack(image, selection) {
            Err(error) if self.room.is_some() && errno_of(&error) == Some(Errno::ENOSPC) => {
                self.make_room(selection.memory);
                self.unpack(image, selection)
            }
            other => other,
        }
    }

    fn unpack(&self, image: &Image, selection: Selection) -> Result<()> {
        self.new_workshop()?;
        let open = |name| Folder::open(&self.in_workshop(name));
        let mut extractor = Extractor::new(open(TREE)?, open(LINKS)?);
        image.read(selection, &mut extractor)?;
        Ok(extractor.finish()?)
    }

    /// Adds what is ours to the tree.
    fn complete(&self, options: &Options) -> Result<()> {
        let path = self.in_workshop(TREE);
        let tree = Folder::open(&path)?;
        for reserved in [SHUTDOWN.as_bytes(), WORKSHOP.as_bytes(), merge::RECORD] {
            tree.remove_tree(reserved)?;
        }
        for name in MOUNT_POINTS {
            tree.make_folder(name.as_bytes(), 0o755).context("cannot make the mount points")?;
        }
        if let Err(error) = carry_configuration(&tree) {
            log::warn!("cannot carry /etc/{CONFIGURATION} into the shutdown root: {error}");
        }
        if options.wants_shell()
            && let Err(error) = programs::add_shell(&path)
        {
            log::warn!("the shutdown root has no shell: {error:#}");
        }
        hooks::add(&path, options, self.room.is_some());
        programs::add_self(&path, SHUTDOWN).context("cannot add the stage")?;
        Ok(fs::rename(path.join(SHUTDOWN), self.in_workshop(HELD_BACK).join(SHUTDOWN))?)
    }

    fn publish(&self) -> io::Result<()> {
        let held_back = self.in_workshop(HELD_BACK);
        merge::move_in(&Folder::open(&self.in_workshop(TREE))?, &self.folder)?;
        let workshop = self.folder.child(WORKSHOP.as_bytes())?;
        [TREE, LINKS].iter().try_for_each(|name| workshop.remove_tree(name.as_bytes()))?;
        if self.room.is_some() {
            selinux::label(&self.path);
            selinux::label(&held_back);
        }
        fs::rename(held_back.join(SHUTDOWN), self.path.join(SHUTDOWN))?;
        self.folder.remove_tree(WORKSHOP.as_bytes())
    }
}

/// The host's file counts, even by its absence: a copy in the image is as old as the image.
fn carry_configuration(tree: &Folder) -> io::Result<()> {
    if let Ok(etc) = tree.resolve(b"etc", Missing::Fail) {
        etc.remove_tree(CONFIGURATION.as_bytes())?;
    }
    let text = match fs::read(Path::new("/etc").join(CONFIGURATION)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        text => text?,
    };
    let etc = tree.resolve(b"etc", Missing::Create)?;
    let mut copy = etc.open_file(CONFIGURATION.as_bytes(), OFlag::O_WRONLY | OFlag::O_CREAT)?;
    copy.set_permissions(fs::Permissions::from_mode(0o644))?;
    copy.write_all(&text)
}
