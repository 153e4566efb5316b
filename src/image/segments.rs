//! Walks an initramfs: any sequence of padding, plain archives and compressed members.

use super::codec::{self, Codec};
use super::input::{CUT, Input, little_endian, read_at};
use super::meter::Meter;
use super::newc::{self, read_entry, skip_padding};
use super::pipe;
use crate::text::escape;
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::fs::File;
use std::ops::Range;
use std::thread;

pub fn read(file: &File, range: Range<u64>, meter: &mut Meter) -> Result<()> {
    let end = end_before_bootconfig(file, &range)?;
    let mut input = Input::new(file, range.start..end);
    let mut number = 0;
    while skip_padding(&mut input, meter)?.is_some() {
        number += 1;
        let mut offset = input.position();
        let magic: [u8; 6] = input.peek(0)?;
        let (format, result) = match Codec::detect(&magic) {
            Some(codec) => {
                (codec.name(), read_member(codec, &mut input, meter, &mut number, &mut offset))
            }
            None if magic.starts_with(b"0") && input.remaining() < 6 => ("cpio", Err(anyhow!(CUT))),
            None if magic.starts_with(newc::MAGIC) => ("cpio", read_plain(&mut input, meter)),
            None => ("unknown", Err(not_a_segment(&magic, input.remaining()))),
        };
        result.with_context(|| format!("segment {number} ({format}, at byte {offset})"))?;
    }
    Ok(())
}

fn not_a_segment(magic: &[u8], remaining: u64) -> anyhow::Error {
    match magic {
        _ if remaining < 2 => anyhow!(CUT),
        [0x04, 0x22, 0x4d, 0x18, ..] => {
            anyhow!("it is a modern lz4 frame, and the kernel reads only the legacy one (lz4 -l)")
        }
        _ => anyhow!(
            "not an initramfs: \"{}\" begins neither a cpio archive nor a known compression",
            escape(&magic[..remaining.min(6) as usize])
        ),
    }
}

fn read_plain(input: &mut Input, meter: &mut Meter) -> Result<()> {
    while !read_entry(input, meter)? && skip_padding(input, meter)? == Some(b'0') {}
    Ok(())
}

/// Decodes in a thread of its own while this one writes. A member of several frames moves
/// `number` and `offset` on to the frame that is being read.
fn read_member(
    codec: Codec,
    input: &mut Input,
    meter: &mut Meter,
    number: &mut u64,
    offset: &mut u64,
) -> Result<()> {
    let (mut output, mut decoded) = pipe::new(meter.is_writing_ordinary_image());
    thread::scope(|scope| {
        let decode = move || {
            let result = codec::decode(codec, input, &mut output);
            output.close(result);
        };
        thread::Builder::new().spawn_scoped(scope, decode).context("cannot start a thread")?;
        let mut read_all = || {
            while skip_padding(&mut decoded, meter)?.is_some() {
                read_entry(&mut decoded, meter)?;
            }
            Ok(())
        };
        let result = read_all();
        *number += decoded.later_frames;
        *offset = decoded.frame_offset.unwrap_or(*offset);
        // The decoder stops when nobody listens.
        drop(decoded);
        result
    })
}

/// The kernel cuts its boot configuration off the end before it unpacks the rest.
fn end_before_bootconfig(file: &File, range: &Range<u64>) -> Result<u64> {
    const MAGIC: &[u8] = b"#BOOTCONFIG\n";
    const FOOTER: usize = 8 + MAGIC.len();
    let mut tail = [0; FOOTER + 3];
    if range.end - range.start < tail.len() as u64 {
        return Ok(range.end);
    }
    read_at(file, range.end - tail.len() as u64, &mut tail)?;
    let Some(padding) = tail.windows(FOOTER).rev().position(|footer| footer.ends_with(MAGIC))
    else {
        return Ok(range.end);
    };
    let size = little_endian(&tail[3 - padding..][..4]);
    let Some(end) = range.end.checked_sub(size + (FOOTER + padding) as u64) else {
        bail!("its bootconfig claims {size} bytes, more than the file holds");
    };
    ensure!(end >= range.start, "its bootconfig claims {size} bytes, more than the section holds");
    Ok(end)
}
