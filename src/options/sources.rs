//! The files that hold options, in the order in which they count.

use super::words::Syntax;
use crate::fs::paths::RUNTIME_CMDLINE_DIRECTORY;
use crate::fs::{Tree, read_regular};
use crate::text::show;
use anyhow::{Result, bail};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Our own file and its drop-ins, on the host or in the shutdown root.
pub const CONFIGURATION: &str = "/etc/pivotdown.conf";
pub const DROP_IN_DIRECTORY: &str = "/etc/pivotdown.conf.d";
pub const KERNEL_COMMAND_LINE: &str = "/proc/cmdline";

const MAX_FILE_BYTES: usize = 64 * 1024;

pub struct Source {
    tree: Tree,
    /// Inside `tree`.
    pub path: PathBuf,
    pub syntax: Syntax,
}

/// Later ones win. Our own files are taken from `own_root`.
pub fn list(root: &Path, own_root: &Path, shutdown_root: &Path) -> Vec<Source> {
    let (root, shutdown_root) = (Tree::at(root), Tree::at(shutdown_root));
    let mut sources = own(&Tree::at(own_root));
    sources.extend(in_directory(&shutdown_root, "/etc/cmdline.d", Syntax::Dracut));
    sources.push(Source::new(&shutdown_root, "/etc/cmdline", Syntax::Dracut));
    sources.push(Source::new(&root, KERNEL_COMMAND_LINE, Syntax::Kernel));
    // After the pivot, what was /run/initramfs is the root, and may not show under /run.
    sources.extend(match shutdown_root.exists("/cmdline.d") {
        true => in_directory(&shutdown_root, "/cmdline.d", Syntax::Dracut),
        false => in_directory(&root, RUNTIME_CMDLINE_DIRECTORY, Syntax::Dracut),
    });
    sources
}

pub fn own(tree: &Tree) -> Vec<Source> {
    let mut sources = vec![Source::new(tree, CONFIGURATION, Syntax::Own)];
    sources.extend(in_directory(tree, DROP_IN_DIRECTORY, Syntax::Own));
    sources
}

fn in_directory(tree: &Tree, directory: &str, syntax: Syntax) -> Vec<Source> {
    let names = tree.names_in(directory).into_iter();
    let names = names.filter(|name| name.as_bytes().ends_with(b".conf"));
    names.map(|name| Source::new(tree, Path::new(directory).join(name), syntax)).collect()
}

impl Source {
    fn new(tree: &Tree, path: impl Into<PathBuf>, syntax: Syntax) -> Self {
        Self { tree: tree.clone(), path: path.into(), syntax }
    }

    /// As this process reaches it.
    pub fn name(&self) -> String {
        show(self.tree.join(&self.path))
    }

    /// A missing or masked file is empty. Options can open a root shell on the console, so a file
    /// that others than root can change is refused.
    pub fn read(&self) -> Result<Vec<u8>> {
        let Self { tree, path, syntax } = self;
        match tree.symlink_metadata(path) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Ok(Vec::new());
            }
            found => found?,
        };
        let target = tree.canonical(path)?;
        if target == Path::new("/dev/null") {
            return Ok(Vec::new());
        }
        let Some(content) = read_regular(&tree.join(&target), MAX_FILE_BYTES)? else {
            bail!("it is a link to {}, which does not exist", show(target));
        };
        if *syntax != Syntax::Kernel {
            tree.trusted(path)?;
        }
        Ok(content)
    }
}
