//! Moves a finished tree in among the files that are already there, and takes it out again.
//!
//! A record names all that was moved in, so that the next build removes that and nothing else.

use crate::fs::directory::{Directory, Missing, split};
use crate::text::escape;
use crate::tolerate::Tolerate;
use nix::fcntl::OFlag;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::MetadataExt;

pub const RECORD: &[u8] = b".pivotdown-files";

/// The first of the record's items. Each ends in a NUL, and a directory comes after what it holds.
const VERSION: &[u8] = b"pivotdown files 1";

/// Moves all of `tree` into `root`. Where both have a file, the one in `root` stays.
pub fn move_in(tree: &Directory, root: &Directory) -> io::Result<()> {
    let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_TRUNC;
    let record = BufWriter::new(root.open_file(RECORD, flags)?);
    let mut merger = Merger { record, displaced: Vec::new() };
    merger.record(VERSION)?;
    merger.merge(tree, root, b"")?;
    merger.record.flush()?;
    merger.displaced.iter().try_for_each(|path| move_contents_back(root, path))
}

struct Merger {
    record: BufWriter<File>,
    /// Paths where a file of another type was renamed to its [`backup_name`].
    displaced: Vec<Vec<u8>>,
}

impl Merger {
    fn merge(&mut self, from: &Directory, to: &Directory, prefix: &[u8]) -> io::Result<()> {
        from.for_each(|name, is_directory| {
            let path = [prefix, b"/", name].concat();
            match to.format_of(name)?.map(|format| format == libc::S_IFDIR) {
                None => {}
                Some(true) if is_directory => {
                    return self.merge(&from.child(name)?, &to.child(name)?, &path);
                }
                // If one of our directories, or a symlink such as `lib`, were left out, all that is
                // below it would be missing. So what is in its way is renamed.
                Some(was_directory)
                    if (is_directory || was_directory && from.link_target(name).is_ok())
                        && to.move_to(name, to, &backup_name(name)).is_ok() =>
                {
                    self.displaced.push(path.clone());
                }
                Some(_) => return Ok(()),
            }
            self.record_tree(from, name, is_directory, &path)?;
            self.record.flush()?;
            Ok(from.move_to(name, to, name)?)
        })
    }

    fn record_tree(
        &mut self,
        parent: &Directory,
        name: &[u8],
        is_directory: bool,
        path: &[u8],
    ) -> io::Result<()> {
        if is_directory {
            let directory = parent.child(name)?;
            directory.for_each(|name, is_directory| {
                self.record_tree(&directory, name, is_directory, &[path, b"/", name].concat())
            })?;
        }
        self.record(path)
    }

    fn record(&mut self, item: &[u8]) -> io::Result<()> {
        self.record.write_all(item)?;
        self.record.write_all(b"\0")
    }
}

fn backup_name(name: &[u8]) -> Vec<u8> {
    [name, b".before-pivotdown"].concat()
}

/// Moves what a displaced directory held to where its old path now leads.
fn move_contents_back(root: &Directory, path: &[u8]) -> io::Result<()> {
    let (parent, name) = split(path);
    let parent = root.resolve(parent, Missing::Fail)?;
    let move_back = || -> io::Result<()> {
        overlay(&parent.child(&backup_name(name))?, &root.resolve(path, Missing::Create)?)?;
        Ok(parent.remove(&backup_name(name))?)
    };
    if move_back().is_err() {
        log::warn!("{} was in the way, and is now {}", escape(path), escape(&backup_name(path)));
    }
    Ok(())
}

fn overlay(from: &Directory, to: &Directory) -> io::Result<()> {
    from.for_each(|name, is_directory| match to.child(name) {
        Ok(existing) if is_directory => {
            overlay(&from.child(name)?, &existing)?;
            Ok(from.remove(name)?)
        }
        _ => Ok(from.move_to(name, to, name)?),
    })
}

/// Removes what [`move_in`] last put in `root`. A directory stays if someone has added to it.
pub fn take_out(root: &Directory) -> io::Result<()> {
    let Ok(record) = root.open_file(RECORD, OFlag::O_RDONLY | OFlag::O_NONBLOCK) else {
        return Ok(());
    };
    let device = root.file().metadata()?.dev();
    let mut items = BufReader::new(record).split(0).map_while(Result::ok);
    if items.next().is_some_and(|version| version == VERSION) {
        for path in items {
            let (parent, name) = split(&path);
            // What has since been mounted over a directory of ours is not ours.
            let Ok(parent) = root.resolve(parent, Missing::Fail) else { continue };
            if parent.file().metadata()?.dev() == device {
                parent.remove(name).tolerate(format_args!("remove {}", escape(&path)));
            }
        }
    }
    root.remove_tree(RECORD)
}
