//! A spreadsheet's CSV: headings, and then a user, a group or a member on each row.

use serde::de::value::MapDeserializer;

use super::cell::Cell;
use super::{Kind, Row, entry, field_name, key_field};
use crate::text;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

pub(super) fn read(text: &str, kind: Option<Kind>) -> Result<Vec<Row>, String> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let text = without_title(&text);
    let first = text.lines().find(|line| line.contains(char::is_alphanumeric)).unwrap_or_default();
    // Excel's own way of naming the separator.
    let declared =
        first.strip_prefix("sep=").and_then(|rest| rest.chars().next()).filter(char::is_ascii);
    let commonest = SEPARATORS.into_iter().rev().max_by_key(|&own| first.matches(own).count());
    let separator = declared.or(commonest).unwrap_or(',');
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator as u8).has_headers(false).flexible(true).trim(csv::Trim::All);
    let mut lines = (1, 0);
    let records = builder.from_reader(text.as_bytes()).into_records().map(|record| {
        let record = record.map_err(|error| error.to_string())?;
        // The reader places a record before any empty lines that it skipped.
        let from = record.position().map_or(0, |position| position.byte() as usize);
        let start =
            from + text.as_bytes()[from..].iter().take_while(|&&byte| byte == b'\n').count();
        lines = (lines.0 + text::line_at(&text.as_bytes()[lines.1..], start - lines.1) - 1, start);
        Ok((format!("line {}", lines.0), record))
    });
    let is_blank = |record: &csv::StringRecord| record.iter().all(str::is_empty);
    let records = records
        .filter(|record: &Result<_, String>| !record.as_ref().is_ok_and(|(_, own)| is_blank(own)));
    let mut records = records.skip(usize::from(declared.is_some()));
    let Some((place, headings)) = records.next().transpose()? else { return Ok(Vec::new()) };
    let headings: Vec<String> = headings.iter().map(|own| field_name(unquote(own))).collect();
    if let Some(twice) = (1..headings.len())
        .find(|&at| !headings[at].is_empty() && headings[..at].contains(&headings[at]))
    {
        return Err(format!("{place}: there are two columns `{}`", headings[twice]));
    }
    let kind = kind.unwrap_or_else(|| Kind::of(headings.iter().map(String::as_str)));
    let needed = if kind == Kind::Members { "user" } else { "id" };
    if !headings.iter().any(|heading| heading == needed) {
        return Err(format!(
            "{place}: the first row must name the columns, and one of them `{needed}`"
        ));
    }
    let read = |(place, record): (String, csv::StringRecord)| {
        let mut cells = Vec::new();
        for (column, cell) in
            record.iter().map(unquote).enumerate().filter(|(_, cell)| !cell.is_empty())
        {
            let heading = headings.get(column).filter(|heading| !heading.is_empty());
            let heading =
                heading.ok_or_else(|| format!("{place}: column {} has no heading", column + 1))?;
            cells.push((heading.as_str(), Cell(cell)));
        }
        let key = cells
            .extract_if(.., |(heading, _)| *heading == key_field(kind))
            .next()
            .map(|(_, cell)| cell.0);
        let has_members = headings.iter().any(|heading| heading == "members");
        let entry = entry(kind, key, has_members, MapDeserializer::new(cells.into_iter()));
        entry.map_err(|why| format!("{place}: {why}")).map(|entry| Row { place, entry })
    };
    records.map(|record| record.and_then(read)).collect()
}

/// Blanks what stands above the headings, unless it may be a row or names the separator.
fn without_title(text: &str) -> String {
    let is_key = |cell| matches!(&*field_name(unquote(cell)), "id" | "user");
    let mut above =
        text.lines().take_while(|line| !line.contains('@') && !line.starts_with("sep="));
    let count = above.position(|line| line.split(SEPARATORS).map(str::trim).any(is_key));
    let count = count.unwrap_or(0);
    "\n".repeat(count) + text.splitn(count + 1, '\n').last().unwrap_or_default()
}

/// Quotes that follow a space after the separator are not taken for quotes by the reader.
fn unquote(cell: &str) -> &str {
    let inner = cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    inner.filter(|inner| !inner.contains('"')).unwrap_or(cell).trim()
}
