//! Reads a file with O_DIRECT, so that it stays out of the page cache.

use crate::storage::DeviceNumber;
use crate::tolerate::Tolerate;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

/// Of the address, the offset and the length. No disk has larger logical blocks.
const ALIGNMENT: usize = 64 << 10;

/// Whether dm-crypt is in use, and `file` is on a dm device, or on btrfs or ZFS, which name none.
pub fn may_be_encrypted(file: &File) -> bool {
    let Ok(device) = file.metadata().map(|it| DeviceNumber::from_raw(it.dev())) else {
        return false;
    };
    Path::new("/sys/module/dm_crypt").exists()
        && (device.is_anonymous() || Path::new(&format!("/sys/dev/block/{device}/dm")).exists())
}

pub fn enable(file: &File) {
    fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).tolerate("read the image with O_DIRECT");
}

pub fn is_enabled(file: &File) -> bool {
    fcntl(file, FcntlArg::F_GETFL).is_ok_and(|flags| flags & libc::O_DIRECT != 0)
}

/// Fills `bytes` from any offset of a file, with or without O_DIRECT.
pub fn read_exact_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    if is_enabled(file) {
        read_aligned(file, bytes, offset)
    } else {
        file.read_exact_at(bytes, offset)
    }
}

fn read_aligned(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    let skipped = (offset % ALIGNMENT as u64) as usize;
    let needed = skipped + bytes.len();
    let mut buffer = vec![0; needed.next_multiple_of(ALIGNMENT) + ALIGNMENT];
    let start = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    let aligned = &mut buffer[start..start + needed.next_multiple_of(ALIGNMENT)];
    // Only the end of the file makes a direct read short.
    if !bytes.is_empty() && file.read_at(aligned, offset - skipped as u64)? < needed {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    bytes.copy_from_slice(&aligned[skipped..needed]);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_reads_as_it_does_through_the_cache() {
        let mut random = fastrand::Rng::with_seed(6);
        let mut content = vec![0; 3 * ALIGNMENT + 17];
        random.fill(&mut content);
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(&content, 0).unwrap();
        enable(&file);
        for _ in 0..200 {
            let (offset, length) = (random.usize(..content.len()), random.usize(..2 * ALIGNMENT));
            let mut bytes = vec![0; length];
            let read = read_aligned(&file, &mut bytes, offset as u64).ok();
            assert_eq!(read.map(|()| &bytes[..]), content.get(offset..offset + length));
        }
    }
}
