//! Clears what this process has freed, the buffers of the decoders that are written in C among it.

use std::hint::black_box;

/// From now on glibc's malloc has one heap, and gives none of it back to the kernel uncleared.
pub fn keep_freed_memory() {
    #[cfg(target_env = "gnu")]
    for (parameter, value) in
        [(libc::M_MMAP_MAX, 0), (libc::M_TRIM_THRESHOLD, -1), (libc::M_ARENA_MAX, 1)]
    {
        // SAFETY: mallopt(3) takes two numbers, and may be called at any time.
        unsafe { libc::mallopt(parameter, value) };
    }
}

/// Overwrites what was freed since [`keep_freed_memory`], by allocating until the heap has to grow.
pub fn overwrite_freed_memory() {
    /// In case the heap does not grow through brk(2).
    const MAX_BYTES: usize = 256 << 20;
    let mut blocks = Vec::new();
    let mut total = 0;
    for size in [1 << 20, 64 << 10, 4 << 10, 256] {
        let end = end_of_heap();
        while end_of_heap() == end && total < MAX_BYTES {
            // Not zeros, which calloc(3) may take for granted.
            blocks.push(black_box(vec![0xff_u8; size]));
            total += size;
        }
    }
}

fn end_of_heap() -> usize {
    // SAFETY: with 0, sbrk(2) changes nothing.
    unsafe { libc::sbrk(0) as usize }
}
