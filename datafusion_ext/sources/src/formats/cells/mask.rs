//! Tests many bytes at once, in code that the compiler turns into vector instructions.

/// A mask has a bit for each of so many bytes.
pub(crate) const BLOCK: usize = 64;

/// A bit for each of `bytes` that passes `test`, the first byte's lowest. `N` is a multiple of 16,
/// and at most [`BLOCK`].
#[inline(always)]
pub(crate) fn mask<const N: usize>(bytes: &[u8; N], test: impl Fn(u8) -> bool) -> u64 {
    let mut bits = 0;
    for (index, sixteen) in bytes.as_chunks::<16>().0.iter().enumerate() {
        let mut flags = [0; 16];
        for (flag, &byte) in flags.iter_mut().zip(sixteen) {
            *flag = u8::from(test(byte)).wrapping_neg();
        }
        bits |= gather(&flags) << (16 * index);
    }
    bits
}

/// A bit for each of `flags`, which are 0 or 255.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn gather(flags: &[u8; 16]) -> u64 {
    use std::arch::x86_64::{_mm_loadu_si128, _mm_movemask_epi8};
    // SAFETY: every x86-64 processor has SSE2, and the load takes the 16 bytes at any alignment.
    u64::from(unsafe { _mm_movemask_epi8(_mm_loadu_si128(flags.as_ptr().cast())) } as u16)
}

/// A bit for each of `flags`, which are 0 or 255.
#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
fn gather(flags: &[u8; 16]) -> u64 {
    // The product has the lowest bit of each of the eight bytes in its highest byte.
    let eight =
        |word: u64| (word & 0x0101_0101_0101_0101).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    let all = u128::from_le_bytes(*flags);
    eight(all as u64) | eight((all >> 64) as u64) << 8
}

/// Each bit says whether an odd number of `bits` are set up to it and with it.
#[inline(always)]
pub(crate) fn running_parity(bits: u64) -> u64 {
    [1, 2, 4, 8, 16, 32].into_iter().fold(bits, |bits, shift| bits ^ bits << shift)
}

/// The places in some bytes of any of four values.
pub(crate) struct Finder<'a> {
    bytes: &'a [u8],
    wanted: [u8; 4],
    /// The end of the block that `found` is for.
    end: usize,
    found: u64,
}

impl<'a> Finder<'a> {
    pub fn new(bytes: &'a [u8], from: usize, wanted: [u8; 4]) -> Self {
        Self { bytes, wanted, end: from, found: 0 }
    }

    #[inline]
    fn refill(&mut self) -> Option<()> {
        let [a, b, c, d] = self.wanted;
        let is_wanted = |byte| (byte == a) | (byte == b) | (byte == c) | (byte == d);
        let rest = self.bytes.get(self.end..).filter(|rest| !rest.is_empty())?;
        self.found = match rest.first_chunk::<BLOCK>() {
            Some(block) => mask(block, is_wanted),
            None => rest.iter().rev().fold(0, |bits, &byte| bits << 1 | u64::from(is_wanted(byte))),
        };
        self.end += BLOCK;
        Some(())
    }
}

impl Iterator for Finder<'_> {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        while self.found == 0 {
            self.refill()?;
        }
        let at = self.end - BLOCK + self.found.trailing_zeros() as usize;
        self.found &= self.found - 1;
        Some(at)
    }
}
