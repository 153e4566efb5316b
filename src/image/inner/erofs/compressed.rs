//! Turns the index of a compressed erofs file into pieces.
//!
//! The index has a record for each cluster of the unpacked file. A "head" says that an extent begins
//! in that cluster, and where its compressed bytes are. The extent ends where the next one begins.

use super::{Erofs, Location};
use crate::image::codec::block::Method;
use crate::image::inner::blocks::{Block, Piece};
use crate::image::inner::{Inode, Take};
use crate::image::input::little_endian;
use anyhow::{Context, Result, bail, ensure};

const DAMAGED: &str = "the index of its data is damaged";
const MAX_COMPRESSED_BYTES: u64 = 1 << 20;
const MAX_EXTENT_BYTES: u64 = 12 << 20;

// `h_advise` in `struct z_erofs_map_header`. The names here are those of fs/erofs/erofs_fs.h.
/// For a compact index.
const ADVISE_COMPACTED_2B: u64 = 0x1;
/// The same bit, for a full index.
const ADVISE_EXTENTS: u64 = 0x1;
const ADVISE_BIG_PCLUSTER_1: u64 = 0x2;
const ADVISE_INLINE_PCLUSTER: u64 = 0x8;
const ADVISE_INTERLACED_PCLUSTER: u64 = 0x10;
const ADVISE_FRAGMENT_PCLUSTER: u64 = 0x20;
/// In the whole header: all of the file is in the packed inode.
const FRAGMENT_INODE: u64 = 1 << 63;

// The types of record. Types 1 and 3 (HEAD1, HEAD2) select the header's first or second algorithm.
const TYPE_PLAIN: u64 = 0;
const TYPE_NONHEAD: u64 = 2;
/// In the record after a head: the other bits count the blocks of that extent.
const D0_CBLKCNT: u64 = 1 << 11;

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
    fs: &'a Erofs<'a>,
    header: u64,
    flags: u64,
    cluster_bits: u32,
    size: u64,
    clusters_read: u64,
    /// Of the extent whose end is not known yet.
    open: Option<Head>,
    take: Take<'a>,
}

pub fn pieces(fs: &Erofs, file: &Inode<Location>, is_compact: bool, take: Take) -> Result<()> {
    let start = file.location.after.next_multiple_of(8);
    let header = u64::from_le_bytes(fs.blocks.array(start)?);
    if header & FRAGMENT_INODE != 0 {
        return fs.fragment(file, header ^ FRAGMENT_INODE, file.size, take);
    }
    let (flags, size) = (header >> 32 & 0xffff, file.size);
    let cluster_bits = fs.block_bits + (header >> 56 & 7) as u32;
    let clusters = size.div_ceil(1 << cluster_bits);
    let mut index =
        Index { fs, header, flags, cluster_bits, size, clusters_read: 0, open: None, take };
    let end = if is_compact {
        index.read_compact(start + 8, clusters)?
    } else {
        index.read_full(start + 16, clusters)?
    };
    let tail = index.open.context(DAMAGED)?;
    if flags & ADVISE_FRAGMENT_PCLUSTER != 0 {
        let high = if is_compact { 0 } else { tail.block << 32 };
        fs.fragment(file, high | header & 0xffff_ffff, size - tail.start, index.take)
    } else if flags & ADVISE_INLINE_PCLUSTER != 0 {
        index.emit_extent(tail, size, end, header >> 16 & 0xffff)
    } else {
        index.end_extent(tail, size)
    }
}

impl Index<'_> {
    /// Returns where the index ends.
    fn read_full(&mut self, start: u64, clusters: u64) -> Result<u64> {
        ensure!(self.flags & ADVISE_EXTENTS == 0, "pivotdown does not know erofs extent records");
        for cluster in 0..clusters {
            let record = u64::from_le_bytes(self.fs.blocks.array(start + cluster * 8)?);
            let (kind, is_partial) = (record & 3, record & 1 << 15 != 0);
            let value = record >> if kind == TYPE_NONHEAD { 32 } else { 16 } & 0xffff;
            self.add_record(kind, value, record >> 32, is_partial)?;
        }
        Ok(start + clusters * 8)
    }

    /// Records come in groups that end in a block number: 2 in 8 bytes or, once aligned, 16 in 32.
    fn read_compact(&mut self, mut offset: u64, clusters: u64) -> Result<u64> {
        let value_bits = self.cluster_bits.max(12);
        ensure!(value_bits <= 14, DAMAGED);
        while let left @ 1.. = clusters - self.clusters_read {
            let is_short = self.flags & ADVISE_COMPACTED_2B != 0 && offset % 32 == 0 && left >= 16;
            let (length, count, bits) = if is_short { (32, 16, 14) } else { (8, 2, 16) };
            let group = self.fs.blocks.bytes(offset, length)?;
            let mut block = little_endian(&group[length - 4..]);
            block += u64::from(self.flags & ADVISE_BIG_PCLUSTER_1 == 0);
            let mut follows_head = false;
            for bit in (0..left.min(count) as usize).map(|record| record * bits) {
                let record = little_endian(&group[bit / 8..][..4]) >> (bit % 8);
                let (kind, value) = (record >> value_bits & 3, record & ((1 << value_bits) - 1));
                self.add_record(kind, value, block, false)?;
                if kind != TYPE_NONHEAD {
                    block += 1;
                } else if value & D0_CBLKCNT != 0 {
                    block = block + (value ^ D0_CBLKCNT) - u64::from(follows_head);
                }
                follows_head = kind != TYPE_NONHEAD;
            }
            offset += length as u64;
        }
        Ok(offset)
    }

    fn add_record(&mut self, kind: u64, value: u64, block: u64, is_partial: bool) -> Result<()> {
        let cluster = self.clusters_read;
        self.clusters_read += 1;
        if kind == TYPE_NONHEAD {
            let open = self.open.as_mut().context(DAMAGED)?;
            if value & D0_CBLKCNT != 0 && open.start >> self.cluster_bits == cluster - 1 {
                open.blocks = value ^ D0_CBLKCNT;
            }
            return Ok(());
        }
        let start = (cluster << self.cluster_bits) + value;
        ensure!(value >> self.cluster_bits == 0 && (self.open.is_some() || start == 0), DAMAGED);
        // A head at the file's end closes the last extent, and starts no new one.
        if start >= self.size {
            return Ok(());
        }
        if let Some(earlier) = self.open.replace(Head { kind, start, block, blocks: 1, is_partial })
        {
            self.end_extent(earlier, start)?;
        }
        Ok(())
    }

    fn end_extent(&mut self, head: Head, end: u64) -> Result<()> {
        let bits = self.fs.block_bits;
        self.emit_extent(head, end, head.block << bits, head.blocks << bits)
    }

    fn emit_extent(&mut self, head: Head, end: u64, offset: u64, packed_size: u64) -> Result<()> {
        let length = end - head.start;
        ensure!(packed_size <= MAX_COMPRESSED_BYTES && length <= MAX_EXTENT_BYTES, DAMAGED);
        if head.kind == TYPE_PLAIN {
            return self.emit_plain_extent(head.start, length, offset, packed_size);
        }
        let method = match self.header >> if head.kind == 1 { 48 } else { 52 } & 0xf {
            0 if self.fs.zeros_come_first => Method::Lz4,
            0 => bail!("pivotdown does not read erofs made with -Elegacy-compress"),
            1 => Method::MicroLzma,
            2 => Method::Deflate,
            3 => Method::Zstd,
            other => bail!("unsupported erofs compression algorithm {other}"),
        };
        // Compressed data is aligned to the end of its last block, so skip the leading zero padding.
        let first = self.fs.blocks.bytes(offset, packed_size.min(self.fs.block_size()) as _)?;
        let zeros = first.iter().take_while(|&&byte| byte == 0).count();
        let is_decoded_whole = head.is_partial && method != Method::MicroLzma;
        let capacity = if is_decoded_whole { MAX_EXTENT_BYTES } else { length } as usize;
        let (offset, packed_size) = (offset + zeros as u64, packed_size as usize - zeros);
        (self.take)(Piece::packed(Block { offset, packed_size, method, capacity }, length))
    }

    fn emit_plain_extent(&mut self, start: u64, length: u64, offset: u64, size: u64) -> Result<()> {
        ensure!(length <= size, DAMAGED);
        if self.flags & ADVISE_INTERLACED_PCLUSTER == 0 {
            return (self.take)(Piece::stored(offset, length));
        }
        // What lies before the file's next block boundary is kept at the end.
        let block_size = self.fs.block_size();
        let moved = size.min(block_size - start % block_size);
        (self.take)(Piece::stored(offset + size - moved, moved.min(length)))?;
        (self.take)(Piece::stored(offset, length - moved.min(length)))
    }
}
