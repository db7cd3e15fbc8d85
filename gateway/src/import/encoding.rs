//! Text in a code page, as Excel's plain CSV is. Such a file does not say which it has.

use encoding_rs::{Encoding, WINDOWS_1252};

use crate::text;

/// No Western word has so many letters in a row that are not ASCII, and most others do.
const LONGEST_RUN: usize = 3;

/// The text, and a warning if its encoding is a guess.
pub fn decode(bytes: &[u8], label: Option<&str>) -> Result<(String, Option<String>), String> {
    if let Some(label) = label {
        let unknown = || format!("`{label}` is no encoding's name, as `windows-1250` is");
        let (text, encoding, is_damaged) =
            Encoding::for_label(label.as_bytes()).ok_or_else(unknown)?.decode(bytes);
        let whole = (!is_damaged).then(|| (text.into_owned(), None));
        return whole.ok_or_else(|| format!("the text is not {}", encoding.name()));
    }
    let complaint = match text::decode(bytes) {
        Ok(text) => return Ok((text, None)),
        Err(why) if bytes.contains(&0) => return Err(why),
        Err(why) => why,
    };
    let (text, _) = WINDOWS_1252.decode_without_bom_handling(bytes);
    let has_run = text
        .split(|c: char| c.is_ascii() || c == '\u{a0}')
        .any(|run| run.chars().count() > LONGEST_RUN);
    if is_mostly_utf_8(bytes) || has_run || text.contains(|c: char| !c.is_ascii() && c.is_control())
    {
        return Err(format!(
            "{complaint}, or name its code page, as in --encoding windows-1252 or windows-1251"
        ));
    }
    let sample =
        text.split(|c: char| c.is_control() || ",;|\"".contains(c)).find(|own| !own.is_ascii());
    // The sample may be from any column, and a password must not be shown.
    let has_passwords = text.to_lowercase().contains("password");
    let sample = sample.filter(|_| !has_passwords).map(|own| format!(", as in `{own:.40}`"));
    let warning = format!(
        "the file is not UTF-8, and is read as Windows-1252{}; --encoding names another code page",
        sample.unwrap_or_default()
    );
    Ok((text.into_owned(), Some(warning)))
}

/// Windows-1252 has pairs that are UTF-8 by accident, such as `ß“`. Those are seldom Western
/// letters, which settles a tie.
fn is_mostly_utf_8(bytes: &[u8]) -> bool {
    let valid =
        || bytes.utf8_chunks().flat_map(|own| own.valid().chars()).filter(|c| !c.is_ascii());
    let invalid = bytes.utf8_chunks().filter(|own| !own.invalid().is_empty()).count();
    valid().count() + usize::from(valid().any(|c| ('À'..='ÿ').contains(&c))) > invalid
}
