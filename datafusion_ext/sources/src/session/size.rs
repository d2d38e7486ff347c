//! Reads a number of bytes as people write it.

/// Every unit is a power of two, whether it is written `M`, `MB` or `MiB`.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let text = text.trim();
    // The parser wants a digit first, which `+1G` and `.5G` lack.
    let number = text.strip_prefix('+').unwrap_or(text);
    let zero = if number.starts_with('.') { "0" } else { "" };
    let bytes = parse_size::Config::new().with_binary().parse_size(format!("{zero}{number}"));
    match bytes {
        Ok(bytes) => Ok(bytes.try_into().unwrap_or(usize::MAX)),
        Err(parse_size::Error::PosOverflow) => Ok(usize::MAX),
        Err(_) => Err("expected a size such as 512K, 128M or 1.5G".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::parse_size as size;

    #[test]
    fn sizes_count_in_powers_of_two() {
        assert_eq!(size("128M"), Ok(128 << 20));
        assert_eq!(size("1.5 GiB"), Ok(3 << 29));
        assert_eq!(size("4096"), Ok(4096));
        for half in [".5g", "+512mb", " 512 MiB ", "512.M", "524288kB", "536870912b"] {
            assert_eq!(size(half), Ok(1 << 29), "{half}");
        }
        for wrong in ["", "M", "-1M", "12Q", "1,5G"] {
            assert!(size(wrong).is_err(), "{wrong}");
        }
    }
}
