//! A socket to QEMU, and everything that has come out of it.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

pub(super) struct Serial {
    socket: UnixStream,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    received: Mutex<Received>,
    blocked: AtomicBool,
}

impl Serial {
    pub fn new(socket: UnixStream) -> Self {
        let shared = Arc::new(Shared::default());
        let (mut reader, sink) = (socket.try_clone().unwrap(), Arc::clone(&shared));
        thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = reader.read(&mut buffer) {
                sink.received.lock().unwrap().add(&buffer[..length]);
                // QEMU writes byte by byte: waking for each would take a core from the guests.
                thread::sleep(Duration::from_micros(500));
                while sink.blocked.load(Ordering::Relaxed) {
                    thread::sleep(Duration::from_millis(50));
                }
            }
        });
        Self { socket, shared }
    }

    /// A write can fail only once QEMU is gone, which the wait that follows reports.
    pub fn send(&self, text: &str) {
        let _ = (&self.socket).write_all(text.as_bytes());
    }

    pub fn position(&self) -> usize {
        self.shared.received.lock().unwrap().bytes.len()
    }

    pub fn since(&self, position: usize) -> String {
        String::from_utf8_lossy(&self.shared.received.lock().unwrap().bytes[position..])
            .into_owned()
    }

    /// Where the first `text` after `position` ends.
    pub fn find(&self, position: usize, text: &str) -> Option<usize> {
        let received = self.shared.received.lock().unwrap();
        let start = memchr::memmem::find(&received.bytes[position..], text.as_bytes())?;
        Some(position + start + text.len())
    }

    pub fn block(&self, blocked: bool) {
        self.shared.blocked.store(blocked, Ordering::Relaxed);
    }
}

impl Drop for Serial {
    fn drop(&mut self) {
        self.block(false);
    }
}

/// Text without carriage returns, and without the sequences that colour it or move the cursor.
#[derive(Default)]
struct Received {
    bytes: Vec<u8>,
    state: State,
}

#[derive(Default, Clone, Copy)]
enum State {
    #[default]
    Text,
    Escape,
    Sequence,
    /// An operating system command, such as a reset of the palette.
    Command,
}

impl Received {
    fn add(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.state = match (self.state, byte) {
                (_, 0x1b) => State::Escape,
                (State::Command, 0x07 | b'\n') => State::Text,
                (State::Escape, b']') | (State::Command, _) => State::Command,
                (State::Escape, b'[') | (State::Sequence, 0x20..0x40) => State::Sequence,
                (State::Escape | State::Sequence, _) | (State::Text, b'\r') => State::Text,
                (State::Text, _) => {
                    self.bytes.push(byte);
                    State::Text
                }
            };
        }
    }
}
