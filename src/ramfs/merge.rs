//! Moves a finished tree in among the files that are already there, and takes it out again.
//!
//! A record names all that was moved in, so that the next build removes that and nothing else.

use super::folder::{Folder, Missing, split};
use crate::text::escape;
use nix::fcntl::OFlag;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::MetadataExt;

pub const RECORD: &[u8] = b".pivotdown-files";

/// The first of the record's items. Each ends in a NUL, and a folder comes after what it holds.
const VERSION: &[u8] = b"pivotdown files 1";

/// Moves all of `tree` into `root`. Where both have a file, the one in `root` stays.
pub fn move_in(tree: &Folder, root: &Folder) -> io::Result<()> {
    let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_TRUNC;
    let record = BufWriter::new(root.open_file(RECORD, flags)?);
    let mut merger = Merger { record, displaced: Vec::new() };
    merger.note(VERSION)?;
    merger.merge(tree, root, b"")?;
    merger.record.flush()?;
    merger.displaced.iter().try_for_each(|path| rehouse(root, path))
}

struct Merger {
    record: BufWriter<File>,
    /// Paths where something of another kind had to make way, and now has [`aside`] for a name.
    displaced: Vec<Vec<u8>>,
}

impl Merger {
    fn merge(&mut self, from: &Folder, to: &Folder, prefix: &[u8]) -> io::Result<()> {
        from.for_each(|name, is_folder| {
            let path = [prefix, b"/", name].concat();
            match to.format_of(name)?.map(|format| format == libc::S_IFDIR) {
                None => {}
                Some(true) if is_folder => {
                    return self.merge(&from.child(name)?, &to.child(name)?, &path);
                }
                // Without a folder, or a symlink such as `lib`, it would be half a tree.
                Some(was_folder)
                    if (is_folder || was_folder && from.link_target(name).is_ok())
                        && to.move_to(name, to, &aside(name)).is_ok() =>
                {
                    self.displaced.push(path.clone());
                }
                Some(_) => return Ok(()),
            }
            self.note_tree(from, name, is_folder, &path)?;
            self.record.flush()?;
            Ok(from.move_to(name, to, name)?)
        })
    }

    fn note_tree(
        &mut self,
        parent: &Folder,
        name: &[u8],
        is_folder: bool,
        path: &[u8],
    ) -> io::Result<()> {
        if is_folder {
            let folder = parent.child(name)?;
            folder.for_each(|name, is_folder| {
                self.note_tree(&folder, name, is_folder, &[path, b"/", name].concat())
            })?;
        }
        self.note(path)
    }

    fn note(&mut self, item: &[u8]) -> io::Result<()> {
        self.record.write_all(item)?;
        self.record.write_all(b"\0")
    }
}

fn aside(name: &[u8]) -> Vec<u8> {
    [name, b".before-pivotdown"].concat()
}

/// Moves what a displaced folder held to where its old path now leads.
fn rehouse(root: &Folder, path: &[u8]) -> io::Result<()> {
    let (parent, name) = split(path);
    let parent = root.resolve(parent, Missing::Fail)?;
    let move_back = || -> io::Result<()> {
        overlay(&parent.child(&aside(name))?, &root.resolve(path, Missing::Create)?)?;
        Ok(parent.remove(&aside(name))?)
    };
    if move_back().is_err() {
        log::warn!("{} was in the way, and is now {}", escape(path), escape(&aside(path)));
    }
    Ok(())
}

fn overlay(from: &Folder, to: &Folder) -> io::Result<()> {
    from.for_each(|name, is_folder| match to.child(name) {
        Ok(existing) if is_folder => {
            overlay(&from.child(name)?, &existing)?;
            Ok(from.remove(name)?)
        }
        _ => Ok(from.move_to(name, to, name)?),
    })
}

/// Removes what [`move_in`] last put in `root`. A folder stays if someone has added to it.
pub fn take_out(root: &Folder) -> io::Result<()> {
    let Ok(record) = root.open_file(RECORD, OFlag::O_RDONLY | OFlag::O_NONBLOCK) else {
        return Ok(());
    };
    let device = root.file().metadata()?.dev();
    let mut items = BufReader::new(record).split(0).map_while(Result::ok);
    if items.next().is_some_and(|version| version == VERSION) {
        for path in items {
            let (parent, name) = split(&path);
            // What has since been mounted over a folder of ours is not ours.
            if let Ok(parent) = root.resolve(parent, Missing::Fail)
                && parent.file().metadata()?.dev() == device
            {
                let _ = parent.remove(name);
            }
        }
    }
    root.remove_tree(RECORD)
}
