//! Paths in a tree, as a process would see them whose root it is, and who can change them.

use crate::sys::acl;
use crate::text::show;
use anyhow::{Context, Result, bail};
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::path::{Component, Path, PathBuf};

const MOST_SYMLINKS: usize = 40;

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

    /// Our own name for `path`. No symlink is looked at.
    pub fn join(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path.as_ref().strip_prefix("/").unwrap_or(path.as_ref()))
    }

    /// The absolute path in the tree, free of symlinks, that `path` leads to. It need not exist.
    pub fn canonical(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        self.walk(path.as_ref(), &mut Vec::new())
    }

    /// Our own name for what `path` leads to.
    pub fn locate(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        Ok(self.join(self.canonical(path)?))
    }

    pub fn status(&self, path: impl AsRef<Path>) -> io::Result<fs::Metadata> {
        fs::metadata(self.locate(path)?)
    }

    pub fn is_executable(&self, path: impl AsRef<Path>) -> bool {
        self.status(path).is_ok_and(|status| status.is_file() && status.mode() & 0o111 != 0)
    }

    /// Whether `path` is an empty file or leads to `/dev/null`: the two ways to turn a hook off.
    pub fn is_mask(&self, path: impl AsRef<Path>) -> bool {
        self.canonical(&path).is_ok_and(|end| end == Path::new("/dev/null"))
            || self.status(path).is_ok_and(|status| status.is_file() && status.len() == 0)
    }

    /// The names in `folder`, in byte order, without hidden ones. A missing folder has none.
    pub fn names_in(&self, folder: impl AsRef<Path>) -> Vec<OsString> {
        let mut names = self.all_names_in(folder).unwrap_or_default();
        names.retain(|name| !name.as_bytes().starts_with(b"."));
        names
    }

    pub fn all_names_in(&self, folder: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let entries = fs::read_dir(self.locate(folder)?)?;
        let mut names = entries.map(|it| Ok(it?.file_name())).collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    /// The paths that exist and match `pattern`, in which `*` stands for any part of one name.
    pub fn matching(&self, pattern: &Path) -> Vec<PathBuf> {
        let mut paths = vec![PathBuf::from("/")];
        for step in steps(pattern) {
            let expand = |folder: PathBuf| {
                if !step.as_bytes().contains(&b'*') {
                    return vec![folder.join(&step)];
                }
                let names = self.names_in(&folder).into_iter();
                let names = names.filter(|name| matches(step.as_bytes(), name.as_bytes()));
                names.map(|name| folder.join(name)).collect()
            };
            paths = paths.into_iter().flat_map(expand).collect();
        }
        paths.retain(|path| self.status(path).is_ok());
        paths
    }

    /// Our own name for a new entry at `path`, whose folders are made.
    pub fn place(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let path = path.as_ref();
        let (folder, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
        let folder = self.locate(folder)?;
        DirBuilder::new().recursive(true).mode(0o755).create(&folder)?;
        Ok(folder.join(name))
    }

    /// As [`Tree::place`], and removes the file or symlink that is there: it may have other names.
    pub fn vacate(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let place = self.place(path)?;
        match fs::remove_file(&place) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(place),
        }
    }

    /// Makes `path` a symlink, unless it leads somewhere already. It works from outside the tree too.
    pub fn link_if_missing(&self, path: impl AsRef<Path>, target: &Path) -> io::Result<()> {
        let path = path.as_ref();
        if self.status(path).is_ok() {
            return Ok(());
        }
        let up = steps(&self.canonical(path.parent().unwrap_or(path))?)
            .map(|_| "..".into())
            .collect::<Vec<_>>();
        symlink(up.into_iter().chain(steps(target)).collect::<PathBuf>(), self.vacate(path)?)
    }

    /// As [`Tree::canonical`], but fails if others than root can write or replace what is there.
    ///
    /// The owner of the tree counts as root: for `/` it is, and any other can replace all of it.
    pub fn trusted(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let path = path.as_ref();
        let mut passed = vec![PathBuf::from("/")];
        let end = self.walk(path, &mut passed).with_context(|| show(path))?;
        let keeper = fs::metadata(&self.root)?;
        for step in passed {
            let place = self.join(&step);
            let status = fs::symlink_metadata(&place).with_context(|| show(path))?;
            // In a sticky folder only the owner of an entry can replace it.
            let is_shielded = status.is_symlink()
                || status.is_dir() && status.mode() & libc::S_ISVTX != 0 && step != end;
            let mode = if is_shielded { 0 } else { status.mode() };
            let owner = if status.uid() == keeper.uid() { 0 } else { status.uid() };
            let is_keepers_group = keeper.uid() != 0 && status.gid() == keeper.gid();
            let group = if is_keepers_group { 0 } else { status.gid() };
            if let Some(danger) = danger(mode, owner, group) {
                bail!("{} {danger}", show(step));
            }
            if mode & libc::S_IWGRP != 0 && acl::is_present(&place) {
                bail!("{} has an access control list that grants writing", show(step));
            }
        }
        Ok(end)
    }

    /// Whether every user may read `path`, which is canonical.
    pub fn is_public(&self, path: &Path) -> bool {
        let allows = |path: &Path, bit| self.status(path).is_ok_and(|it| it.mode() & bit != 0);
        let mut folders = path.ancestors().skip(1).filter(|it| it.parent().is_some());
        allows(path, libc::S_IROTH) && folders.all(|folder| allows(folder, libc::S_IXOTH))
    }

    fn walk(&self, path: &Path, passed: &mut Vec<PathBuf>) -> io::Result<PathBuf> {
        let mut pending: Vec<_> = steps(path).rev().collect();
        let (mut here, mut symlinks) = (PathBuf::from("/"), 0);
        while let Some(step) = pending.pop() {
            if step == ".." {
                here.pop();
                continue;
            }
            here.push(step);
            passed.push(here.clone());
            if let Ok(target) = fs::read_link(self.join(&here)) {
                symlinks += 1;
                if symlinks > MOST_SYMLINKS {
                    return Err(io::Error::from_raw_os_error(libc::ELOOP));
                }
                here.pop();
                if target.is_absolute() {
                    here = "/".into();
                }
                pending.extend(steps(&target).rev());
            }
        }
        Ok(here)
    }
}

/// How others than root can change a file with these attributes, if they can.
pub fn danger(mode: u32, owner: u32, group: u32) -> Option<String> {
    if owner != 0 {
        Some(format!("belongs to user {owner}, not to root"))
    } else if mode & libc::S_IWOTH != 0 {
        Some("can be written by everyone".into())
    } else if mode & libc::S_IWGRP != 0 && group != 0 {
        Some(format!("can be written by group {group}"))
    } else {
        None
    }
}

/// Whether an editor or a package manager left this name behind.
pub fn is_backup(name: &OsStr) -> bool {
    let patterns = "*~ *.bak *.old *.new *.orig *.swp *.dpkg-* *.ucf-* *.rpm* *.pacnew *.pacsave";
    patterns.split(' ').any(|pattern| matches(pattern.as_bytes(), name.as_bytes()))
}

pub fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

fn steps(path: &Path) -> impl DoubleEndedIterator<Item = OsString> {
    let steps =
        path.components().filter(|it| !matches!(it, Component::RootDir | Component::CurDir));
    steps.map(|step| step.as_os_str().to_owned())
}

fn matches(pattern: &[u8], name: &[u8]) -> bool {
    let mut parts = pattern.split(|&byte| byte == b'*');
    let (first, last) = (parts.next().unwrap_or_default(), parts.next_back().unwrap_or_default());
    let middle = name.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    middle.and_then(|middle| parts.try_fold(middle, after)).is_some()
}

/// What follows the first `part` in `text`.
pub fn after<'a>(text: &'a [u8], part: &[u8]) -> Option<&'a [u8]> {
    (0..=text.len()).find_map(|start| text[start..].strip_prefix(part))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hooks::fixture::Fixture;

    #[test]
    fn no_symlink_leads_out() {
        let tree = Fixture::new();
        tree.put("/usr/lib/file", "");
        symlink("/usr/lib", tree.join("absolute")).unwrap();
        symlink("../../../../usr", tree.join("usr/up")).unwrap();
        symlink("loop", tree.join("loop")).unwrap();
        assert_eq!(tree.canonical("/absolute/new/x").unwrap(), Path::new("/usr/lib/new/x"));
        assert_eq!(tree.canonical("/usr/up/lib").unwrap(), Path::new("/usr/lib"));
        assert!(tree.canonical("/loop").is_err());
    }

    #[test]
    fn trusts_only_what_nobody_else_can_write_or_replace() {
        let tree = Fixture::new();
        tree.put("/a/b/hook", "");
        tree.link_if_missing("/c/link", Path::new("/a/b/hook")).unwrap();
        let refusal = || tree.trusted("/c/link").err().map(|error| error.to_string());
        assert_eq!(refusal(), None);
        for path in ["/a/b/hook", "/a/b", "/a", "/c"] {
            tree.chmod(path, 0o757);
            assert_eq!(refusal(), Some(format!("{path} can be written by everyone")));
            tree.chmod(path, 0o755);
        }
        tree.chmod("/a", 0o1777);
        assert_eq!(refusal(), None);
        assert!(tree.trusted("/a").is_err());
        assert_eq!(danger(0o755, 7, 0).unwrap(), "belongs to user 7, not to root");
        assert_eq!(danger(0o775, 0, 50).unwrap(), "can be written by group 50");
        assert_eq!(danger(0o775, 0, 0), None);
    }

    #[test]
    fn stars_match_as_the_slow_definition_says() {
        fn slow(pattern: &[u8], name: &[u8]) -> bool {
            match pattern {
                [] => name.is_empty(),
                [b'*', rest @ ..] => (0..=name.len()).any(|skip| slow(rest, &name[skip..])),
                [byte, rest @ ..] => name.first() == Some(byte) && slow(rest, &name[1..]),
            }
        }
        let mut random = fastrand::Rng::with_seed(5);
        let mut word = |letters: &[u8]| -> Vec<u8> {
            (0..random.usize(..5)).map(|_| letters[random.usize(..letters.len())]).collect()
        };
        for _ in 0..5000 {
            let (pattern, name) = ([word(b"ab*"), vec![b'*'], word(b"ab*")].concat(), word(b"ab"));
            assert_eq!(matches(&pattern, &name), slow(&pattern, &name), "{pattern:?} {name:?}");
        }
    }
}
