//! The lzop container round LZO1X blocks.

use super::workers;
use crate::image::input::Input;
use crate::image::pipe::Output;
use anyhow::{Context, Result, ensure};

const MAGIC: [u8; 9] = *b"\x89LZO\0\r\n\x1a\n";
const MAX_BLOCK_BYTES: u32 = 256 << 10;

const ADLER_OF_UNPACKED: u32 = 0x1;
const ADLER_OF_PACKED: u32 = 0x2;
const HAS_EXTRA_FIELD: u32 = 0x40;
const CRC_OF_UNPACKED: u32 = 0x100;
const CRC_OF_PACKED: u32 = 0x200;
const HAS_FILTER: u32 = 0x800;

pub fn decode(input: &mut Input, output: &mut Output) -> Result<()> {
    let flags = read_header(input)?;
    workers::run(output, |workers| {
        while let size @ 1.. = number(input)? {
            let packed_size = number(input)?;
            ensure!(size <= MAX_BLOCK_BYTES && packed_size <= size, "a block's header is damaged");
            let mut sum_if = |flag| (flags & flag != 0).then(|| number(input)).transpose();
            let (adler, crc) = (sum_if(ADLER_OF_UNPACKED)?, sum_if(CRC_OF_UNPACKED)?);
            if packed_size < size {
                sum_if(ADLER_OF_PACKED)?;
                sum_if(CRC_OF_PACKED)?;
            }
            let block = input.split_off(packed_size.into())?;
            workers.start(block, size as usize, None, move |packed, unpacked| {
                unpack(packed, unpacked)?;
                let is_right = adler.is_none_or(|sum| sum == adler32(unpacked))
                    && crc.is_none_or(|sum| sum == crc32(unpacked));
                ensure!(is_right, "a block has a wrong checksum");
                Ok(unpacked.len())
            })?;
        }
        Ok(())
    })
}

fn number(input: &mut Input) -> Result<u32> {
    input.array().map(u32::from_be_bytes)
}

/// Returns the flags.
fn read_header(input: &mut Input) -> Result<u32> {
    ensure!(input.array()? == MAGIC, "the lzop header is damaged");
    let has_newer_fields = u16::from_be_bytes(input.array()?) >= 0x0940;
    // The library's version, the version needed, the method and the level.
    input.skip(if has_newer_fields { 6 } else { 3 })?;
    let flags = number(input)?;
    ensure!(flags & HAS_EXTRA_FIELD == 0, "the kernel reads no lzop header with an extra field");
    ensure!(flags & HAS_FILTER == 0 || number(input)? == 0, "the kernel undoes no lzop filter");
    // The mode and the time; then the name and the header's checksum.
    input.skip(if has_newer_fields { 12 } else { 8 })?;
    let [name_length] = input.array()?;
    input.skip(u64::from(name_length) + 4)?;
    Ok(flags)
}

fn unpack(packed: &[u8], unpacked: &mut [u8]) -> Result<()> {
    if packed.len() == unpacked.len() {
        unpacked.copy_from_slice(packed);
    } else {
        let length = lzokay::decompress::decompress(packed, unpacked);
        ensure!(length.context("a block is damaged")? == unpacked.len(), "a block is too short");
    }
    Ok(())
}

fn crc32(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}

fn adler32(bytes: &[u8]) -> u32 {
    // A block is short enough for the sums not to overflow before they are reduced.
    let (low, high) = bytes.iter().fold((1_u64, 0_u64), |(low, high), &byte| {
        (low + u64::from(byte), high + low + u64::from(byte))
    });
    (((high % 65521) << 16) | (low % 65521)) as u32
}
