//! The quotes in CSV text. The CSV reader takes one for text if a space is before it, and lets one
//! that is never closed swallow the rest of the file.

use super::cell;

/// The text without the spaces before opening quotes. `width` is the number of headings.
pub fn check(
    text: &str,
    separator: char,
    width: usize,
    warnings: &mut Vec<String>,
) -> Result<String, String> {
    let is_space = |c: char| c.is_whitespace() && c != separator && c != '\n';
    let ends = [separator, '\n'];
    let (mut kept, mut rest) = (String::with_capacity(text.len()), text);
    let (mut line, mut doubtful) = (1, None);
    while !rest.is_empty() {
        let bare = rest.trim_start_matches(is_space);
        let mut from = 0;
        match bare.strip_prefix('"').map(split_quoted) {
            Some(None) if bare.len() == rest.len() => {
                return Err(format!("line {line}: a quote is never closed; close or remove it"));
            }
            Some(Some((inner, after))) => {
                // After a space, only a whole cell on one line is surely meant to be quoted.
                let next = after.trim_start_matches(is_space).chars().next();
                let is_whole = !inner.contains('\n') && next.is_none_or(|c| ends.contains(&c));
                if is_whole || bare.len() == rest.len() {
                    (rest, from) = (bare, bare.len() - after.len());
                    if inner.lines().skip(1).any(|own| is_row(own, separator, width)) {
                        doubtful.get_or_insert((line, 0)).1 += 1;
                    }
                }
            }
            _ => {}
        }
        let end = rest[from..].find(ends).map_or(rest.len(), |at| from + at + 1);
        line += rest[..end].matches('\n').count();
        kept += &rest[..end];
        rest = &rest[end..];
    }
    warnings.extend(doubtful.map(|(line, count): (usize, usize)| {
        let more = if count > 1 { format!(" ({count} cells do)") } else { String::new() };
        format!(
            "line {line}: a quoted cell holds lines that look like rows{more}, and they are not \
             read as rows; look for a stray quote"
        )
    }));
    Ok(kept)
}

/// What is before the closing quote, and what is after it. A doubled quote does not close.
fn split_quoted(text: &str) -> Option<(&str, &str)> {
    let mut from = 0;
    loop {
        let at = from + text[from..].find('"')?;
        if !text[at + 1..].starts_with('"') {
            return Some((&text[..at], &text[at + 1..]));
        }
        from = at + 2;
    }
}

/// A line with nothing but IDs is more likely a part of a list, unless it has a row's width.
fn is_row(line: &str, separator: char, width: usize) -> bool {
    let cells = || line.split(separator).filter(|own| !own.trim().is_empty());
    cells().any(cell::is_id) && (cells().count() == width || !cells().all(cell::is_id))
}
