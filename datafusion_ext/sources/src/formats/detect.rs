//! Tells the format of a file from its name and its first bytes.

use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    Parquet,
    Arrow,
    /// CSV or JSON, perhaps compressed.
    Text,
}

/// The extension in lower case, without that of a compression.
pub(super) fn extension(name: &str) -> String {
    let name = name.rsplit('/').next().unwrap_or_default().to_ascii_lowercase();
    let packed = ["gz", "gzip", "zst", "zstd", "bz2", "xz", "lz4", "br", "snappy", "deflate"];
    let mut parts = name.split('.').skip(1).collect::<Vec<_>>().into_iter().rev();
    parts.find(|part| !packed.contains(part)).unwrap_or_default().into()
}

impl Format {
    pub fn by_name(name: &str) -> Option<Self> {
        match extension(name).as_str() {
            "parquet" => Some(Self::Parquet),
            "arrow" | "arrows" | "feather" | "ipc" => Some(Self::Arrow),
            "csv" | "tsv" | "tab" | "json" | "jsonl" | "ndjson" => Some(Self::Text),
            _ => None,
        }
    }

    /// Parquet or Arrow, if `magic` is the start of one.
    pub fn by_magic(magic: &[u8]) -> Option<Self> {
        match magic {
            [b'P', b'A', b'R', b'1', ..] => Some(Self::Parquet),
            [b'A', b'R', b'R', b'O', b'W', b'1', ..] | [0xFF, 0xFF, 0xFF, 0xFF, ..] => {
                Some(Self::Arrow)
            }
            _ => None,
        }
    }

    pub fn detect(name: &str, magic: &[u8]) -> Result<Self> {
        match (Self::by_name(name), Self::by_magic(magic)) {
            (Some(Self::Text), _) | (None, None) => Ok(Self::Text),
            (_, Some(format)) => Ok(format),
            (Some(_), None) if magic.is_empty() => Err(Error::malformed("it is empty")),
            (Some(_), None) if magic.starts_with(b"PARE") => {
                Err(Error::unsupported("it is an encrypted Parquet file"))
            }
            (Some(_), None) => Err(unreadable(magic).unwrap_or_else(|| {
                Error::malformed("it is neither a Parquet nor an Arrow IPC file")
            })),
        }
    }
}

/// Names the format that starts with `magic`, if it is a well-known one that is not text.
pub(super) fn unreadable(magic: &[u8]) -> Option<Error> {
    const UNPACK: &str = "unpack it first";
    const DECRYPT: &str = "decrypt it first";
    const CONVERT: &str = "convert it to Parquet or CSV";
    let known: [(&[u8], &str, &str); 24] = [
        (b"\x1F\x8B", "compressed with gzip", UNPACK),
        (b"\x28\xB5\x2F\xFD", "compressed with Zstandard", UNPACK),
        (b"\xFD7zXZ\0", "compressed with xz", UNPACK),
        (b"\x04\x22\x4D\x18", "compressed with LZ4", UNPACK),
        (b"\xFF\x06\0\0sN", "compressed with Snappy", UNPACK),
        (b"\x1F\x9D", "compressed with compress", UNPACK),
        (b"7z\xBC\xAF\x27\x1C", "a 7z archive", UNPACK),
        (b"Rar!\x1A\x07", "a RAR archive", UNPACK),
        (b"PK\x03\x04", "a spreadsheet or a ZIP archive", "save it as CSV"),
        (b"\xD0\xCF\x11\xE0", "a spreadsheet", "save it as CSV"),
        (b"Salted__", "encrypted with OpenSSL", DECRYPT),
        (b"age-encryption.org/", "encrypted with age", DECRYPT),
        (b"-----BEGIN AGE ENC", "encrypted with age", DECRYPT),
        (b"-----BEGIN PGP MESSAGE", "encrypted with PGP", DECRYPT),
        (b"PARE\x15", "an encrypted Parquet file", DECRYPT),
        (
            b"PAR1\x15",
            "a Parquet file under another name or inside a compression",
            "rename or unpack it",
        ),
        (
            b"ARROW1\0\0",
            "an Arrow file under another name or inside a compression",
            "rename or unpack it",
        ),
        (
            b"\xFF\xFF\xFF\xFF",
            "an Arrow stream under another name or inside a compression",
            "rename or unpack it",
        ),
        (b"FEA1\0", "in version 1 of Feather", CONVERT),
        (b"Obj\x01", "an Avro file", CONVERT),
        (b"SQLite format 3\0", "an SQLite database", CONVERT),
        (b"\x89HDF", "an HDF5 file", CONVERT),
        (b"%PDF-", "a PDF document", CONVERT),
        (b"\xFF\xFE\0\0", "text in UTF-32", "save it as UTF-8"),
    ];
    let is_bzip2 = matches!(magic, [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, ..]);
    let found = known.into_iter().find(|(start, ..)| magic.starts_with(start));
    let (_, what, advice) = found.or(is_bzip2.then_some((b"", "compressed with bzip2", UNPACK)))?;
    Some(Error::unsupported(format!("it is {what}; {advice}")))
}
