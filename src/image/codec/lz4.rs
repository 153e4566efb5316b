//! lz4's legacy frame: sized blocks, and no mark at the end.

use super::workers;
use crate::image::input::{Input, TRUNCATED};
use crate::image::pipe::Output;
use anyhow::{Context, Result, ensure};

const MAGIC: u32 = 0x184c_2102;
const BLOCK: usize = 8 << 20;
const MAX_COMPRESSED_BYTES: u32 = (BLOCK + BLOCK / 255 + 16) as u32;

pub fn decode(input: &mut Input, output: &mut Output) -> Result<()> {
    ensure!(u32::from_le_bytes(input.array()?) == MAGIC, "the lz4 header is damaged");
    ensure!(input.remaining() >= 4, TRUNCATED);
    workers::run(output, |workers| {
        let mut frame = None;
        while input.remaining() >= 4 {
            match u32::from_le_bytes(input.peek(0)?) {
                MAGIC => {
                    frame = Some(input.position());
                    input.skip(4)?;
                }
                size @ 1..=MAX_COMPRESSED_BYTES => {
                    input.skip(4)?;
                    // No byte of a block stands for more than 255.
                    let capacity = BLOCK.min(size as usize * 255);
                    let block = input.split_off(size.into())?;
                    workers.start(block, capacity, frame.take(), |packed, unpacked| {
                        lz4_flex::block::decompress_into(packed, unpacked)
                            .context("a block is damaged")
                    })?;
                }
                _ => break,
            }
        }
        Ok(())
    })
}
