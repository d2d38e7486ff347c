//! Asks the processor for memory that a loop will soon need. Without the instruction, nothing
//! happens, and the loops are only slower.

/// The bytes of a cache line.
pub const LINE: usize = 64;

/// Starts to load the line at `address` into the second-level cache. The address may be invalid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Calls `visit` for each of `slices` in turn, while a later one is loaded. A processor
/// notices a sequential read only after its first kilobyte or so, which is all that these have.
#[inline]
pub fn read_ahead<'a, T>(slices: &[&'a [T]], mut visit: impl FnMut(usize, &'a [T])) {
    const MOST_BYTES: usize = 2 << 10;
    for (number, slice) in slices.iter().enumerate() {
        if let Some(&later) = slices.get(number + 2) {
            for offset in (0..size_of_val(later).min(MOST_BYTES)).step_by(LINE) {
                prefetch(later.as_ptr().wrapping_byte_add(offset));
            }
        }
        visit(number, slice);
    }
}
