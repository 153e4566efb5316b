//! The kernel's compression formats. Each decoder leaves its input just after the member.

pub mod block;
mod lz4;
mod lzop;
mod workers;
mod zstd;

use super::input::Input;
use super::pipe::Output;
use anyhow::{Result, anyhow};
use liblzma::stream::{MtStreamBuilder, Stream};
use std::io;

pub const MAX_WINDOW: u64 = 256 << 20;
const WINDOW_TOO_LARGE: &str = "it needs a decoder window above the limit of 256 MiB";

/// liblzma counts its own state against its limit, beside the window.
const LZMA_MEMORY: u64 = MAX_WINDOW + (1 << 20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    Gzip,
    Bzip2,
    Lzma,
    Xz,
    Lzo,
    Lz4,
    Zstd,
}

impl Codec {
    /// Two bytes decide, as in the kernel.
    pub fn detect(magic: &[u8]) -> Option<Self> {
        Some(match magic {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [b'B', b'Z', ..] => Self::Bzip2,
            [0x5d, 0x00, ..] => Self::Lzma,
            [0xfd, 0x37, ..] => Self::Xz,
            [0x89, 0x4c, ..] => Self::Lzo,
            [0x02, 0x21, ..] => Self::Lz4,
            [0x28, 0xb5, ..] => Self::Zstd,
            _ => return None,
        })
    }

    pub fn may_begin_with(byte: u8) -> bool {
        (0..=u8::MAX).any(|second| Self::detect(&[byte, second]).is_some())
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Bzip2 => "bzip2",
            Self::Lzma => "lzma",
            Self::Xz => "xz",
            Self::Lzo => "lzo",
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
        }
    }
}

pub fn decode(codec: Codec, input: &mut Input, output: &mut Output) -> Result<()> {
    match codec {
        Codec::Gzip => output.pump(flate2::bufread::GzDecoder::new(input)),
        Codec::Bzip2 => output.pump(bzip2::bufread::BzDecoder::new(input)),
        Codec::Lzma => decode_with_liblzma(Stream::new_lzma_decoder(LZMA_MEMORY)?, input, output),
        Codec::Xz => {
            let stream = MtStreamBuilder::new()
                .threads(workers::count() as u32)
                .memlimit_threading(workers::MEMORY as u64)
                .memlimit_stop(LZMA_MEMORY)
                .decoder()?;
            decode_with_liblzma(stream, input, output)
        }
        Codec::Lzo => lzop::decode(input, output),
        Codec::Lz4 => lz4::decode(input, output),
        Codec::Zstd => zstd::decode(input, output),
    }
}

fn decode_with_liblzma(stream: Stream, input: &mut Input, output: &mut Output) -> Result<()> {
    output.pump(liblzma::bufread::XzDecoder::new_stream(input, stream)).map_err(|error| {
        let cause = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
        match cause.and_then(|cause| cause.downcast_ref()) {
            Some(liblzma::stream::Error::MemLimit) => anyhow!(WINDOW_TOO_LARGE),
            Some(liblzma::stream::Error::Data) => anyhow!("damaged data or a wrong checksum"),
            _ => error,
        }
    })
}
