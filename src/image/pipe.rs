//! Carries decoded bytes from the decoder's thread to the parser's, in a few buffers that are reused.

use super::input::{TRUNCATED, explain};
use super::newc::{self, Source};
use anyhow::{Result, anyhow, ensure};
use std::io::Read;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};

const CHUNK: usize = 256 << 10;
/// Enough for the decoder to go on while the writer is among many small files.
const FEW_CHUNKS: usize = 18;
/// Kernel modules that are packed already decode faster than they are written, and programs
/// slower. With so many buffers, the decoder
/// gets ahead during the modules, and uses that lead during the programs.
const MANY_CHUNKS: usize = 80;

const NO_READER: &str = "the reader has stopped";

enum Message {
    Bytes(Vec<u8>, usize),
    /// Another frame of the member begins at this offset of the file.
    Frame(u64),
    End(Result<()>),
}

/// Without `may_lead`, no decoder runs far ahead.
pub fn new(may_lead: bool) -> (Output, Decoded) {
    let (sender, receiver) = mpsc::sync_channel(MANY_CHUNKS);
    let (give_back, spare) = mpsc::channel();
    let decoded = Decoded {
        receiver,
        give_back,
        chunk: Vec::new(),
        start: 0,
        end: 0,
        has_ended: false,
        later_frames: 0,
        frame_offset: None,
    };
    (Output { sender, spare, chunks: 0, may_lead }, decoded)
}

pub struct Output {
    sender: SyncSender<Message>,
    spare: Receiver<Vec<u8>>,
    /// How many buffers exist.
    chunks: usize,
    may_lead: bool,
}

impl Output {
    /// Passes on all that `decoder` gives.
    pub fn pump(&mut self, decoder: impl Read) -> Result<()> {
        self.pump_within(FEW_CHUNKS, decoder)
    }

    /// The same, for a decoder that is about as fast as the writer and leaves the memory for it.
    pub fn pump_far_ahead(&mut self, decoder: impl Read) -> Result<()> {
        self.pump_within(if self.may_lead { MANY_CHUNKS } else { FEW_CHUNKS }, decoder)
    }

    fn pump_within(&mut self, max_chunks: usize, mut decoder: impl Read) -> Result<()> {
        loop {
            let mut chunk = self.free_chunk(max_chunks)?;
            let mut length = 0;
            while length < CHUNK {
                match decoder.read(&mut chunk[length..]).map_err(explain)? {
                    0 => return self.send(Message::Bytes(chunk, length)),
                    read => length += read,
                }
            }
            self.send(Message::Bytes(chunk, length))?;
        }
    }

    /// Chunks that an earlier, longer lead left over are dropped as they come back.
    fn free_chunk(&mut self, max_chunks: usize) -> Result<Vec<u8>> {
        while self.chunks >= max_chunks {
            let chunk = self.spare.recv().map_err(|_| anyhow!(NO_READER))?;
            if self.chunks == max_chunks {
                return Ok(chunk);
            }
            self.chunks -= 1;
        }
        Ok(self.spare.try_recv().unwrap_or_else(|_| {
            self.chunks += 1;
            vec![0; CHUNK]
        }))
    }

    pub fn begin_frame(&mut self, offset: u64) -> Result<()> {
        self.send(Message::Frame(offset))
    }

    pub fn close(self, result: Result<()>) {
        // If the parser has stopped, it has an error of its own.
        let _ = self.send(Message::End(result));
    }

    fn send(&self, message: Message) -> Result<()> {
        self.sender.send(message).map_err(|_| anyhow!(NO_READER))
    }
}

pub struct Decoded {
    receiver: Receiver<Message>,
    give_back: Sender<Vec<u8>>,
    chunk: Vec<u8>,
    start: usize,
    end: usize,
    has_ended: bool,
    /// How many frames have begun after the first, and where the last of them did.
    pub later_frames: u64,
    pub frame_offset: Option<u64>,
}

impl Decoded {
    fn next_bytes(&mut self, is_inside_entry: bool) -> Result<&[u8]> {
        let mut frame = None;
        while self.start == self.end && !self.has_ended {
            match self.receiver.recv().map_err(|_| anyhow!("the decoder has stopped"))? {
                Message::Bytes(chunk, length) => {
                    // An entry may go on in the next frame, but a new archive there means it was cut.
                    let begins_archive =
                        frame.is_some() && chunk[..length].starts_with(newc::MAGIC);
                    ensure!(!(is_inside_entry && begins_archive), TRUNCATED);
                    let used = std::mem::replace(&mut self.chunk, chunk);
                    if !used.is_empty() {
                        // This fails once the decoder has finished, and needs no more buffers.
                        let _ = self.give_back.send(used);
                    }
                    (self.start, self.end) = (0, length);
                    self.enter(frame.take());
                }
                Message::Frame(offset) => self.enter(frame.replace(offset)),
                Message::End(result) => {
                    self.has_ended = true;
                    self.enter(frame.take());
                    result?;
                }
            }
        }
        Ok(&self.chunk[self.start..self.end])
    }

    fn enter(&mut self, frame: Option<u64>) {
        self.later_frames += u64::from(frame.is_some());
        self.frame_offset = frame.or(self.frame_offset);
    }
}

impl Source for Decoded {
    fn fill(&mut self) -> Result<&[u8]> {
        self.next_bytes(true)
    }

    fn fill_between_entries(&mut self) -> Result<&[u8]> {
        self.next_bytes(false)
    }

    fn advance(&mut self, length: usize) {
        self.start += length;
    }
}
