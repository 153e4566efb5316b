//! Decodes one block that is whole in memory, as the inner file systems keep them.

use super::LZMA_MEMORY;
use anyhow::{Context, Result, ensure};
use flate2::{Decompress, FlushDecompress};
use liblzma::stream::{Action, Status, Stream};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Stored,
    Deflate,
    Zlib,
    Lz4,
    Lzo,
    Xz,
    /// The stream has no end mark, so it always fills the capacity.
    MicroLzma,
    Zstd,
}

pub fn decode(method: Method, packed: &[u8], capacity: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; capacity];
    let length = decode_into(method, packed, &mut bytes).context("it is damaged")?;
    bytes.truncate(length);
    bytes.shrink_to_fit();
    Ok(bytes)
}

fn decode_into(method: Method, packed: &[u8], bytes: &mut [u8]) -> Result<usize> {
    const NO_END: &str = "it does not end where it should";
    Ok(match method {
        Method::Stored => {
            bytes.get_mut(..packed.len()).context(NO_END)?.copy_from_slice(packed);
            packed.len()
        }
        Method::Deflate | Method::Zlib => {
            let mut decoder = Decompress::new(method == Method::Zlib);
            let status = decoder.decompress(packed, bytes, FlushDecompress::Finish)?;
            ensure!(status == flate2::Status::StreamEnd, NO_END);
            decoder.total_out() as usize
        }
        Method::Lz4 => lz4_flex::block::decompress_into(packed, bytes)?,
        Method::Lzo => lzokay::decompress::decompress(packed, bytes)?,
        Method::Xz => {
            let mut decoder = Stream::new_stream_decoder(LZMA_MEMORY, 0)?;
            ensure!(decoder.process(packed, bytes, Action::Finish)? == Status::StreamEnd, NO_END);
            decoder.total_out() as usize
        }
        Method::MicroLzma => decode_micro_lzma(packed, bytes)?,
        Method::Zstd => zstd::bulk::decompress_to_buffer(packed, bytes)?,
    })
}

/// MicroLZMA is LZMA with its properties, inverted, in place of the first byte, which is always 0.
fn decode_micro_lzma(packed: &[u8], bytes: &mut [u8]) -> Result<usize> {
    let (properties, rest) = packed.split_first().context("it is empty")?;
    let (window, unknown_size) = ((bytes.len() as u32).to_le_bytes(), [0xff; 8]);
    let as_lzma = [&[!properties][..], &window, &unknown_size, &[0], rest].concat();
    let mut decoder = Stream::new_lzma_decoder(LZMA_MEMORY)?;
    // Once the output is full, the decoder may report an error in the padding that follows.
    let _ = decoder.process(&as_lzma, bytes, Action::Run);
    ensure!(decoder.total_out() == bytes.len() as u64, "it ends early");
    Ok(bytes.len())
}
