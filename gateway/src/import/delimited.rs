//! CSV, with whichever separator it has.

use super::layout::Source;
use super::sheet::{self, Cell, MOST_COLUMNS, Record};
use super::{Options, Row, cell, quotes};
use crate::text;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

pub fn read(text: &str, options: &Options, warnings: &mut Vec<String>) -> Result<Vec<Row>, String> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let text = without_title(&text);
    let first = text.lines().find(|line| line.contains(char::is_alphanumeric)).unwrap_or_default();
    // Excel's own way of naming the separator.
    let declared =
        first.strip_prefix("sep=").and_then(|rest| rest.chars().next()).filter(char::is_ascii);
    let commonest = SEPARATORS.into_iter().rev().max_by_key(|&own| first.matches(own).count());
    let separator = declared.or(commonest).unwrap_or(',');
    let width =
        text.lines().find(|own| own.contains(char::is_alphanumeric) && !own.starts_with("sep="));
    let width = width.unwrap_or_default().split(separator).count();
    let text = quotes::check(&text, separator, width, warnings)?;
    let rows = || records(&text, separator).skip(usize::from(declared.is_some()));
    sheet::read(rows, Source::File, None, options)
}

fn records(text: &str, separator: char) -> impl Iterator<Item = Result<Record, String>> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator as u8).has_headers(false).flexible(true);
    let mut lines = (1, 0);
    let records = builder.from_reader(text.as_bytes()).into_records().map(move |record| {
        let record = record.map_err(|error| error.to_string())?;
        // The reader places a record before any empty lines that it skipped.
        let from = record.position().map_or(0, |position| position.byte() as usize);
        let start =
            from + text.as_bytes()[from..].iter().take_while(|&&byte| byte == b'\n').count();
        lines = (lines.0 + text::line_at(&text.as_bytes()[lines.1..], start - lines.1) - 1, start);
        let cells = record.iter().map(cell::trim).enumerate().filter(|(_, own)| !own.is_empty());
        let cells = cells
            .take(MOST_COLUMNS + 1)
            .map(|(column, text)| Cell { column, text: Ok(text.into()) });
        Ok(Record { place: format!("line {}", lines.0), cells: cells.collect() })
    });
    records.filter(|own| !own.as_ref().is_ok_and(|own| own.cells.is_empty()))
}

/// Blanks what stands above the headings, unless it may be a row or names the separator.
fn without_title(text: &str) -> String {
    let has_id = |line: &str| line.split(SEPARATORS).any(cell::is_id);
    let above = text.lines().take_while(|line| !has_id(line) && !line.starts_with("sep="));
    let count = sheet::headings_among(above.map(|line| line.split(SEPARATORS))).unwrap_or(0);
    "\n".repeat(count) + text.splitn(count + 1, '\n').last().unwrap_or_default()
}
