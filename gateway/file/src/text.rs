//! Text as people really save it.

use std::path::Path;

/// Reads a file of up to `most` bytes, and decodes it as [`decode`] does.
pub fn read(path: &Path, most: u64) -> Result<String, String> {
    decode(&crate::read_naming(path, most)?).map_err(|why| format!("{}: {why}", path.display()))
}

/// Decodes UTF-8, or UTF-16, which Windows tools write. A byte-order mark is dropped.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    // Without a mark, UTF-16 shows in the zero half of its first, ASCII, character.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            format!(
                "line {} is not UTF-8; save the text as UTF-8",
                line_at(bytes, error.valid_up_to())
            )
        }),
    }?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> =
        char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok).collect();
    text.filter(|text| rest.is_empty() && !text.contains('\0'))
        .ok_or_else(|| "the text is neither UTF-8 nor UTF-16; save it as UTF-8".to_owned())
}

/// The line, counted from 1, that the byte at `offset` is on.
pub fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}a = \"é\"");
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "a = \"é\"");
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a\nb\xe9").unwrap_err(), "line 2 is not UTF-8; save the text as UTF-8");
    }
}
