//! Brings a tree to hold exactly the wanted items.
//!
//! A run may be killed at any point. So a path is recorded before it is made, a file is replaced in
//! one step, and nothing is removed before what refers to it.

use super::backup::{keep_edited, keep_original, warn_of_wrapper};
use super::disk::{self, is_read_only};
use super::items::{is_executable, is_module};
use super::lines::OwnLines;
use super::record::{self, Entry, Record};
use crate::fs::{Tree, atomic, path_of, remove_if_present, with_suffix};
use crate::init::{Account, BACKUP_SUFFIX, Item, ItemKind};
use anyhow::{Context, Result, anyhow, bail};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;
use std::{fs, io};

/// A file at the path of an item, which must not be lost.
#[derive(PartialEq)]
enum InTheWay {
    /// Ours, as someone has changed it.
    Edit,
    /// Someone else's, or their package has put a newer one over ours.
    Original,
}

pub struct Editor<'a> {
    pub root: &'a Tree,
    pub record: Record,
    pub own_lines: &'a OwnLines,
    pub account: &'a mut Account,
}

impl Editor<'_> {
    /// Adds or repairs `items`, and takes away everything else that the record lists.
    pub fn apply(&mut self, items: &[Item]) -> Result<()> {
        let root = self.root;
        let is_blocked = |item: &&Item| {
            item.kind != ItemKind::Lines
                && is_read_only(root, &item.path)
                && !self.is_intact(&Entry::of(item))
        };
        let blocked: Vec<_> = items.iter().filter(is_blocked).map(|item| &item.path).collect();
        if let Some(path) = blocked.iter().find(|path| !is_module(path)) {
            bail!("cannot write {path}: its file system is read-only");
        }
        if let Some(path) = blocked.first() {
            let instead = match self.record.entries.iter().any(|entry| is_module(&entry.path)) {
                true => "stay as they are",
                false => "in the executable are used",
            };
            self.account.notes.push(format!("{path} is read-only, so the modules {instead}"));
        }
        if is_read_only(root, record::PATH) {
            let note = "is read-only, so no record is kept: `uninstall` goes by what it finds";
            self.account.notes.push(format!("{} {note}", record::DIRECTORY));
        }
        for item in items.iter().filter(|item| !blocked.contains(&&item.path)) {
            self.put(item).with_context(|| format!("cannot write {}", item.path))?;
        }
        let removed = self.remove_all_but(items);
        removed.and(self.save())
    }

    /// Takes away every item that can be, and then the record if none is left.
    pub fn undo(&mut self) -> Result<()> {
        self.record.is_uninstalled = true;
        // On a full disk, what is removed makes room for the record.
        let _ = self.save();
        let removed = self.remove_all_but(&[]);
        if !self.record.entries.is_empty() {
            return removed.and(self.save());
        }
        remove_record(self.root, self.account)?;
        self.remove_empty_directories();
        Ok(())
    }

    /// Goes on past a failure, and keeps the entries of what is left.
    fn remove_all_but(&mut self, items: &[Item]) -> Result<()> {
        let mut unwanted = self.record.entries.clone();
        let is_wanted = |entry: &Entry| items.iter().any(|item| item.path == entry.path);
        unwanted.retain(|entry| !is_wanted(entry));
        unwanted.sort_by_key(|entry| !is_executable(&entry.path));
        let (mut failures, mut unused) = (Vec::new(), Vec::new());
        for entry in unwanted.iter().rev() {
            // What is left may still run it.
            if is_executable(&entry.path) && !failures.is_empty() {
                continue;
            }
            match self.remove(entry) {
                Ok(()) => self.record.entries.retain(|other| other != entry),
                Err(error) if is_module(&entry.path) || is_executable(&entry.path) => {
                    unused.push(format!("{}: {error}", entry.path));
                }
                Err(error) => failures.push(format!("{}: {error}", entry.path)),
            }
        }
        self.remove_empty_directories();
        if let Some(last) = unused.last() {
            let count = unused.len();
            self.account.notes.push(format!(
                "{count} files that nothing runs any more are left for the next run, such as {last}"
            ));
        }
        if failures.is_empty() {
            return Ok(());
        }
        Err(anyhow!("all is done, except that it cannot remove {}", failures.join("; ")))
    }

    fn is_intact(&self, entry: &Entry) -> bool {
        disk::is_intact(self.root, self.own_lines, entry)
    }

    fn put(&mut self, item: &Item) -> Result<()> {
        let is_it = |entry: &&Entry| disk::is_same_path(self.root, &entry.path, &item.path);
        let earlier = self.record.entries.iter().find(is_it).cloned();
        let mut entry = Entry::of(item);
        entry.has_backup = earlier.as_ref().is_some_and(|entry| entry.has_backup);
        if self.is_intact(&entry) {
            self.remove_temporaries(&entry)?;
            if item.kind == ItemKind::File {
                self.fix_mode(item)?;
            }
            self.record_entry(entry);
            return Ok(());
        }
        if item.kind == ItemKind::Lines {
            self.record_entry(entry);
            self.save()?;
            self.set_lines(&item.path, Some(&item.content))?;
            self.account.changes.push(format!("added lines to {}", item.path));
            return Ok(());
        }
        let real_path = self.root.real_path_nofollow(&item.path)?;
        let is_upgrade = earlier.as_ref().is_some_and(|earlier| self.is_intact(earlier));
        let in_the_way = match (real_path.symlink_metadata(), earlier) {
            (Err(_), _) => None,
            (Ok(file), _) if file.is_dir() => bail!("it is a directory"),
            _ if is_upgrade => None,
            // A link of `systemctl enable`, which ours can simply replace.
            (Ok(file), _)
                if file.is_symlink() && item.kind == ItemKind::Link && !item.is_system_path =>
            {
                None
            }
            (_, Some(earlier)) if !earlier.has_backup && !earlier.is_system_path => {
                Some(InTheWay::Edit)
            }
            _ => Some(InTheWay::Original),
        };
        entry.has_backup |= in_the_way == Some(InTheWay::Original);
        let missing = self.record_missing_parents(&item.path)?;
        // The record keeps the checksum of an older file of ours for as long as that is there.
        if !is_upgrade {
            self.record_entry(entry.clone());
            self.save()?;
        }
        self.make_directories(&missing)?;
        match in_the_way {
            Some(InTheWay::Original) => {
                if item.is_system_path {
                    warn_of_wrapper(self.root, &item.path);
                }
                self.account.changes.push(keep_original(self.root, &item.path)?);
            }
            Some(InTheWay::Edit) => self.account.changes.push(keep_edited(self.root, &item.path)?),
            None => {}
        }
        if item.kind == ItemKind::Link {
            let target = String::from_utf8_lossy(&item.content);
            atomic::symlink(&real_path, path_of(&item.content))?;
            self.account.changes.push(format!("linked {} to {target}", item.path));
        } else {
            atomic::write(&real_path, &item.content, item.mode)?;
            self.account.changes.push(format!("wrote {}", item.path));
        }
        self.record_entry(entry);
        Ok(())
    }

    fn fix_mode(&mut self, item: &Item) -> io::Result<()> {
        let real_path = self.root.real_path_nofollow(&item.path)?;
        if real_path.metadata()?.mode() & 0o7777 != item.mode {
            fs::set_permissions(real_path, fs::Permissions::from_mode(item.mode))?;
            self.account.changes.push(format!("set the mode of {} to {:o}", item.path, item.mode));
        }
        Ok(())
    }

    fn remove(&mut self, entry: &Entry) -> io::Result<()> {
        let Entry { path, .. } = entry;
        self.remove_temporaries(entry)?;
        if entry.kind == ItemKind::Lines {
            if self.root.exists(path) && self.set_lines(path, None)? {
                self.account.changes.push(format!("removed our lines from {path}"));
            }
            return Ok(());
        }
        let real_path = self.root.real_path_nofollow(path)?;
        let original = with_suffix(&real_path, BACKUP_SUFFIX);
        let is_foreign = real_path.symlink_metadata().is_ok() && !self.is_intact(entry);
        if (entry.has_backup || entry.is_system_path) && is_foreign {
            if unlink(&original)? {
                self.account
                    .changes
                    .push(format!("removed {path}{BACKUP_SUFFIX}: {path} is newer"));
            }
        } else if entry.has_backup && original.symlink_metadata().is_ok() {
            fs::rename(original, real_path)?;
            self.account.changes.push(format!("put the original {path} back"));
        } else if is_foreign && !real_path.is_symlink() {
            self.account.changes.push(keep_edited(self.root, path)?);
        } else if unlink(&real_path)? {
            self.account.changes.push(format!("removed {path}"));
        }
        Ok(())
    }

    fn remove_temporaries(&self, entry: &Entry) -> io::Result<()> {
        let real_path = match entry.kind {
            ItemKind::Lines => self.root.real_path(&entry.path)?,
            _ => self.root.real_path_nofollow(&entry.path)?,
        };
        unlink(&atomic::temporary_path(&real_path)).map(drop)
    }

    /// Sets or removes our lines, and returns whether that changed the file.
    fn set_lines(&self, path: &str, lines: Option<&[u8]>) -> io::Result<bool> {
        let real_path = self.root.real_path(path)?;
        let (old, metadata) = (fs::read(&real_path)?, real_path.metadata()?);
        let new = self.own_lines.set(&old, lines);
        if new != old {
            let keep_owner = |file: &_| fchown(file, Some(metadata.uid()), Some(metadata.gid()));
            atomic::write_with(&real_path, &new, metadata.mode() & 0o7777, keep_owner)?;
        }
        Ok(new != old)
    }

    fn record_entry(&mut self, entry: Entry) {
        let is_it = |other: &&mut Entry| disk::is_same_path(self.root, &other.path, &entry.path);
        match self.record.entries.iter_mut().find(is_it) {
            Some(earlier) => *earlier = entry,
            None => self.record.entries.push(entry),
        }
    }

    fn save(&mut self) -> Result<()> {
        if is_read_only(self.root, record::PATH) {
            return Ok(());
        }
        let missing = self.record_missing_parents(record::PATH)?;
        self.make_directories(&missing)?;
        self.record.write(self.root)
    }

    /// Returns them, parents first.
    fn record_missing_parents<'a>(&mut self, path: &'a str) -> Result<Vec<&'a str>> {
        let mut missing = Vec::new();
        for name in path.match_indices('/').skip(1).map(|(end, _)| &path[..end]) {
            if !self.root.real_path(name)?.is_dir() {
                missing.push(name);
                self.record.directories.push(name.into());
            }
        }
        self.record.directories.sort();
        self.record.directories.dedup();
        Ok(missing)
    }

    fn make_directories(&self, names: &[&str]) -> Result<()> {
        for name in names {
            self.root.create_directories(name).with_context(|| format!("cannot make {name}"))?;
        }
        Ok(())
    }

    fn remove_empty_directories(&mut self) {
        let root = self.root;
        for index in (0..self.record.directories.len()).rev() {
            let directory = &self.record.directories[index];
            let is_needed = !self.record.is_uninstalled && record::PATH.starts_with(directory);
            if !is_needed
                && (root.real_path_nofollow(directory).and_then(fs::remove_dir).is_ok()
                    || !root.exists(directory))
            {
                self.record.directories.remove(index);
            }
        }
    }
}

/// Also what a killed run has left of it, and its directory unless that holds reports.
pub fn remove_record(root: &Tree, account: &mut Account) -> Result<()> {
    let path = root.real_path(record::PATH)?;
    match unlink(&atomic::temporary_path(&path)).and_then(|_| unlink(&path)) {
        Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => {
            account.notes.push(format!("{} is read-only, and stays", record::PATH));
        }
        removed => drop(removed.with_context(|| format!("cannot remove {}", record::PATH))?),
    }
    let _ = root.real_path_nofollow(record::DIRECTORY).and_then(fs::remove_dir);
    Ok(())
}

/// On a read-only mount, unlink(2) fails even for a file that is not there.
fn unlink(path: &Path) -> io::Result<bool> {
    if path.symlink_metadata().is_ok() { remove_if_present(path) } else { Ok(false) }
}
