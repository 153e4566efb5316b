//! A pipe of job numbers that any number of workers read from.

use super::machine::JobId;
use crate::tolerate::Tolerate;
use nix::fcntl::OFlag;
use nix::unistd::pipe2;
use std::collections::VecDeque;
use std::fs::File;
use std::io::{Read, Write};

/// The smallest pipe holds this many, so that writing to it never blocks.
const MAX_QUEUED: usize = 1024;

pub struct Queue {
    /// The end that the workers read, and the end that we write.
    ends: Option<(File, File)>,
    pub backlog: VecDeque<JobId>,
    /// Jobs in the pipe, as far as we have heard.
    pub queued: usize,
}

impl Queue {
    pub fn new() -> Self {
        Self { ends: pipe(), backlog: VecDeque::new(), queued: 0 }
    }

    pub fn is_open(&self) -> bool {
        self.ends.is_some()
    }

    pub fn fill(&mut self) {
        let Some((_, writer)) = &mut self.ends else { return };
        let count = self.backlog.len().min(MAX_QUEUED.saturating_sub(self.queued));
        let numbers = self.backlog.iter().take(count).flat_map(|job| job.0.to_ne_bytes());
        if writer.write_all(&numbers.collect::<Vec<u8>>()).is_ok() {
            self.backlog.drain(..count);
            self.queued += count;
        }
    }

    /// Closes the writing end. A worker must too, or its copy would keep the queue open.
    pub fn take_reader(&mut self) -> Option<File> {
        self.ends.take().map(|ends| ends.0)
    }

    /// Takes back the jobs that no worker has read. Idle workers find the queue closed, and exit.
    pub fn close(mut self) -> Vec<JobId> {
        let mut bytes = Vec::new();
        if let Some(mut reader) = self.take_reader() {
            reader.read_to_end(&mut bytes).tolerate("empty the job queue");
        }
        let numbers = bytes.chunks_exact(size_of::<JobId>()).filter_map(|it| it.try_into().ok());
        let queued = numbers.map(|number| JobId(u32::from_ne_bytes(number)));
        queued.chain(self.backlog).collect()
    }
}

/// A worker's next job; `None` once the queue is closed.
pub fn dequeue(mut reader: &File) -> Option<JobId> {
    let mut number = [0; size_of::<JobId>()];
    reader.read_exact(&mut number).ok().map(|()| JobId(u32::from_ne_bytes(number)))
}

pub fn pipe() -> Option<(File, File)> {
    pipe2(OFlag::O_CLOEXEC)
        .tolerate("make a pipe")
        .map(|(reader, writer)| (reader.into(), writer.into()))
}
