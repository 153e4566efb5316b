//! A directory that is treated as `/`: the host, an `install --root`, or a shutdown root.
//!
//! Arguments are paths inside the tree. A "real path" is the one by which this process reaches it.

use super::resolve::{Cursor, components, resolve};
use super::{path_of, remove_if_present};
use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

#[derive(Clone, Debug)]
pub struct Tree {
    root: PathBuf,
}

impl Tree {
    pub fn at(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    pub fn host() -> Self {
        Self::at("/")
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn is_host(&self) -> bool {
        self.root == Path::new("/")
    }

    /// Puts the root in front of `path`. A symlink in the result can lead out of the tree.
    pub fn join(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path.as_ref().strip_prefix("/").unwrap_or(path.as_ref()))
    }

    /// The absolute path in the tree, free of symlinks, that `path` leads to. It need not exist.
    pub fn canonical(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        Ok(self.resolve(path.as_ref())?.0)
    }

    /// The canonical path, and every directory and symlink that was visited on the way to it.
    pub(super) fn resolve(&self, path: &Path) -> io::Result<(PathBuf, Vec<PathBuf>)> {
        let mut cursor = PathCursor { tree: self, path: "/".into(), visited: vec!["/".into()] };
        resolve(path.as_os_str().as_bytes(), &mut cursor)?;
        Ok((cursor.path, cursor.visited))
    }

    /// The real path of what `path` leads to.
    pub fn real_path(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        Ok(self.join(self.canonical(path)?))
    }

    /// The same, but a symlink in the last component is not followed, as with lstat(2).
    pub fn real_path_nofollow(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let path = path.as_ref();
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
        Ok(self.real_path(parent)?.join(name))
    }

    pub fn metadata(&self, path: impl AsRef<Path>) -> io::Result<fs::Metadata> {
        fs::metadata(self.real_path(path)?)
    }

    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> io::Result<fs::Metadata> {
        fs::symlink_metadata(self.real_path_nofollow(path)?)
    }

    pub fn exists(&self, path: impl AsRef<Path>) -> bool {
        self.metadata(path).is_ok()
    }

    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        fs::read(self.real_path(path)?)
    }

    pub fn is_executable(&self, path: impl AsRef<Path>) -> bool {
        self.metadata(path).is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0)
    }

    /// Whether `path` is an empty file or leads to `/dev/null`, which is how systemd masks a file.
    pub fn is_mask(&self, path: impl AsRef<Path>) -> bool {
        self.canonical(&path).is_ok_and(|end| end == Path::new("/dev/null"))
            || self.metadata(path).is_ok_and(|file| file.is_file() && file.len() == 0)
    }

    /// The names in `directory`, in byte order, without hidden ones. A missing directory has none.
    pub fn names_in(&self, directory: impl AsRef<Path>) -> Vec<OsString> {
        let mut names = self.all_names_in(directory).unwrap_or_default();
        names.retain(|name| !name.as_bytes().starts_with(b"."));
        names
    }

    pub fn all_names_in(&self, directory: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let entries = fs::read_dir(self.real_path(directory)?)?;
        let mut names = entries.map(|it| Ok(it?.file_name())).collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    /// `mkdir -p`. Returns the directory's real path.
    pub fn create_directories(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let directory = self.real_path(path)?;
        DirBuilder::new().recursive(true).mode(0o755).create(&directory)?;
        Ok(directory)
    }

    /// Creates the parents of `path`, unlinks what is there, and returns its real path.
    ///
    /// Writing to the old file instead would change its other hard links, or follow a symlink.
    pub fn prepare_new_file(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let path = path.as_ref();
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
        let real_path = self.create_directories(parent)?.join(name);
        remove_if_present(&real_path)?;
        Ok(real_path)
    }

    /// Writes a new file into a tree that is being built. After an error no part of it is left.
    pub fn write(&self, path: impl AsRef<Path>, bytes: &[u8], mode: u32) -> io::Result<()> {
        let real_path = self.prepare_new_file(path)?;
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&real_path)?;
        file.write_all(bytes).inspect_err(|_| drop(fs::remove_file(&real_path)))?;
        file.set_permissions(fs::Permissions::from_mode(mode))
    }

    /// Makes `path` a symlink, unless it leads somewhere already.
    /// The link is relative, so that it works from outside the tree too.
    pub fn link_if_missing(&self, path: impl AsRef<Path>, target: &Path) -> io::Result<()> {
        let path = path.as_ref();
        if self.exists(path) {
            return Ok(());
        }
        let parent = self.canonical(path.parent().unwrap_or(path))?;
        let up = components(parent.as_os_str().as_bytes()).map(|_| Path::new(".."));
        let down = components(target.as_os_str().as_bytes()).map(path_of);
        symlink(up.chain(down).collect::<PathBuf>(), self.prepare_new_file(path)?)
    }
}

struct PathCursor<'a> {
    tree: &'a Tree,
    path: PathBuf,
    visited: Vec<PathBuf>,
}

impl Cursor for PathCursor<'_> {
    fn enter(&mut self, name: &[u8], _: usize) -> io::Result<Option<Vec<u8>>> {
        let next = self.path.join(path_of(name));
        self.visited.push(next.clone());
        let target = fs::read_link(self.tree.join(&next)).ok();
        if target.is_none() {
            self.path = next;
        }
        Ok(target.map(|target| target.into_os_string().into_vec()))
    }

    fn leave(&mut self) -> io::Result<()> {
        self.path.pop();
        Ok(())
    }

    fn return_to_root(&mut self) -> io::Result<()> {
        self.path = "/".into();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::directory::{Directory, Missing};
    use crate::fs::fixture::Fixture;

    #[test]
    fn no_symlink_leads_out() {
        let tree = Fixture::new();
        tree.put("/usr/lib/file", "").link("/absolute", "/usr/lib");
        tree.link("/usr/up", "../../../../usr").link("/loop", "loop");
        assert_eq!(tree.canonical("/absolute/new/x").unwrap(), Path::new("/usr/lib/new/x"));
        assert_eq!(tree.canonical("/usr/up/lib").unwrap(), Path::new("/usr/lib"));
        assert!(tree.canonical("/loop").is_err());
    }

    #[test]
    fn paths_and_descriptors_lead_to_the_same_directory_inside() {
        const NAMES: [&str; 7] = ["", "..", "..", "a", "b", "x", "y"];
        let mut random = fastrand::Rng::with_seed(4);
        let mut path = || {
            let names = (0..random.usize(1..5)).map(|_| *random.choice(&NAMES).unwrap());
            names.collect::<Vec<_>>().join("/") + "/."
        };
        let mut resolved = 0;
        for _ in 0..50 {
            let tree = Fixture::new();
            tree.put("/a/b/file", "").link("/x", &path()).link("/a/y", &path());
            let root = Directory::open(tree.root()).unwrap();
            for path in (0..40).map(|_| path()) {
                let Ok(directory) = root.resolve(path.as_bytes(), Missing::Fail) else { continue };
                let real_path = tree.real_path(&path).unwrap().canonicalize().unwrap();
                assert!(real_path.starts_with(tree.root().canonicalize().unwrap()), "{path}");
                let inodes = [directory.file().metadata(), real_path.metadata()];
                let [one, other] = inodes.map(|it| it.unwrap().ino());
                assert_eq!(one, other, "{path}");
                resolved += 1;
            }
        }
        assert!(resolved > 200, "{resolved}");
    }
}
