//! Brings a tree to hold exactly the wanted items. Each change is recorded before it is made.

use super::record::{self, Entry, Kind, Record};
use super::root::{self, Root, with_suffix};
use anyhow::{Context, Result, bail};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::{fs, io};

/// Added to the name of a file whose place we take.
pub const DISPLACED: &str = ".before-pivotdown";
/// Added to the name of a file of ours that someone has changed, in place of losing it.
const EDITED: &str = ".edited";

const BEGIN: &[u8] = b"# From here on: added by `pivotdown install`\n";
const END: &[u8] = b"# Up to here: removed by `pivotdown uninstall`\n";

pub struct Item {
    pub path: String,
    kind: Kind,
    content: Vec<u8>,
    mode: u32,
    borrowed: bool,
}

impl Item {
    pub fn file(path: impl Into<String>, content: impl Into<Vec<u8>>, mode: u32) -> Self {
        Self { path: path.into(), kind: Kind::File, content: content.into(), mode, borrowed: false }
    }

    pub fn link(path: impl Into<String>, target: &str) -> Self {
        Self { kind: Kind::Link, ..Self::file(path, target, 0) }
    }

    /// Lines at the top of an existing file, below its `#!` line.
    pub fn lines(path: impl Into<String>, lines: &str) -> Self {
        Self { kind: Kind::Lines, ..Self::file(path, lines, 0) }
    }

    /// Marks a name that the system's packages may fill, now or later.
    pub fn borrowed(self) -> Self {
        Self { borrowed: true, ..self }
    }
}

pub struct Editor<'a> {
    pub root: &'a Root,
    pub record: Record,
    /// One sentence for each change.
    pub changes: Vec<String>,
}

impl Editor<'_> {
    /// Adds or mends `items`, and takes away everything else that the record lists.
    pub fn apply(&mut self, items: &[Item]) -> Result<()> {
        self.make_parents(record::PATH)?;
        for entry in self.record.entries.clone().iter().rev() {
            if !items.iter().any(|item| item.path == entry.path && item.kind == entry.kind) {
                self.remove(entry).with_context(|| format!("cannot remove {}", entry.path))?;
                self.record.entries.retain(|other| other != entry);
            }
        }
        for item in items {
            self.put(item).with_context(|| format!("cannot write {}", item.path))?;
        }
        self.remove_empty_folders();
        self.record.write(self.root)
    }

    /// Takes away every item, and then the record.
    pub fn undo(&mut self) -> Result<()> {
        while let Some(entry) = self.record.entries.last().cloned() {
            self.remove(&entry).with_context(|| format!("cannot remove {}", entry.path))?;
            self.record.entries.pop();
        }
        remove_if_present(&self.root.target(record::PATH))
            .with_context(|| format!("cannot remove {}", record::PATH))?;
        self.remove_empty_folders();
        Ok(())
    }

    fn put(&mut self, item: &Item) -> Result<()> {
        let earlier = self.record.entry(&item.path).cloned();
        let mut entry = Entry {
            path: item.path.clone(),
            kind: item.kind,
            checksum: checksum(&item.content),
            displaced: earlier.as_ref().is_some_and(|entry| entry.displaced),
            borrowed: item.borrowed,
        };
        if is_intact(self.root, &entry) {
            if item.kind == Kind::File {
                self.mend_mode(item)?;
            }
            self.note(entry);
            return Ok(());
        }
        if item.kind == Kind::Lines {
            self.note(entry);
            self.record.write(self.root)?;
            set_lines(&self.root.target(&item.path), Some(&item.content))?;
            self.changes.push(format!("added lines to {}", item.path));
            return Ok(());
        }
        self.make_parents(&item.path)?;
        let place = self.root.entry(&item.path);
        let suffix = match (place.symlink_metadata(), earlier) {
            (Err(_), _) => None,
            (Ok(file), _) if file.is_dir() => bail!("it is a directory"),
            (_, Some(earlier)) if is_intact(self.root, &earlier) => None,
            // As `systemctl enable` makes them.
            (Ok(file), _) if file.is_symlink() && item.kind == Kind::Link && !item.borrowed => None,
            (_, Some(earlier)) if !earlier.displaced && !earlier.borrowed => Some(EDITED),
            // Someone else's, or their package has put a newer one over ours.
            _ => Some(DISPLACED),
        };
        entry.displaced |= suffix == Some(DISPLACED);
        self.note(entry);
        self.record.write(self.root)?;
        if let Some(suffix) = suffix {
            self.set_aside(&item.path, suffix)?;
        }
        if item.kind == Kind::Link {
            let target = String::from_utf8_lossy(&item.content);
            root::write_link(&place, &target)?;
            self.changes.push(format!("linked {} to {target}", item.path));
        } else {
            root::write_file(&place, &item.content, item.mode)?;
            self.changes.push(format!("wrote {}", item.path));
        }
        Ok(())
    }

    fn mend_mode(&mut self, item: &Item) -> io::Result<()> {
        let place = self.root.entry(&item.path);
        if place.metadata()?.mode() & 0o7777 != item.mode {
            fs::set_permissions(place, fs::Permissions::from_mode(item.mode))?;
            self.changes.push(format!("set the mode of {} to {:o}", item.path, item.mode));
        }
        Ok(())
    }

    fn remove(&mut self, entry: &Entry) -> io::Result<()> {
        let Entry { path, .. } = entry;
        if entry.kind == Kind::Lines {
            if self.root.has(path) && set_lines(&self.root.target(path), None)? {
                self.changes.push(format!("removed our lines from {path}"));
            }
            return Ok(());
        }
        let place = self.root.entry(path);
        let original = with_suffix(&place, DISPLACED);
        let is_foreign = place.symlink_metadata().is_ok() && !is_intact(self.root, entry);
        if (entry.displaced || entry.borrowed) && is_foreign {
            if remove_if_present(&original)? {
                self.changes.push(format!("removed {path}{DISPLACED}: {path} is newer"));
            }
        } else if entry.displaced && original.symlink_metadata().is_ok() {
            fs::rename(original, place)?;
            self.changes.push(format!("put the original {path} back"));
        } else if is_foreign && !place.is_symlink() {
            self.set_aside(path, EDITED)?;
        } else if remove_if_present(&place)? {
            self.changes.push(format!("removed {path}"));
        }
        Ok(())
    }

    fn set_aside(&mut self, path: &str, suffix: &str) -> io::Result<()> {
        let place = self.root.entry(path);
        let is_taken = |suffix: &str| with_suffix(&place, suffix).symlink_metadata().is_ok();
        let (mut suffix, mut count) = (suffix.to_owned(), 1);
        // A newer original replaces the older, but every edit is kept.
        while suffix != DISPLACED && is_taken(&suffix) {
            count += 1;
            suffix = format!("{EDITED}.{count}");
        }
        fs::rename(&place, with_suffix(&place, &suffix))?;
        self.changes.push(format!("kept {path} as {path}{suffix}"));
        Ok(())
    }

    fn note(&mut self, entry: Entry) {
        match self.record.entries.iter_mut().find(|other| other.path == entry.path) {
            Some(earlier) => *earlier = entry,
            None => self.record.entries.push(entry),
        }
    }

    fn make_parents(&mut self, path: &str) -> Result<()> {
        for (end, _) in path.match_indices('/').skip(1) {
            let (name, place) = (&path[..end], self.root.target(&path[..end]));
            if !place.is_dir() {
                // Whatever the umask: hooks in a folder that others can write are refused.
                fs::create_dir(&place)
                    .and_then(|()| fs::set_permissions(&place, fs::Permissions::from_mode(0o755)))
                    .with_context(|| format!("cannot make {name}"))?;
                self.record.folders.push(name.into());
            }
        }
        Ok(())
    }

    fn remove_empty_folders(&mut self) {
        let root = self.root;
        for index in (0..self.record.folders.len()).rev() {
            let folder = &self.record.folders[index];
            let is_needed = !self.record.entries.is_empty() && record::PATH.starts_with(folder);
            if !is_needed && (fs::remove_dir(root.entry(folder)).is_ok() || !root.has(folder)) {
                self.record.folders.remove(index);
            }
        }
    }
}

/// Whether the tree holds what `entry` says was written.
pub fn is_intact(root: &Root, entry: &Entry) -> bool {
    let place = root.entry(&entry.path);
    let content = match entry.kind {
        Kind::File if !place.symlink_metadata().is_ok_and(|file| file.is_file()) => None,
        Kind::File => fs::read(place).ok(),
        Kind::Link => fs::read_link(place).ok().map(|target| target.into_os_string().into_vec()),
        Kind::Lines => fs::read(root.target(&entry.path))
            .ok()
            .and_then(|text| Some(split_at_lines(&text).1?.to_vec())),
    };
    content.is_some_and(|content| checksum(&content) == entry.checksum)
}

/// Sets or removes our lines in the file at `place`, and returns whether that changed it.
fn set_lines(place: &Path, lines: Option<&[u8]>) -> io::Result<bool> {
    let (old, metadata) = (fs::read(place)?, place.metadata()?);
    let (before, _, after) = split_at_lines(&old);
    let new = match lines {
        Some(lines) => [before, BEGIN, lines, END, after].concat(),
        None => [before, after].concat(),
    };
    if new != old {
        root::write_file(place, &new, metadata.mode() & 0o7777)?;
        chown(place, Some(metadata.uid()), Some(metadata.gid()))?;
    }
    Ok(new != old)
}

/// What comes before our lines or their place, the lines, and what comes after.
fn split_at_lines(text: &[u8]) -> (&[u8], Option<&[u8]>, &[u8]) {
    fn split_once<'a>(text: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
        let start = text.windows(mark.len()).position(|window| window == mark)?;
        Some((&text[..start], &text[start + mark.len()..]))
    }
    if let Some((before, rest)) = split_once(text, BEGIN)
        && let Some((lines, after)) = split_once(rest, END)
    {
        return (before, Some(lines), after);
    }
    let first_line = text.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
    let (before, after) = text.split_at(if text.starts_with(b"#!") { first_line.len() } else { 0 });
    (before, None, after)
}

fn remove_if_present(place: &Path) -> io::Result<bool> {
    match fs::remove_file(place) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        removed => removed.map(|()| true),
    }
}

fn checksum(content: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(content);
    crc.sum()
}
