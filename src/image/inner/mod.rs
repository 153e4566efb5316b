//! Reads the squashfs or erofs image in which dracut can wrap the real root.
//!
//! The parsers are ours: the crates for these formats bring a second set of decoders, one of them
//! under the GPL, and decode a shared block again for each file in it.

mod blocks;
mod erofs;
mod squashfs;

use super::entry::{Attributes, Contents, Entry, Kind, LinkKey, MAX_NAME_BYTES, NoContents};
use super::input::Input;
use super::limiter::Limiter;
use crate::fs::directory::{MAX_DEPTH, TOO_DEEP};
use crate::text::escape;
use anyhow::{Context, Result, bail, ensure};
use blocks::{Blocks, Piece};
use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};

/// Hands every entry of the file system in `file` to `limiter`.
pub fn read(file: &File, limiter: &mut Limiter) -> Result<()> {
    let input = Input::new(file, 0..file.metadata()?.len());
    let blocks = Blocks::new(file);
    if input.peek(0)? == squashfs::MAGIC {
        walk(&squashfs::Squashfs::open(&blocks)?, &blocks, limiter)
    } else if input.peek(erofs::SUPERBLOCK)? == erofs::MAGIC {
        walk(&erofs::Erofs::open(&blocks)?, &blocks, limiter)
    } else {
        bail!("it is neither squashfs nor erofs")
    }
}

struct Inode<Location> {
    /// The `S_IFMT` bits.
    format: u32,
    attributes: Attributes,
    links: u64,
    size: u64,
    /// As both formats store it.
    device: u32,
    location: Location,
}

/// Takes a name in a directory, and the id of its inode.
type Visit<'a> = &'a mut dyn FnMut(&[u8], u64) -> Result<()>;
/// Takes the next piece of a file's data.
type Take<'a> = &'a mut dyn FnMut(Piece) -> Result<()>;

trait FileSystem {
    /// Where the data of an inode are.
    type Location;

    fn root(&self) -> u64;
    fn inode(&self, id: u64) -> Result<Inode<Self::Location>>;
    fn list(&self, directory: &Inode<Self::Location>, visit: Visit) -> Result<()>;
    fn pieces(&self, file: &Inode<Self::Location>, take: Take) -> Result<()>;
    fn link_target(&self, symlink: &Inode<Self::Location>) -> Result<Vec<u8>>;
}

fn walk(system: &impl FileSystem, blocks: &Blocks, limiter: &mut Limiter) -> Result<()> {
    limiter.end_archive();
    let root = system.inode(system.root())?;
    ensure!(root.format == libc::S_IFDIR, "its root is not a directory");
    Walk { system, blocks, limiter, seen: HashSet::from([system.root()]) }.directory(&root, b"", 0)
}

struct Walk<'a, 'm, F> {
    system: &'a F,
    blocks: &'a Blocks<'a>,
    limiter: &'a mut Limiter<'m>,
    /// The directories, and the files that have several names.
    seen: HashSet<u64>,
}

impl<F: FileSystem> Walk<'_, '_, F> {
    fn directory(
        &mut self,
        directory: &Inode<F::Location>,
        prefix: &[u8],
        depth: usize,
    ) -> Result<()> {
        ensure!(depth <= MAX_DEPTH, TOO_DEEP);
        self.system.list(directory, &mut |name, id| {
            self.limiter.count_entry(0)?;
            if matches!(name, b"." | b"..") {
                return Ok(());
            }
            let path = [prefix, name].concat();
            let inode = self.entry(&path, name, id).with_context(|| escape(&path))?;
            match inode.format {
                libc::S_IFDIR => self.directory(&inode, &[&path[..], b"/"].concat(), depth + 1),
                _ => Ok(()),
            }
        })
    }

    fn entry(&mut self, path: &[u8], name: &[u8], id: u64) -> Result<Inode<F::Location>> {
        let is_name = !name.is_empty() && !name.contains(&b'/') && !name.contains(&0);
        ensure!(is_name && path.len() <= MAX_NAME_BYTES, "its name is damaged");
        let inode = self.system.inode(id)?;
        let Inode { format, attributes, .. } = inode;
        let is_linked = inode.links > 1 && !matches!(format, libc::S_IFDIR | libc::S_IFLNK);
        let is_new = !(is_linked || format == libc::S_IFDIR) || self.seen.insert(id);
        let target;
        let kind = match format {
            libc::S_IFREG => Kind::File { size: if is_new { inode.size } else { 0 } },
            libc::S_IFDIR if is_new => Kind::Directory,
            libc::S_IFDIR => bail!("it leads back to another directory"),
            libc::S_IFLNK if inode.size <= MAX_NAME_BYTES as u64 => {
                target = self.system.link_target(&inode)?;
                ensure!(!target.contains(&0), "its target is damaged");
                Kind::Symlink { target: &target }
            }
            libc::S_IFCHR | libc::S_IFBLK | libc::S_IFIFO | libc::S_IFSOCK => {
                let major = inode.device >> 8 & 0xfff;
                let minor = inode.device & 0xff | inode.device >> 12 & 0xf_ff00;
                Kind::Node { format, device: libc::makedev(major, minor) }
            }
            _ => bail!("its inode is damaged"),
        };
        let key = LinkKey { archive: self.limiter.archive(), device: 0, inode: id, format };
        let link = is_linked.then_some(key);
        let entry =
            Entry { name: path, kind, attributes, link, left_out: false, is_new_file: true };
        if let Kind::File { size: size @ 1.. } = kind {
            self.limiter.count_bytes(size)?;
            let mut data = Data { system: self.system, blocks: self.blocks, inode: &inode };
            self.limiter.add(entry, &mut data)?;
        } else {
            self.limiter.add(entry, &mut NoContents)?;
        }
        Ok(inode)
    }
}

struct Data<'a, F: FileSystem> {
    system: &'a F,
    blocks: &'a Blocks<'a>,
    inode: &'a Inode<F::Location>,
}

impl<F: FileSystem> Data<'_, F> {
    fn copy(&self, output: &mut dyn Write) -> Result<()> {
        let mut left = self.inode.size;
        self.system.pieces(self.inode, &mut |piece| {
            left = left.checked_sub(piece.length).context("it has more data than its size says")?;
            self.blocks.copy(piece, output)
        })?;
        ensure!(left == 0, "it has less data than its size says");
        Ok(())
    }
}

impl<F: FileSystem> Contents for Data<'_, F> {
    fn write_to(&mut self, mut file: &File) -> Result<()> {
        self.copy(&mut file)
    }

    fn verify(&mut self) -> Result<()> {
        self.copy(&mut io::sink())
    }
}
