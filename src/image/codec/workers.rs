//! Decodes independent blocks side by side, and passes them on in order.

use crate::image::input::{Extent, resized};
use crate::image::pipe::Output;
use anyhow::{Context, Result, anyhow};
use std::collections::VecDeque;
use std::thread::{self, Scope, ScopedJoinHandle};

/// For the blocks that are being decoded, packed and unpacked together.
pub const MEMORY: usize = 32 << 20;

pub fn count() -> usize {
    thread::available_parallelism().map_or(1, |cores| cores.get().min(8))
}

#[derive(Default)]
struct Buffers {
    packed: Vec<u8>,
    unpacked: Vec<u8>,
}

struct Job<'scope> {
    thread: ScopedJoinHandle<'scope, (Buffers, Result<usize>)>,
    memory: usize,
    frame: Option<u64>,
}

pub struct Workers<'scope, 'env> {
    scope: &'scope Scope<'scope, 'env>,
    output: &'scope mut Output,
    jobs: VecDeque<Job<'scope>>,
    max_jobs: usize,
    spare: Option<Buffers>,
}

/// Runs `feed`, which starts the jobs, and then passes on those that are left.
pub fn run<'env>(
    output: &'env mut Output,
    feed: impl for<'scope> FnOnce(&mut Workers<'scope, 'env>) -> Result<()>,
) -> Result<()> {
    thread::scope(|scope| {
        let (jobs, max_jobs) = (VecDeque::new(), count() + 1);
        let mut workers = Workers { scope, output, jobs, max_jobs, spare: None };
        let fed = feed(&mut workers);
        workers.drain().and(fed)
    })
}

impl<'scope, 'env> Workers<'scope, 'env> {
    /// Has `decode` unpack `block` into `capacity` bytes; it returns how many it filled.
    /// `frame` is the block's offset, if it counts as a segment of its own.
    pub fn start(
        &mut self,
        block: Extent<'env>,
        capacity: usize,
        frame: Option<u64>,
        decode: impl FnOnce(&[u8], &mut [u8]) -> Result<usize> + Send + 'env,
    ) -> Result<()> {
        let memory = block.length + capacity;
        while self.is_too_busy_for(memory) {
            self.pass_on_oldest()?;
        }
        let mut buffers = self.spare.take().unwrap_or_default();
        let work = move || {
            let unpacked = resized(&mut buffers.unpacked, capacity);
            let length =
                block.read(&mut buffers.packed).and_then(|packed| decode(packed, unpacked));
            (buffers, length)
        };
        let thread = thread::Builder::new().spawn_scoped(self.scope, work);
        self.jobs.push_back(Job {
            thread: thread.context("cannot start a thread")?,
            memory,
            frame,
        });
        Ok(())
    }

    /// Passes on every block that was started, and lends the output for what follows them.
    pub fn drain(&mut self) -> Result<&mut Output> {
        while !self.jobs.is_empty() {
            self.pass_on_oldest()?;
        }
        // What follows needs this memory for its own chunks.
        self.spare = None;
        Ok(self.output)
    }

    fn is_too_busy_for(&self, memory: usize) -> bool {
        let in_use: usize = self.jobs.iter().map(|job| job.memory).sum();
        self.jobs.len() >= self.max_jobs || (in_use > 0 && in_use + memory > MEMORY)
    }

    fn pass_on_oldest(&mut self) -> Result<()> {
        let Some(job) = self.jobs.pop_front() else { return Ok(()) };
        let pass_on = || {
            let (buffers, length) = job.thread.join().map_err(|_| anyhow!("a decoder crashed"))?;
            job.frame.map_or(Ok(()), |offset| self.output.begin_frame(offset))?;
            self.output.pump(&buffers.unpacked[..length?])?;
            self.spare = Some(buffers);
            Ok(())
        };
        // Nothing may follow a block that was lost.
        pass_on().inspect_err(|_| self.jobs.clear())
    }
}
