//! Anonymous memory, which the kernel clears as it is faulted in.

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mlock, mmap_anonymous, munmap};
use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::ptr::NonNull;

/// The usual size of a transparent huge page. Any other costs only speed.
pub const HUGE_PAGE_BYTES: usize = 2 << 20;
const MIN_PAGE_BYTES: usize = 4 << 10;

/// A private mapping that is faulted in from its start on. No reference into it is ever made.
pub struct Region {
    address: NonNull<c_void>,
    length: usize,
    /// The offset up to which it is faulted in, or skipped for alignment.
    used: usize,
}

impl Region {
    /// Reserves addresses for `bytes`, and takes no RAM yet.
    pub fn new(bytes: usize, with_huge_pages: bool) -> nix::Result<Self> {
        let length = bytes.checked_add(HUGE_PAGE_BYTES).and_then(NonZeroUsize::new);
        let length = length.ok_or(Errno::ENOMEM)?;
        let protection = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE;
        // SAFETY: the kernel chooses the address, so no other mapping is replaced.
        let address = unsafe { mmap_anonymous(None, length, protection, flags) }?;
        let used = address.addr().get().wrapping_neg() % HUGE_PAGE_BYTES;
        let region = Self { address, length: length.get(), used };
        let advice =
            if with_huge_pages { MmapAdvise::MADV_HUGEPAGE } else { MmapAdvise::MADV_NOHUGEPAGE };
        // This fails only on a kernel without huge pages.
        let _ = region.advise(advice);
        Ok(region)
    }

    /// Faults in the next `bytes`, a multiple of the page size, and keeps them out of swap if it may.
    pub fn lock_more(&mut self, bytes: usize) -> nix::Result<()> {
        let start = self.next(bytes)?;
        // SAFETY: `next` has checked that the range is within the mapping.
        match unsafe { mlock(start, bytes) } {
            Ok(()) => self.used += bytes,
            Err(_) => self.touch_more(bytes)?,
        }
        Ok(())
    }

    /// Faults in the next `bytes` by writing to each page.
    pub fn touch_more(&mut self, bytes: usize) -> nix::Result<()> {
        let start = self.next(bytes)?.cast::<u8>();
        for offset in (0..bytes).step_by(MIN_PAGE_BYTES) {
            // SAFETY: `next` has checked that the range is within the mapping, which is writable.
            unsafe { start.add(offset).write_volatile(0) };
        }
        self.used += bytes;
        Ok(())
    }

    /// MADV_FREE: the pages stay until the kernel runs short, and it then takes them without swap.
    pub fn free_lazily(&self) -> nix::Result<()> {
        self.advise(MmapAdvise::MADV_FREE)
    }

    /// mincore(2)
    pub fn resident_pages(&self) -> nix::Result<usize> {
        let mut flags = vec![0_u8; self.length.div_ceil(MIN_PAGE_BYTES)];
        // SAFETY: the kernel writes one byte for each page of the mapping, and `flags` has as many.
        Errno::result(unsafe {
            libc::mincore(self.address.as_ptr(), self.length, flags.as_mut_ptr())
        })?;
        Ok(flags.iter().filter(|&&flag| flag & 1 != 0).count())
    }

    fn next(&self, bytes: usize) -> nix::Result<NonNull<c_void>> {
        if bytes > self.length - self.used {
            return Err(Errno::ENOMEM);
        }
        // SAFETY: `used` is at most the mapping's length.
        Ok(unsafe { self.address.byte_add(self.used) })
    }

    fn advise(&self, advice: MmapAdvise) -> nix::Result<()> {
        // SAFETY: the range is this mapping, whose contents nothing reads.
        unsafe { madvise(self.address, self.length, advice) }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping, and no pointer into it outlives `self`.
        let _ = unsafe { munmap(self.address, self.length) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_is_resident_as_far_as_it_was_faulted_in_and_has_an_end() {
        let mut region = Region::new(1 << 20, false).unwrap();
        assert_eq!(region.resident_pages(), Ok(0));
        region.lock_more(256 << 10).unwrap();
        let first = region.resident_pages().unwrap();
        region.touch_more(512 << 10).unwrap();
        assert!(first > 0 && region.resident_pages() == Ok(3 * first));
        assert_eq!(region.touch_more(4 << 20), Err(Errno::ENOMEM));
    }
}
