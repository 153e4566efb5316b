//! The device-mapper's ioctls. None waits for udev, and none reads a table, which may hold a key.

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::request_code_readwrite;
use nix::sys::stat::Mode;
use std::os::fd::AsRawFd;

/// The size of `struct dm_ioctl`, and the offsets of its fields.
const HEADER: usize = 312;
const DATA_SIZE: usize = 12;
const DATA_START: usize = 16;
const TARGET_COUNT: usize = 20;
const FLAGS: usize = 28;
const DEVICE: usize = 40;
/// The same for `struct dm_target_spec`.
const TARGET: usize = 40;
const TARGET_LENGTH: usize = 8;
const TARGET_NEXT: usize = 20;
const TARGET_KIND: usize = 24;

const REMOVE: u8 = 4;
const SUSPEND_OR_RESUME: u8 = 6;
const LOAD_TABLE: u8 = 9;
const STATUS: u8 = 12;
const MESSAGE: u8 = 14;

const SUSPEND: u32 = 1 << 1;
const BUFFER_FULL: u32 = 1 << 8;
const SKIP_FREEZE: u32 = 1 << 10;
const NO_FLUSH: u32 = 1 << 11;

pub struct Target {
    pub kind: String,
    pub sectors: u64,
}

/// A mapped device, by its number.
#[derive(Clone, Copy)]
pub struct Mapping {
    pub major: u32,
    pub minor: u32,
}

impl Mapping {
    pub fn remove(self) -> nix::Result<()> {
        self.call(REMOVE, 0, &[]).map(drop)
    }

    pub fn resume(self) -> nix::Result<()> {
        self.call(SUSPEND_OR_RESUME, 0, &[]).map(drop)
    }

    /// Suspends without waiting for the file system above.
    pub fn suspend(self) -> nix::Result<()> {
        self.call(SUSPEND_OR_RESUME, SUSPEND | SKIP_FREEZE | NO_FLUSH, &[]).map(drop)
    }

    /// Sends `text` to the first target.
    pub fn message(self, text: &str) -> nix::Result<()> {
        self.call(MESSAGE, 0, &[&[0; 8], text.as_bytes(), &[0]].concat()).map(drop)
    }

    /// Swaps the table for one that fails all I/O. The kernel wipes the keys of the old one.
    pub fn replace_with_errors(self, sectors: u64) -> nix::Result<()> {
        let mut target = [0; TARGET + 8];
        put(&mut target, TARGET_LENGTH, &sectors.to_ne_bytes());
        put(&mut target, TARGET_KIND, b"error");
        self.call(LOAD_TABLE, 0, &target)?;
        self.call(SUSPEND_OR_RESUME, SKIP_FREEZE | NO_FLUSH, &[]).map(drop)
    }

    pub fn targets(self) -> nix::Result<Vec<Target>> {
        for room in [1 << 14, 1 << 18, 1 << 24] {
            let answer = self.call(STATUS, NO_FLUSH, &vec![0; room])?;
            if word(&answer, FLAGS).is_some_and(|flags| flags & BUFFER_FULL == 0) {
                return parse_targets(&answer).ok_or(Errno::EBADMSG);
            }
        }
        Err(Errno::E2BIG)
    }

    fn call(self, command: u8, flags: u32, data: &[u8]) -> nix::Result<Vec<u8>> {
        let mut buffer = [&[0; HEADER], data].concat();
        let (major, minor) = (u64::from(self.major), u64::from(self.minor));
        put(
            &mut buffer,
            DEVICE,
            &((minor & 0xff) | (major << 8) | ((minor & !0xff) << 12)).to_ne_bytes(),
        );
        let targets = u32::from(command == LOAD_TABLE);
        // Version 4.0.0 is the one that every kernel takes.
        let words = [
            (0, 4),
            (DATA_SIZE, buffer.len() as u32),
            (DATA_START, HEADER as u32),
            (TARGET_COUNT, targets),
            (FLAGS, flags),
        ];
        words.into_iter().for_each(|(offset, word)| put(&mut buffer, offset, &word.to_ne_bytes()));
        let control = open("/dev/mapper/control", OFlag::O_RDWR | OFlag::O_CLOEXEC, Mode::empty())?;
        let request = request_code_readwrite!(0xfd, command, HEADER);
        // SAFETY: the kernel touches no more than the size in the header, which is the buffer's.
        Errno::result(unsafe { libc::ioctl(control.as_raw_fd(), request, buffer.as_mut_ptr()) })?;
        Ok(buffer)
    }
}

fn parse_targets(answer: &[u8]) -> Option<Vec<Target>> {
    let data = answer.get(word(answer, DATA_START)? as usize..)?;
    let mut offset = 0;
    let mut next_target = || {
        let target = data.get(offset..)?.get(..TARGET)?;
        offset = word(target, TARGET_NEXT)? as usize;
        let kind = target[TARGET_KIND..].split(|&byte| byte == 0).next()?;
        let sectors = u64::from_ne_bytes(*target[TARGET_LENGTH..].first_chunk()?);
        Some(Target { kind: String::from_utf8_lossy(kind).into_owned(), sectors })
    };
    (0..word(answer, TARGET_COUNT)?).map(|_| next_target()).collect()
}

fn put(buffer: &mut [u8], offset: usize, bytes: &[u8]) {
    buffer[offset..][..bytes.len()].copy_from_slice(bytes);
}

fn word(buffer: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*buffer.get(offset..)?.first_chunk()?))
}
