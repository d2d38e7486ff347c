//! Spells out the characters that JSON escapes as two surrogates. Arrow 59 decodes those of every
//! second plane wrongly, so that U+20BB7 would become U+10BB7.

use std::borrow::Cow;

/// The bytes of `\ud842\udfb7`.
const PAIR: usize = 12;

/// The same JSON, with such characters in UTF-8.
pub(super) fn without_surrogates(json: &[u8]) -> Cow<'_, [u8]> {
    let mut written = Vec::new();
    let mut copied = 0;
    let mut next = 0;
    while let Some(found) = json.get(next..).and_then(|rest| memchr::memchr(b'\\', rest)) {
        let at = next + found;
        // This passes over the escaped byte, which may be a backslash too.
        next = at + 2;
        if let Some(character) = json.get(at..at + PAIR).and_then(character) {
            written.extend_from_slice(&json[copied..at]);
            written.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            next = at + PAIR;
            copied = next;
        }
    }
    if copied == 0 {
        return Cow::Borrowed(json);
    }
    written.extend_from_slice(&json[copied..]);
    Cow::Owned(written)
}

fn character(pair: &[u8]) -> Option<char> {
    let unit = |escape: &[u8]| {
        u16::from_str_radix(std::str::from_utf8(escape.strip_prefix(b"\\u")?).ok()?, 16).ok()
    };
    let (high, low) = pair.split_at(PAIR / 2);
    let first = char::decode_utf16([unit(high)?, unit(low)?]).next()?.ok();
    first.filter(|character| character.len_utf16() == 2)
}
