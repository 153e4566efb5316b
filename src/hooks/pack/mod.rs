//! Adds the stage and the modules to an initramfs, which then arms `/run/initramfs` at boot.

mod archive;

pub use archive::{append, save};

use super::carry::{self, Moment, OUTER};
use super::import::{Importer, write};
use super::tree::Tree;
use crate::options::CONFIGURATION;
use crate::text::show;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

const STAGE: &str = "/shutdown";

/// The stage under the name that makes it the command.
const COMMAND: &str = "/pivotdown/pivotdown";

macro_rules! boot_file {
    ($name:literal) => {
        include_str!(concat!("../../../packaging/boot/", $name))
    };
}

const UNIT_FOLDER: &str = "/usr/lib/systemd/system";
const UNIT: &str = "pivotdown-arm.service";

/// Each counts only in an image that has its folder.
const TRIGGERS: [(&str, &str); 4] = [
    ("/conf/conf.d/pivotdown", boot_file!("initramfs-tools.conf")),
    ("/lib/dracut/hooks/pre-pivot/90-pivotdown.sh", boot_file!("arm.sh")),
    ("/var/lib/dracut/hooks/pre-pivot/90-pivotdown.sh", boot_file!("arm.sh")),
    ("/usr/lib/systemd/system/pivotdown-arm.service", boot_file!("pivotdown-arm.service")),
];

/// What is added, in order. No entry makes or replaces a folder that the image may have.
pub struct Pack {
    entries: Vec<(PathBuf, Content)>,
    pub modules: Vec<String>,
    has_secrets: bool,
}

enum Content {
    Folder,
    File { bytes: Vec<u8>, mode: u32 },
    Symlink(PathBuf),
}

/// Whether we run from an image that we were packed into, at boot.
pub fn is_running_packed() -> bool {
    fs::read_link("/proc/self/exe").is_ok_and(|own| own == Path::new(STAGE))
        && Path::new(COMMAND).exists()
}

impl Pack {
    /// With `secrets`, takes in files that not every user may read.
    pub fn gather(secrets: bool) -> Result<Self> {
        let scratch = Scratch::new()?;
        let (host, tree) = (Tree::host(), Tree::at(&scratch.0));
        let mut importer =
            Importer::with_outer(host.clone(), tree.clone(), Tree::at(tree.join(OUTER)));
        importer.public_only = !secrets;
        let modules = carry::modules(&host, &mut importer, Moment::Pack);
        tree.link_if_missing(COMMAND, Path::new(STAGE))?;
        carry::disguise(&tree)?;
        // An importer of its own writes the loader of a dynamic build anew, fit to run at boot.
        let added = Importer::new(host.clone(), tree.clone()).add_self(Path::new(STAGE));
        added.context("cannot add the stage")?;

        let mut pack = Self { entries: Vec::new(), modules, has_secrets: secrets };
        pack.add_folder(&tree, Path::new("/"))?;
        pack.add_text("/pivotdown/arm.sh", boot_file!("arm.sh").into());
        if let Ok(configuration) = fs::read(host.join(CONFIGURATION)) {
            pack.add_text(Path::new("/").join(CONFIGURATION), configuration);
        }
        for (path, text) in TRIGGERS {
            pack.add_text(path, text.into());
        }
        let wants = Path::new(UNIT_FOLDER).join("initrd.target.wants");
        pack.entries.push((wants.clone(), Content::Folder));
        pack.entries.push((wants.join(UNIT), Content::Symlink(Path::new("..").join(UNIT))));
        Ok(pack)
    }

    fn add_text(&mut self, path: impl Into<PathBuf>, bytes: Vec<u8>) {
        self.entries.push((path.into(), Content::File { bytes, mode: 0o644 }));
    }

    fn add_folder(&mut self, tree: &Tree, folder: &Path) -> Result<()> {
        for name in tree.all_names_in(folder)? {
            let path = folder.join(name);
            let place = tree.join(&path);
            let status = place.symlink_metadata()?;
            if status.is_dir() {
                self.entries.push((path.clone(), Content::Folder));
                self.add_folder(tree, &path)?;
            } else if status.is_symlink() {
                self.entries.push((path, Content::Symlink(fs::read_link(place)?)));
            } else {
                let (bytes, mode) = (fs::read(place)?, status.mode() & 0o777);
                self.entries.push((path, Content::File { bytes, mode }));
            }
        }
        Ok(())
    }

    /// Adds it to the tree that a generator is building, as the kernel would unpack it there.
    pub fn add_to_tree(&self, root: &Path) -> Result<()> {
        let real = root.canonicalize().with_context(|| show(root))?;
        ensure!(real.is_dir(), "{} is not a folder", show(root));
        ensure!(real != Path::new("/"), "/ is the running system, not the tree of an image");
        let tree = Tree::at(real);
        for (path, content) in &self.entries {
            if !path.parent().is_some_and(|parent| tree.status(parent).is_ok_and(|it| it.is_dir()))
            {
                continue;
            }
            let written = match content {
                Content::Folder => tree.place(path.join("entry")).map(drop),
                Content::File { bytes, mode } => write(&tree, path, bytes, *mode),
                Content::Symlink(target) => tree.vacate(path).and_then(|it| symlink(target, it)),
            };
            written.with_context(|| format!("cannot write {}", show(tree.join(path))))?;
        }
        Ok(())
    }
}

/// A folder that only we can enter, gone when dropped.
struct Scratch(PathBuf);

impl Scratch {
    fn new() -> Result<Self> {
        let parent = std::env::temp_dir();
        let made = nix::unistd::mkdtemp(&parent.join("pivotdown-XXXXXX"));
        Ok(Self(made.with_context(|| format!("cannot make a folder in {}", show(parent)))?))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
