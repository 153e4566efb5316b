//! The device-mapper's ioctls, from linux/dm-ioctl.h.
//!
//! None waits for udev. Only [`Mapping::has_integrity_key`] reads a table that may hold a key.

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::request_code_readwrite;
use nix::sys::stat::Mode;
use object::pod::{Pod, bytes_of};
use std::os::fd::AsRawFd;

const DM_IOCTL: u8 = 0xfd;
/// Every kernel takes this version of the interface.
const DM_VERSION: [u32; 3] = [4, 0, 0];

const DM_DEV_REMOVE_CMD: u8 = 4;
/// Without `DM_SUSPEND_FLAG` it resumes.
const DM_DEV_SUSPEND_CMD: u8 = 6;
const DM_TABLE_LOAD_CMD: u8 = 9;
const DM_TABLE_CLEAR_CMD: u8 = 10;
const DM_TABLE_STATUS_CMD: u8 = 12;
const DM_TARGET_MSG_CMD: u8 = 14;

const DM_SUSPEND_FLAG: u32 = 1 << 1;
const DM_STATUS_TABLE_FLAG: u32 = 1 << 4;
const DM_BUFFER_FULL_FLAG: u32 = 1 << 8;
const DM_SKIP_LOCKFS_FLAG: u32 = 1 << 10;
const DM_NOFLUSH_FLAG: u32 = 1 << 11;
/// The kernel clears its own buffers afterwards.
const DM_SECURE_DATA_FLAG: u32 = 1 << 15;

/// Begins the buffer of every call.
#[repr(C)]
#[derive(Clone, Copy)]
#[allow(non_camel_case_types)]
struct dm_ioctl {
    version: [u32; 3],
    data_size: u32,
    data_start: u32,
    target_count: u32,
    open_count: i32,
    flags: u32,
    event_nr: u32,
    padding: u32,
    dev: u64,
    name: [u8; 128],
    uuid: [u8; 129],
    data: [u8; 7],
}

/// Followed by the target's parameters or status, as a C string.
#[repr(C)]
#[derive(Clone, Copy)]
#[allow(non_camel_case_types)]
struct dm_target_spec {
    sector_start: u64,
    length: u64,
    status: i32,
    next: u32,
    target_type: [u8; 16],
}

const _: () = assert!(size_of::<dm_ioctl>() == 312 && size_of::<dm_target_spec>() == 40);

// SAFETY: it is `repr(C)` and holds only integers, whose sizes add up to the one asserted above.
unsafe impl Pod for dm_ioctl {}
// SAFETY: the same.
unsafe impl Pod for dm_target_spec {}

pub struct Target {
    pub kind: String,
    pub sectors: u64,
    /// What `dmsetup status` or `dmsetup table` prints after the kind.
    pub text: String,
}

/// A mapped device, by its number.
#[derive(Clone, Copy)]
pub struct Mapping {
    pub major: u32,
    pub minor: u32,
}

impl Mapping {
    pub fn remove(self) -> nix::Result<()> {
        self.call(DM_DEV_REMOVE_CMD, 0, &[]).map(drop)
    }

    /// Resumes with the live table. `do_resume` would make an inactive one live, so that is dropped.
    pub fn resume(self) -> nix::Result<()> {
        self.call(DM_TABLE_CLEAR_CMD, 0, &[])?;
        self.call(DM_DEV_SUSPEND_CMD, 0, &[]).map(drop)
    }

    /// Suspends without waiting for the file system above.
    pub fn suspend(self) -> nix::Result<()> {
        self.call(DM_DEV_SUSPEND_CMD, DM_SUSPEND_FLAG | DM_SKIP_LOCKFS_FLAG | DM_NOFLUSH_FLAG, &[])
            .map(drop)
    }

    /// Sends `text` to the first target.
    pub fn message(self, text: &str) -> nix::Result<()> {
        // `struct dm_target_msg`: a sector of the target, and a C string.
        let message = [&0_u64.to_ne_bytes(), text.as_bytes(), &[0]].concat();
        self.call(DM_TARGET_MSG_CMD, 0, &message).map(drop)
    }

    /// Swaps the table for one that fails all I/O. The kernel wipes the keys of the old one.
    pub fn replace_with_errors(self) -> nix::Result<()> {
        let sectors = self.status()?.iter().map(|target| target.sectors).sum();
        self.replace_table(&Target { kind: "error".into(), sectors, text: String::new() })
    }

    /// Makes `target` the whole table, without waiting for the requests that the old one queues.
    pub fn replace_table(self, target: &Target) -> nix::Result<()> {
        let mut target_type = [0; 16];
        let name = target_type.get_mut(..target.kind.len()).ok_or(Errno::EINVAL)?;
        name.copy_from_slice(target.kind.as_bytes());
        let spec = dm_target_spec {
            sector_start: 0,
            length: target.sectors,
            status: 0,
            next: 0,
            target_type,
        };
        let mut table = [bytes_of(&spec), target.text.as_bytes(), &[0]].concat();
        table.resize(table.len().next_multiple_of(8), 0);
        self.call(DM_TABLE_LOAD_CMD, 0, &table)?;
        self.call(DM_DEV_SUSPEND_CMD, DM_SKIP_LOCKFS_FLAG | DM_NOFLUSH_FLAG, &[]).map(drop)
    }

    pub fn has_key(self) -> nix::Result<bool> {
        Ok(self.status()?.iter().any(|target| target.kind == "crypt"))
    }

    /// Whether it is a dm-integrity device with a key: `internal_hash:hmac(sha256):KEY`, or the same
    /// for its journal. The key is copied into one buffer, which is cleared.
    pub fn has_integrity_key(self) -> nix::Result<bool> {
        if !matches!(&self.status()?[..], [only] if only.kind == "integrity") {
            return Ok(false);
        }
        let flags = DM_STATUS_TABLE_FLAG | DM_SECURE_DATA_FLAG;
        let mut answer = self.call(DM_TABLE_STATUS_CMD, flags, &[0; 16 << 10])?;
        let table = &answer[size_of::<dm_ioctl>() + size_of::<dm_target_spec>()..];
        let has_key = table.split(|&byte| byte == b' ').any(|word| {
            let parts: Vec<_> = word.split(|&byte| byte == b':').collect();
            matches!(parts[..], [b"internal_hash" | b"journal_crypt" | b"journal_mac", _, _])
        });
        answer.fill(0);
        std::hint::black_box(&answer);
        Ok(has_key)
    }

    /// The live targets, each with its status line.
    pub fn status(self) -> nix::Result<Vec<Target>> {
        self.targets(DM_NOFLUSH_FLAG)
    }

    /// The table, if it is one target of this `kind`. Ask for none that has a key.
    pub fn table_of(self, kind: &str) -> nix::Result<Option<Target>> {
        if !matches!(&self.status()?[..], [only] if only.kind == kind) {
            return Ok(None);
        }
        Ok(self.targets(DM_STATUS_TABLE_FLAG)?.pop())
    }

    fn targets(self, flags: u32) -> nix::Result<Vec<Target>> {
        for size in [1 << 10, 1 << 16, 1 << 24] {
            let answer = self.call(DM_TABLE_STATUS_CMD, flags, &vec![0; size])?;
            let (header, _) = split_struct::<dm_ioctl>(&answer).ok_or(Errno::EBADMSG)?;
            if header.flags & DM_BUFFER_FULL_FLAG == 0 {
                return parse_targets(&header, &answer).ok_or(Errno::EBADMSG);
            }
        }
        Err(Errno::E2BIG)
    }

    fn call(self, command: u8, flags: u32, data: &[u8]) -> nix::Result<Vec<u8>> {
        const HEADER: usize = size_of::<dm_ioctl>();
        let (major, minor) = (u64::from(self.major), u64::from(self.minor));
        let header = dm_ioctl {
            version: DM_VERSION,
            data_size: u32::try_from(HEADER + data.len()).map_err(|_| Errno::E2BIG)?,
            data_start: HEADER as u32,
            target_count: u32::from(command == DM_TABLE_LOAD_CMD),
            open_count: 0,
            flags,
            event_nr: 0,
            padding: 0,
            // `new_encode_dev` in linux/kdev_t.h.
            dev: (minor & 0xff) | (major << 8) | ((minor & !0xff) << 12),
            name: [0; 128],
            uuid: [0; 129],
            data: [0; 7],
        };
        let mut buffer = [bytes_of(&header), data].concat();
        let control = open("/dev/mapper/control", OFlag::O_RDWR | OFlag::O_CLOEXEC, Mode::empty())?;
        let request = request_code_readwrite!(DM_IOCTL, command, HEADER);
        // SAFETY: the kernel touches no more than `data_size` bytes, which is the buffer's length.
        Errno::result(unsafe { libc::ioctl(control.as_raw_fd(), request, buffer.as_mut_ptr()) })?;
        Ok(buffer)
    }
}

fn parse_targets(header: &dm_ioctl, answer: &[u8]) -> Option<Vec<Target>> {
    let data = answer.get(header.data_start as usize..)?;
    let mut offset = 0;
    let mut next_target = || {
        let (spec, rest) = split_struct::<dm_target_spec>(data.get(offset..)?)?;
        // In an answer, `next` counts from the first target.
        offset = spec.next as usize;
        Some(Target {
            kind: c_string(&spec.target_type),
            sectors: spec.length,
            text: c_string(rest),
        })
    };
    (0..header.target_count).map(|_| next_target()).collect()
}

fn c_string(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

/// The structure at the start of `bytes`, which need not be aligned, and what follows it.
fn split_struct<T: Pod>(bytes: &[u8]) -> Option<(T, &[u8])> {
    let (start, rest) = bytes.split_at_checked(size_of::<T>())?;
    // SAFETY: `start` is as long as a `T`, and any bytes are a valid `Pod`.
    Some((unsafe { start.as_ptr().cast::<T>().read_unaligned() }, rest))
}
