//! squashfs 4.0.

use super::blocks::{Block, Blocks, Piece};
use super::{FileSystem, Inode, Take, Visit};
use crate::image::codec::block::Method;
use crate::image::entry::Attributes;
use crate::image::input::{TRUNCATED, little_endian};
use anyhow::{Context, Result, bail, ensure};
use std::rc::Rc;

pub const MAGIC: [u8; 4] = *b"hsqs";

const METADATA_BLOCK: u64 = 8 << 10;
const METADATA_IS_STORED: u64 = 1 << 15;
const DATA_IS_STORED: u64 = 1 << 24;
const NO_FRAGMENT: u64 = 0xffff_ffff;

/// By an inode's type, which counts from 1, and then once more for the extended forms.
const FORMATS: [u32; 7] = [
    libc::S_IFDIR,
    libc::S_IFREG,
    libc::S_IFLNK,
    libc::S_IFBLK,
    libc::S_IFCHR,
    libc::S_IFIFO,
    libc::S_IFSOCK,
];

pub struct Squashfs<'a> {
    blocks: &'a Blocks<'a>,
    method: Method,
    block_size: u64,
    root: u64,
    ids: u64,
    inodes: u64,
    listings: u64,
    fragments: u64,
}

/// A place in the metadata: the offset of a block in the image, and one in the unpacked block.
#[derive(Clone, Copy, Default)]
struct Position {
    block: u64,
    offset: usize,
}

#[derive(Default)]
pub struct Location {
    /// Of a directory's listing, a symlink's target, or the sizes of a file's blocks.
    metadata: Position,
    first_block: u64,
    /// The shared block that holds the file's last bytes, and where in it.
    fragment: Option<(u64, u64)>,
}

impl<'a> Squashfs<'a> {
    pub fn open(blocks: &'a Blocks) -> Result<Self> {
        let superblock: [u8; 96] = blocks.array(0)?;
        let field = |offset: usize, length| little_endian(&superblock[offset..][..length]);
        ensure!(field(28, 2) == 4, "it is squashfs {}, and the kernel reads only 4", field(28, 2));
        let size = blocks.file_size()?;
        ensure!(field(40, 8) <= size, TRUNCATED);
        let method = match field(20, 2) {
            1 => Method::Zlib,
            3 => Method::Lzo,
            4 => Method::Xz,
            5 => Method::Lz4,
            6 => Method::Zstd,
            other => bail!("the kernel does not know its compression, number {other}"),
        };
        let [root, ids, inodes, listings, fragments] = [32, 48, 64, 72, 80].map(|at| field(at, 8));
        let block_size = field(12, 4);
        let is_sound = (4 << 10..=1 << 20).contains(&block_size) && inodes.max(listings) <= size;
        ensure!(is_sound, "its superblock is damaged");
        Ok(Self { blocks, method, block_size, root, ids, inodes, listings, fragments })
    }

    fn cursor(&self, position: Position) -> Cursor<'_> {
        Cursor { system: self, position, loaded: None }
    }

    /// The item at byte `offset` of a table, which is a list of metadata blocks.
    fn in_table(&self, table: u64, offset: u64) -> Result<Cursor<'_>> {
        let pointer = table.saturating_add(offset / METADATA_BLOCK * 8);
        let block = u64::from_le_bytes(self.blocks.array(pointer)?);
        Ok(self.cursor(Position { block, offset: (offset % METADATA_BLOCK) as usize }))
    }

    fn id(&self, index: u64) -> Result<u32> {
        Ok(self.in_table(self.ids, index * 4)?.numbers([4])?[0] as u32)
    }

    /// `length` bytes from `skip` bytes into the data block whose size field is `stated`.
    fn piece(&self, offset: u64, stated: u64, skip: u64, length: u64) -> Result<Piece> {
        let size = stated & !DATA_IS_STORED;
        ensure!(size <= self.block_size, "the size of a block is damaged");
        let whole = if stated == 0 {
            Piece::zeros(length)
        } else if stated == size {
            let (packed_size, capacity) = (size as usize, self.block_size as usize);
            Piece::packed(Block { offset, packed_size, method: self.method, capacity }, length)
        } else {
            ensure!(skip + length <= size, "the block at byte {offset} is short");
            Piece::stored(offset, size)
        };
        Ok(whole.part(skip, length))
    }
}

impl FileSystem for Squashfs<'_> {
    type Location = Location;

    fn root(&self) -> u64 {
        self.root
    }

    fn inode(&self, id: u64) -> Result<Inode<Location>> {
        let block = self.inodes + (id >> 16);
        let mut cursor = self.cursor(Position { block, offset: id as usize & 0xffff });
        let [kind, mode, owner, group, modified, _] = cursor.numbers([2, 2, 2, 2, 4, 4])?;
        ensure!((1..=14).contains(&kind), "its inode is damaged");
        let (format, is_extended) = (FORMATS[(kind as usize - 1) % 7], kind > 7);
        let attributes = Attributes {
            permissions: mode as u32 & 0o7777,
            owner: self.id(owner)?,
            group: self.id(group)?,
            modified: modified as i64,
        };
        let mut location = Location::default();
        let (mut links, mut size, mut device) = (1, 0, 0);
        let (mut block, mut fragment, mut offset) = (0, NO_FRAGMENT, 0);
        match (format, is_extended) {
            (libc::S_IFDIR, false) => [block, _, size, offset] = cursor.numbers([4, 4, 2, 2])?,
            (libc::S_IFDIR, true) => {
                [_, size, block, _, _, offset] = cursor.numbers([4, 4, 4, 4, 2, 2])?;
            }
            (libc::S_IFREG, false) => [block, fragment, offset, size] = cursor.numbers([4; 4])?,
            (libc::S_IFREG, true) => {
                [block, size, _, links, fragment, offset, _] =
                    cursor.numbers([8, 8, 8, 4, 4, 4, 4])?;
            }
            (libc::S_IFLNK, _) => [links, size] = cursor.numbers([4, 4])?,
            (libc::S_IFBLK | libc::S_IFCHR, _) => [links, device] = cursor.numbers([4, 4])?,
            _ => [links] = cursor.numbers([4])?,
        }
        if format == libc::S_IFDIR {
            location.metadata = Position { block: self.listings + block, offset: offset as usize };
        } else {
            let fragment = (fragment != NO_FRAGMENT).then_some((fragment, offset));
            location = Location { metadata: cursor.position, first_block: block, fragment };
        }
        Ok(Inode { format, attributes, links, size, device: device as u32, location })
    }

    fn list(&self, directory: &Inode<Location>, visit: Visit) -> Result<()> {
        let mut cursor = self.cursor(directory.location.metadata);
        // The size counts three bytes for `.` and `..`, which are not stored.
        let mut taken = 3;
        while taken < directory.size {
            let [last, block, _] = cursor.numbers([4, 4, 4])?;
            ensure!(last < 256, "the listing of a directory is damaged");
            taken += 12;
            for _ in 0..=last {
                let [offset, _, _, last_byte] = cursor.numbers([2, 2, 2, 2])?;
                taken += 8 + last_byte + 1;
                visit(&cursor.bytes(last_byte as usize + 1)?, block << 16 | offset)?;
            }
        }
        Ok(())
    }

    fn pieces(&self, file: &Inode<Location>, take: Take) -> Result<()> {
        let mut sizes = self.cursor(file.location.metadata);
        let (mut offset, mut left) = (file.location.first_block, file.size);
        while left > 0 {
            let length = left.min(self.block_size);
            if let Some((index, skip)) = file.location.fragment.filter(|_| left < self.block_size) {
                let [offset, stated] =
                    self.in_table(self.fragments, index * 16)?.numbers([8, 4])?;
                take(self.piece(offset, stated, skip, length)?)?;
            } else {
                let [stated] = sizes.numbers([4])?;
                take(self.piece(offset, stated, 0, length)?)?;
                offset = offset.saturating_add(stated & !DATA_IS_STORED);
            }
            left -= length;
        }
        Ok(())
    }

    fn link_target(&self, symlink: &Inode<Location>) -> Result<Vec<u8>> {
        self.cursor(symlink.location.metadata).bytes(symlink.size as usize)
    }
}

/// Reads metadata, from one block on into the next.
struct Cursor<'a> {
    system: &'a Squashfs<'a>,
    position: Position,
    /// The block at `position`, and the offset of the next.
    loaded: Option<(Rc<Vec<u8>>, u64)>,
}

impl Cursor<'_> {
    /// Little-endian numbers of these widths.
    fn numbers<const N: usize>(&mut self, widths: [usize; N]) -> Result<[u64; N]> {
        let bytes = self.bytes(widths.iter().sum())?;
        let mut end = 0;
        Ok(widths.map(|width| {
            end += width;
            little_endian(&bytes[end - width..end])
        }))
    }

    fn bytes(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let (block, next) = self.loaded.take().map_or_else(|| self.load(), Ok)?;
            let rest = block.get(self.position.offset..).filter(|rest| !rest.is_empty());
            let rest = rest.context("its metadata are damaged")?;
            let taken = rest.len().min(length - bytes.len());
            bytes.extend_from_slice(&rest[..taken]);
            self.position.offset += taken;
            if taken == rest.len() {
                self.position = Position { block: next, offset: 0 };
            } else {
                self.loaded = Some((block, next));
            }
        }
        Ok(bytes)
    }

    fn load(&self) -> Result<(Rc<Vec<u8>>, u64)> {
        let Squashfs { blocks, method, .. } = *self.system;
        let stated = little_endian(&blocks.array::<2>(self.position.block)?);
        let (offset, size) = (self.position.block + 2, stated & !METADATA_IS_STORED);
        let method = if stated == size { method } else { Method::Stored };
        let block =
            Block { offset, packed_size: size as usize, method, capacity: METADATA_BLOCK as usize };
        Ok((blocks.unpack(block)?, offset + size))
    }
}
