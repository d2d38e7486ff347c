//! Finds where the rows of a JSON file end. They are objects, one after another or in one array.

use crate::error::{Error, Result};
use crate::formats::text::input::Splitter;

/// Follows the strings and the brackets. It puts spaces over the array round the rows and over the
/// commas between them, so that every chunk is a plain sequence of objects.
#[derive(Default)]
pub(super) struct RowEnds {
    /// How many brackets of the current row are open.
    depth: usize,
    in_array: bool,
    in_string: bool,
    after_backslash: bool,
}

impl Splitter for RowEnds {
    fn last_end(&mut self, pending: &mut [u8], from: usize) -> Option<usize> {
        let mut end = None;
        for (at, byte) in pending.iter_mut().enumerate().skip(from) {
            if self.in_string {
                match (*byte, std::mem::take(&mut self.after_backslash)) {
                    (b'\\', false) => self.after_backslash = true,
                    (b'"', false) => self.in_string = false,
                    // No string holds a line end, so the parser will refuse this chunk.
                    (b'\n', _) => end = Some(at + 1),
                    _ => {}
                }
                continue;
            }
            match (*byte, self.depth, self.in_array) {
                (b'"', ..) => self.in_string = true,
                (b'[', 0, false) => (*byte, self.in_array) = (b' ', true),
                (b']', 0, true) => (*byte, self.in_array) = (b' ', false),
                (b',', 0, true) => *byte = b' ',
                (b'{' | b'[', ..) => self.depth += 1,
                (b'}' | b']' | b'\n', 0, _) => end = Some(at + 1),
                (b'}' | b']', 1, _) => (self.depth, end) = (0, Some(at + 1)),
                (b'}' | b']', ..) => self.depth -= 1,
                _ => {}
            }
        }
        end
    }

    fn finish(&self) -> Result<()> {
        if self.in_array { Err(Error::malformed("its array is never closed")) } else { Ok(()) }
    }
}
