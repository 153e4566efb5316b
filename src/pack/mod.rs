//! Adds the stage and the modules to an initramfs, which then arms `/run/initramfs` at boot.

mod archive;

pub use archive::{append, save};

use crate::fs::TemporaryDirectory;
use crate::fs::Tree;
use crate::fs::paths::OWN_EXECUTABLE;
use crate::hooks::packed::{self, HOST_FILES};
use crate::hooks::{Moment, copy};
use crate::options::{self, DROP_IN_DIRECTORY};
use crate::programs::Copier;
use crate::text::show;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

const STAGE: &str = "/shutdown";

/// A link to the stage. Under this name it takes the ordinary commands, such as `arm`.
const COMMAND: &str = "/pivotdown/pivotdown";

macro_rules! boot_file {
    ($name:literal) => {
        include_str!(concat!("../../packaging/boot/", $name))
    };
}

const UNIT_DIRECTORY: &str = "/usr/lib/systemd/system";
const UNIT: &str = "pivotdown-arm.service";

/// What runs `pivotdown arm` at boot, for each kind of initramfs. The kernel skips a file whose
/// directory the image lacks.
const TRIGGERS: [(&str, &str); 4] = [
    ("/conf/conf.d/pivotdown", boot_file!("initramfs-tools.conf")),
    ("/lib/dracut/hooks/pre-pivot/90-pivotdown.sh", boot_file!("arm.sh")),
    ("/var/lib/dracut/hooks/pre-pivot/90-pivotdown.sh", boot_file!("arm.sh")),
    ("/usr/lib/systemd/system/pivotdown-arm.service", boot_file!("pivotdown-arm.service")),
];

/// What is added, in order. No entry makes or replaces a directory that the image may have.
pub struct Pack {
    entries: Vec<(PathBuf, Content)>,
    pub modules: Vec<String>,
    /// `--secrets` was given.
    may_have_secrets: bool,
}

enum Content {
    Directory,
    File { bytes: Vec<u8>, mode: u32 },
    Symlink(PathBuf),
}

/// Whether we run from an image that we were packed into, at boot.
pub fn is_running_packed() -> bool {
    fs::read_link(OWN_EXECUTABLE).is_ok_and(|own| own == Path::new(STAGE))
        && Path::new(COMMAND).exists()
}

impl Pack {
    /// With `secrets`, takes in files that not every user may read.
    pub fn gather(secrets: bool) -> Result<Self> {
        let scratch = TemporaryDirectory::new()?;
        let (host, tree) = (Tree::host(), Tree::at(scratch.path()));
        let mut copier =
            Copier::with_host_files(host.clone(), tree.clone(), Tree::at(tree.join(HOST_FILES)));
        copier.public_only = !secrets;
        let modules = copy::modules(&host, &mut copier, Moment::Pack);
        tree.link_if_missing(COMMAND, Path::new(STAGE))?;
        packed::clear_execute_bits(&tree)?;
        // A new copier writes the loader of a dynamically linked build again, with its execute bits.
        let added = Copier::new(host.clone(), tree.clone()).add_self(Path::new(STAGE));
        added.context("cannot add the stage")?;

        let mut pack = Self { entries: Vec::new(), modules, may_have_secrets: secrets };
        pack.add_directory(&tree, Path::new("/"))?;
        pack.add_text("/pivotdown/arm.sh", boot_file!("arm.sh").into());
        // For its warnings: a file that is ignored is not packed.
        options::Options::load(tree.root());
        let files = options::own_files(&host);
        if files.iter().any(|(path, _)| path.starts_with(DROP_IN_DIRECTORY)) {
            pack.entries.push((DROP_IN_DIRECTORY.into(), Content::Directory));
        }
        files.into_iter().for_each(|(path, text)| pack.add_text(path, text));
        for (path, text) in TRIGGERS {
            pack.add_text(path, text.into());
        }
        let wants = Path::new(UNIT_DIRECTORY).join("initrd.target.wants");
        pack.entries.push((wants.clone(), Content::Directory));
        pack.entries.push((wants.join(UNIT), Content::Symlink(Path::new("..").join(UNIT))));
        Ok(pack)
    }

    fn has_secrets(&self) -> bool {
        let is_secret =
            |it: &Content| matches!(it, Content::File { mode, .. } if mode & libc::S_IROTH == 0);
        self.entries.iter().any(|(_, content)| is_secret(content))
    }

    fn add_text(&mut self, path: impl Into<PathBuf>, bytes: Vec<u8>) {
        self.entries.push((path.into(), Content::File { bytes, mode: 0o644 }));
    }

    fn add_directory(&mut self, tree: &Tree, directory: &Path) -> Result<()> {
        for name in tree.all_names_in(directory)? {
            let path = directory.join(name);
            let real_path = tree.join(&path);
            let metadata = real_path.symlink_metadata()?;
            if metadata.is_dir() {
                self.entries.push((path.clone(), Content::Directory));
                self.add_directory(tree, &path)?;
            } else if metadata.is_symlink() {
                self.entries.push((path, Content::Symlink(fs::read_link(real_path)?)));
            } else {
                let (bytes, mode) = (fs::read(real_path)?, metadata.mode() & 0o777);
                self.entries.push((path, Content::File { bytes, mode }));
            }
        }
        Ok(())
    }

    /// Adds it to the tree that a generator is building, as the kernel would unpack it there.
    pub fn add_to_tree(&self, root: &Path) -> Result<()> {
        let real = root.canonicalize().with_context(|| show(root))?;
        ensure!(real.is_dir(), "{} is not a directory", show(root));
        ensure!(real != Path::new("/"), "/ is the running system, not the tree of an image");
        let tree = Tree::at(real);
        for (path, content) in &self.entries {
            if !path
                .parent()
                .is_some_and(|parent| tree.metadata(parent).is_ok_and(|it| it.is_dir()))
            {
                continue;
            }
            let written = match content {
                Content::Directory => tree.create_directories(path).map(drop),
                Content::File { bytes, mode } => tree.write(path, bytes, *mode),
                Content::Symlink(target) => {
                    tree.prepare_new_file(path).and_then(|it| symlink(target, it))
                }
            };
            written.with_context(|| format!("cannot write {}", show(tree.join(path))))?;
        }
        Ok(())
    }
}
