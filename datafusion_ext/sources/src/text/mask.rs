//! Tests many bytes at once, in safe code that the compiler turns into vector instructions.

/// A bit for each of `bytes` that passes `test`, the first byte's lowest. `N` is at most 64.
#[inline(always)]
pub(super) fn mask<const N: usize>(bytes: &[u8; N], test: impl Fn(u8) -> bool) -> u64 {
    let mut flags = [0; N];
    for (flag, &byte) in flags.iter_mut().zip(bytes) {
        *flag = u8::from(test(byte));
    }
    let mut bits = 0;
    for (index, eight) in flags.as_chunks::<8>().0.iter().enumerate() {
        // The product has the lowest bit of each of the eight bytes in its highest byte.
        bits |=
            (u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56) << (8 * index);
    }
    bits
}

/// The places in some bytes of any of four values.
pub(super) struct Finder<'a> {
    bytes: &'a [u8],
    wanted: [u8; 4],
    /// The end of the 64 bytes that `found` is for.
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
        self.found = match rest.first_chunk::<64>() {
            Some(block) => mask(block, is_wanted),
            None => rest.iter().rev().fold(0, |bits, &byte| bits << 1 | u64::from(is_wanted(byte))),
        };
        self.end += 64;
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
        let at = self.end - 64 + self.found.trailing_zeros() as usize;
        self.found &= self.found - 1;
        Some(at)
    }
}
