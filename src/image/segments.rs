//! Walks an initramfs: any sequence of padding, plain archives and compressed members.

use super::codec::{self, Codec};
use super::input::{Input, TRUNCATED, little_endian, read_at};
use super::limiter::Limiter;
use super::newc::{self, read_entry, skip_padding};
use super::pipe;
use crate::text::escape;
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::fs::File;
use std::io::BufRead;
use std::ops::Range;
use std::thread;

const MODERN_LZ4_MAGIC: [u8; 4] = [0x04, 0x22, 0x4d, 0x18];

pub fn read(file: &File, range: Range<u64>, limiter: &mut Limiter) -> Result<()> {
    let end = end_before_bootconfig(file, &range)?;
    let mut input = Input::new(file, range.start..end);
    let mut number = 0;
    while skip_padding(&mut input, limiter)?.is_some() {
        number += 1;
        let mut offset = input.position();
        let (magic, remaining): ([u8; 6], _) = (input.peek(0)?, input.remaining());
        let (format, result) = match Codec::detect(&magic) {
            Some(codec) => {
                (codec.name(), read_member(codec, &mut input, limiter, &mut number, &mut offset))
            }
            None if magic.starts_with(b"0") && remaining < 6 => ("cpio", Err(anyhow!(TRUNCATED))),
            None if magic.starts_with(newc::MAGIC) => ("cpio", read_plain(&mut input, limiter)),
            None if limiter.is_after_archive && skip_trailing_bytes(&mut input, limiter)? => break,
            None => ("unknown", Err(not_a_segment(&magic, remaining))),
        };
        result.with_context(|| format!("segment {number} ({format}, at byte {offset})"))?;
    }
    Ok(())
}

/// The kernel stops at bytes that begin no segment, and boots with what it has unpacked. So padding
/// of any length, and a little of anything else, may follow the last archive. A long stretch is
/// more likely a segment whose start is damaged. Returns whether the rest of `input` was skipped.
fn skip_trailing_bytes(input: &mut Input, limiter: &mut Limiter) -> Result<bool> {
    const MAX_SIGNATURE_BYTES: u64 = 64 << 10;
    let first: [u8; 4] = input.peek(0)?;
    let is_cut_magic = input.remaining() == 1 && Codec::may_begin_with(first[0]);
    if is_cut_magic || first == MODERN_LZ4_MAGIC {
        return Ok(false);
    }
    let mut other_bytes = 0;
    while let bytes @ [_, ..] = input.fill_buf()? {
        // 0xff is erased flash memory.
        let is_padding = |byte: &&u8| matches!(byte, 0 | 0xff) || byte.is_ascii_whitespace();
        other_bytes += (bytes.len() - bytes.iter().filter(is_padding).count()) as u64;
        let length = bytes.len();
        input.consume(length);
        limiter.count_bytes(length as u64)?;
        if other_bytes > MAX_SIGNATURE_BYTES {
            return Ok(false);
        }
    }
    limiter.totals.has_wrapper_or_tail = true;
    limiter.totals.ignored_bytes += other_bytes;
    Ok(true)
}

fn not_a_segment(magic: &[u8], remaining: u64) -> anyhow::Error {
    match magic {
        _ if remaining < 2 => anyhow!(TRUNCATED),
        _ if magic.starts_with(&MODERN_LZ4_MAGIC) => {
            anyhow!("it is a modern lz4 frame, and the kernel reads only the legacy one (lz4 -l)")
        }
        _ => anyhow!(
            "not an initramfs: \"{}\" begins neither a cpio archive nor a known compression",
            escape(&magic[..remaining.min(6) as usize])
        ),
    }
}

fn read_plain(input: &mut Input, limiter: &mut Limiter) -> Result<()> {
    while !read_entry(input, limiter)? && skip_padding(input, limiter)? == Some(b'0') {}
    Ok(())
}

/// Decodes in a thread of its own while this one writes. A member of several frames moves
/// `number` and `offset` on to the frame that is being read.
fn read_member(
    codec: Codec,
    input: &mut Input,
    limiter: &mut Limiter,
    number: &mut u64,
    offset: &mut u64,
) -> Result<()> {
    let (mut output, mut decoded) = pipe::new(limiter.may_buffer_ahead());
    thread::scope(|scope| {
        let decode = move || {
            let result = codec::decode(codec, input, &mut output);
            output.close(result);
        };
        thread::Builder::new().spawn_scoped(scope, decode).context("cannot start a thread")?;
        let mut read_all = || {
            while skip_padding(&mut decoded, limiter)?.is_some() {
                read_entry(&mut decoded, limiter)?;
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
