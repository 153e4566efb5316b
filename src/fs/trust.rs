//! Whether only root can change a file, which is the condition for running it as root.

use super::Tree;
use crate::sys::xattr;
use crate::text::show;
use anyhow::{Context, Result, bail};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

impl Tree {
    /// As [`Tree::canonical`], but fails if others than root can write or replace what is there.
    ///
    /// The owner of the tree counts as root: for `/` it is, and any other can replace all of it.
    pub fn trusted(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let path = path.as_ref();
        let (canonical, visited) = self.resolve(path).with_context(|| show(path))?;
        let top = fs::metadata(self.root())?;
        for step in visited {
            let real_path = self.join(&step);
            let file = fs::symlink_metadata(&real_path).with_context(|| show(path))?;
            // A symlink's mode means nothing, and in a sticky directory only the owner of an entry
            // can replace it.
            let is_mode_harmless = file.is_symlink()
                || file.is_dir() && file.mode() & libc::S_ISVTX != 0 && step != canonical;
            let mode = if is_mode_harmless { 0 } else { file.mode() };
            let owner = if file.uid() == top.uid() { 0 } else { file.uid() };
            let is_owners_group = top.uid() != 0 && file.gid() == top.gid();
            let group = if is_owners_group { 0 } else { file.gid() };
            if let Some(reason) = why_untrusted(mode, owner, group) {
                bail!("{} {reason}", show(step));
            }
            // With an ACL the group bits are its mask, the most that any named user may do: acl(5).
            if mode & libc::S_IWGRP != 0 && xattr::has_acl(&real_path) {
                bail!("{} has an access control list that grants writing", show(step));
            }
        }
        Ok(canonical)
    }

    /// Whether every user may read `path`, which is canonical.
    pub fn is_world_readable(&self, path: &Path) -> bool {
        let allows = |path: &Path, bit| self.metadata(path).is_ok_and(|it| it.mode() & bit != 0);
        let mut directories = path.ancestors().skip(1).filter(|it| it.parent().is_some());
        allows(path, libc::S_IROTH) && directories.all(|it| allows(it, libc::S_IXOTH))
    }
}

/// How others than root can change a file with these attributes, if they can.
pub fn why_untrusted(mode: u32, owner: u32, group: u32) -> Option<String> {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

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
        assert_eq!(why_untrusted(0o755, 7, 0).unwrap(), "belongs to user 7, not to root");
        assert_eq!(why_untrusted(0o775, 0, 50).unwrap(), "can be written by group 50");
        assert_eq!(why_untrusted(0o775, 0, 0), None);
    }
}
