//! Turns the index of a compressed erofs file into pieces.
//!
//! The index has a record for each cluster of the unpacked file. A "head" says that an extent begins
//! in that cluster, and where its packed bytes are. The extent ends where the next one begins.

use super::{Erofs, Place};
use crate::image::codec::block::Method;
use crate::image::inner::blocks::{Block, Piece};
use crate::image::inner::{Inode, Take};
use crate::image::input::little_endian;
use anyhow::{Context, Result, bail, ensure};

const DAMAGED: &str = "the index of its data is damaged";
const LARGEST_PACKED: u64 = 1 << 20;
const LARGEST_EXTENT: u64 = 12 << 20;

// The flags of a file.
const HAS_SHORT_RECORDS: u64 = 0x1;
const HAS_LARGE_EXTENTS: u64 = 0x2;
const TAIL_FOLLOWS_INDEX: u64 = 0x8;
const STORED_IS_ROTATED: u64 = 0x10;
const TAIL_IS_FRAGMENT: u64 = 0x20;
const ALL_IS_FRAGMENT: u64 = 1 << 63;

// The kinds of record. The other two are heads of the file's first and second compression.
const STORED_HEAD: u64 = 0;
const NO_HEAD: u64 = 2;
/// In the record after a head: the other bits count the blocks of that extent.
const COUNTS_BLOCKS: u64 = 1 << 11;

#[derive(Clone, Copy)]
struct Head {
    kind: u64,
    start: u64,
    block: u64,
    blocks: u64,
    /// Only the beginning of what the blocks hold belongs to this file.
    is_partial: bool,
}

struct Index<'a> {
    system: &'a Erofs<'a>,
    header: u64,
    flags: u64,
    cluster_bits: u32,
    size: u64,
    clusters_read: u64,
    /// Of the extent whose end is not known yet.
    open: Option<Head>,
    take: Take<'a>,
}

pub fn pieces(system: &Erofs, file: &Inode<Place>, is_compact: bool, take: Take) -> Result<()> {
    let start = file.place.after.next_multiple_of(8);
    let header = u64::from_le_bytes(system.blocks.array(start)?);
    if header & ALL_IS_FRAGMENT != 0 {
        return system.fragment(file, header ^ ALL_IS_FRAGMENT, file.size, take);
    }
    let (flags, size) = (header >> 32 & 0xffff, file.size);
    let cluster_bits = system.block_bits + (header >> 56 & 7) as u32;
    let clusters = size.div_ceil(1 << cluster_bits);
    let mut index =
        Index { system, header, flags, cluster_bits, size, clusters_read: 0, open: None, take };
    let end = if is_compact {
        index.read_compact(start + 8, clusters)?
    } else {
        index.read_full(start + 16, clusters)?
    };
    let tail = index.open.context(DAMAGED)?;
    if flags & TAIL_IS_FRAGMENT != 0 {
        let high = if is_compact { 0 } else { tail.block << 32 };
        system.fragment(file, high | header & 0xffff_ffff, size - tail.start, index.take)
    } else if flags & TAIL_FOLLOWS_INDEX != 0 {
        index.pass_on(tail, size, end, header >> 16 & 0xffff)
    } else {
        index.close(tail, size)
    }
}

impl Index<'_> {
    /// Returns where the index ends.
    fn read_full(&mut self, start: u64, clusters: u64) -> Result<u64> {
        ensure!(
            self.flags & HAS_SHORT_RECORDS == 0,
            "pivotdown does not know erofs extent records"
        );
        for cluster in 0..clusters {
            let record = u64::from_le_bytes(self.system.blocks.array(start + cluster * 8)?);
            let (kind, is_partial) = (record & 3, record & 1 << 15 != 0);
            let value = record >> if kind == NO_HEAD { 32 } else { 16 } & 0xffff;
            self.note(kind, value, record >> 32, is_partial)?;
        }
        Ok(start + clusters * 8)
    }

    /// Records come in packs that end in a block number: 2 in 8 bytes or, once aligned, 16 in 32.
    fn read_compact(&mut self, mut offset: u64, clusters: u64) -> Result<u64> {
        let value_bits = self.cluster_bits.max(12);
        ensure!(value_bits <= 14, DAMAGED);
        while let left @ 1.. = clusters - self.clusters_read {
            let is_short =
                self.flags & HAS_SHORT_RECORDS != 0 && offset.is_multiple_of(32) && left >= 16;
            let (length, count, bits) = if is_short { (32, 16, 14) } else { (8, 2, 16) };
            let pack = self.system.blocks.bytes(offset, length)?;
            let mut block = little_endian(&pack[length - 4..]);
            block += u64::from(self.flags & HAS_LARGE_EXTENTS == 0);
            let mut follows_head = false;
            for bit in (0..left.min(count) as usize).map(|record| record * bits) {
                let record = little_endian(&pack[bit / 8..][..4]) >> (bit % 8);
                let (kind, value) = (record >> value_bits & 3, record & ((1 << value_bits) - 1));
                self.note(kind, value, block, false)?;
                if kind != NO_HEAD {
                    block += 1;
                } else if value & COUNTS_BLOCKS != 0 {
                    block = block + (value ^ COUNTS_BLOCKS) - u64::from(follows_head);
                }
                follows_head = kind != NO_HEAD;
            }
            offset += length as u64;
        }
        Ok(offset)
    }

    fn note(&mut self, kind: u64, value: u64, block: u64, is_partial: bool) -> Result<()> {
        let cluster = self.clusters_read;
        self.clusters_read += 1;
        if kind == NO_HEAD {
            let open = self.open.as_mut().context(DAMAGED)?;
            if value & COUNTS_BLOCKS != 0 && open.start >> self.cluster_bits == cluster - 1 {
                open.blocks = value ^ COUNTS_BLOCKS;
            }
            return Ok(());
        }
        let start = (cluster << self.cluster_bits) + value;
        ensure!(value >> self.cluster_bits == 0 && (self.open.is_some() || start == 0), DAMAGED);
        // A head at the file's end only marks it.
        if start < self.size
            && let Some(earlier) =
                self.open.replace(Head { kind, start, block, blocks: 1, is_partial })
        {
            self.close(earlier, start)?;
        }
        Ok(())
    }

    fn close(&mut self, head: Head, end: u64) -> Result<()> {
        let bits = self.system.block_bits;
        self.pass_on(head, end, head.block << bits, head.blocks << bits)
    }

    fn pass_on(&mut self, head: Head, end: u64, offset: u64, packed_size: u64) -> Result<()> {
        let length = end - head.start;
        ensure!(packed_size <= LARGEST_PACKED && length <= LARGEST_EXTENT, DAMAGED);
        if head.kind == STORED_HEAD {
            return self.pass_on_stored(head.start, length, offset, packed_size);
        }
        let method = match self.header >> if head.kind == 1 { 48 } else { 52 } & 0xf {
            0 if self.system.zeros_come_first => Method::Lz4,
            0 => bail!("pivotdown does not read erofs made with -Elegacy-compress"),
            1 => Method::MicroLzma,
            2 => Method::Deflate,
            3 => Method::Zstd,
            other => bail!("pivotdown does not know its compression, number {other}"),
        };
        // Packed bytes end with their last block, so zeros come first.
        let first =
            self.system.blocks.bytes(offset, packed_size.min(self.system.block_size()) as _)?;
        let zeros = first.iter().take_while(|&&byte| byte == 0).count();
        let is_decoded_whole = head.is_partial && method != Method::MicroLzma;
        let capacity = if is_decoded_whole { LARGEST_EXTENT } else { length } as usize;
        let (offset, packed_size) = (offset + zeros as u64, packed_size as usize - zeros);
        (self.take)(Piece::packed(Block { offset, packed_size, method, capacity }, length))
    }

    fn pass_on_stored(&mut self, start: u64, length: u64, offset: u64, size: u64) -> Result<()> {
        ensure!(length <= size, DAMAGED);
        if self.flags & STORED_IS_ROTATED == 0 {
            return (self.take)(Piece::stored(offset, length));
        }
        // What lies before the file's next block boundary is kept at the end.
        let block_size = self.system.block_size();
        let moved = size.min(block_size - start % block_size);
        (self.take)(Piece::stored(offset + size - moved, moved.min(length)))?;
        (self.take)(Piece::stored(offset, length - moved.min(length)))
    }
}
