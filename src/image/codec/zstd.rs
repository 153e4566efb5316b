//! A run of zstd frames. Those of moderate size are decoded side by side, the others as a stream.

use super::{MAX_WINDOW, WINDOW_TOO_LARGE, workers};
use crate::image::input::{Input, little_endian};
use crate::image::pipe::Output;
use anyhow::{Result, ensure};
use std::ops::RangeInclusive;

const MAGIC: u32 = 0xfd2f_b528;
const SKIPPABLE: RangeInclusive<u32> = 0x184d_2a50..=0x184d_2a5f;
const MAX_BLOCK_BYTES: u64 = 128 << 10;

/// Unpacked sizes that are worth a thread, and that fit in memory twice over.
const WORTH_A_WORKER: RangeInclusive<u64> = 2 * MAX_BLOCK_BYTES..=8 << 20;

pub fn decode(input: &mut Input, output: &mut Output) -> Result<()> {
    workers::run(output, |workers| {
        let mut frame = None;
        loop {
            let header = Header::parse(&input.peek(0)?);
            match header.measure(input)? {
                Some((packed_size, capacity)) => {
                    let block = input.split_off(packed_size)?;
                    workers.start(block, capacity as usize, frame, |packed, unpacked| {
                        Ok(zstd::bulk::decompress_to_buffer(packed, unpacked)?)
                    })?;
                }
                None => {
                    let output = workers.drain()?;
                    frame.map_or(Ok(()), |offset| output.begin_frame(offset))?;
                    ensure!(header.window <= MAX_WINDOW, WINDOW_TOO_LARGE);
                    let mut decoder = zstd::Decoder::with_buffer(&mut *input)?.single_frame();
                    decoder.window_log_max(MAX_WINDOW.ilog2())?;
                    output.pump_far_ahead(decoder)?;
                }
            }
            while SKIPPABLE.contains(&u32::from_le_bytes(input.peek(0)?)) {
                input.skip(8 + u64::from(u32::from_le_bytes(input.peek(4)?)))?;
            }
            if u32::from_le_bytes(input.peek(0)?) != MAGIC {
                return Ok(());
            }
            frame = Some(input.position());
        }
    })
}

struct Header {
    length: u64,
    window: u64,
    has_checksum: bool,
}

impl Header {
    fn parse(bytes: &[u8; 18]) -> Self {
        let descriptor = bytes[4];
        let is_single_segment = descriptor & 0x20 != 0;
        let dictionary_field = [0, 1, 2, 4][usize::from(descriptor & 3)];
        let size_field = [usize::from(is_single_segment), 2, 4, 8][usize::from(descriptor >> 6)];
        let size_offset = 5 + usize::from(!is_single_segment) + dictionary_field;
        let window = if is_single_segment {
            little_endian(&bytes[size_offset..][..size_field])
        } else {
            (8 + u64::from(bytes[5] & 7)) << (7 + (bytes[5] >> 3))
        };
        let length = (size_offset + size_field) as u64;
        Self { length, window, has_checksum: descriptor & 4 != 0 }
    }

    /// The frame's packed size and a bound on its unpacked one, if it is one for a worker.
    fn measure(&self, input: &Input) -> Result<Option<(u64, u64)>> {
        let (mut packed_size, mut bound) = (self.length, 0);
        while bound < *WORTH_A_WORKER.end() && self.window <= MAX_WINDOW {
            let block = little_endian(&input.peek::<3>(packed_size)?);
            let (is_last, is_one_repeated_byte) = (block & 1 != 0, block >> 1 & 3 == 1);
            packed_size +=
                3 + if is_one_repeated_byte { 1 } else { MAX_BLOCK_BYTES.min(block >> 3) };
            bound += MAX_BLOCK_BYTES;
            if is_last {
                packed_size += if self.has_checksum { 4 } else { 0 };
                let is_suited = WORTH_A_WORKER.contains(&bound) && packed_size <= input.remaining();
                return Ok(is_suited.then_some((packed_size, bound)));
            }
        }
        Ok(None)
    }
}
