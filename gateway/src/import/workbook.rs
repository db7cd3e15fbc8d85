//! An Excel workbook. Each of its sheets is read as a CSV file is.

use std::io::{self, Cursor, Read};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx, XlsxError};

use super::layout::Source;
use super::sheet::{self, Cell, Record};
use super::{Kind, Options, Row, cell};

/// A small file can unpack to any size.
const LARGEST_UNPACKED: u64 = 256 << 20;
/// In all its cells together, in bytes.
const MOST_TEXT: usize = 16 << 20;

/// Whether the bytes are a workbook of any sort: a zip archive, or a compound file.
pub fn is_one(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0")
}

pub fn read(
    bytes: &[u8],
    options: &Options,
    warnings: &mut Vec<String>,
) -> Result<Vec<Row>, String> {
    const WAY_ROUND: &str = "save it as .xlsx or CSV";
    if !bytes.starts_with(b"PK") {
        return Err(format!("this is an old .xls file, or has a password; {WAY_ROUND}, with none"));
    }
    let damaged =
        |why: &dyn std::error::Error| format!("the workbook is damaged or cut short: {why}");
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(|why| damaged(&why))?;
    let mut unpacked = 0;
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(|why| damaged(&why))?;
        let mut part = part.take(LARGEST_UNPACKED + 1 - unpacked);
        unpacked += io::copy(&mut part, &mut io::sink()).map_err(|why| damaged(&why))?;
        if unpacked > LARGEST_UNPACKED {
            let most = LARGEST_UNPACKED >> 20;
            return Err(format!("the workbook unpacks to more than {most} MiB; save it as CSV"));
        }
    }
    let other =
        || format!("this is a zip archive, such as .ods, and no .xlsx workbook; {WAY_ROUND}");
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(|_| other())?;
    let sheets = book.sheets_metadata().to_vec();
    if sheets.is_empty() {
        return Err(other());
    }
    let (mut rows, mut room, mut first_complaint) = (Vec::new(), MOST_TEXT, None);
    for own in sheets.iter().filter(|own| own.typ == SheetType::WorkSheet) {
        if own.visible != SheetVisible::Visible {
            warnings.push(format!("the sheet `{}` is hidden, and is not read", own.name));
            continue;
        }
        let records = records(&mut book, &own.name, &mut room).map_err(|why| damaged(&why))?;
        if room == 0 {
            return Err(format!(
                "the cells hold more than {} MiB; save it as CSV",
                MOST_TEXT >> 20
            ));
        }
        let above = records.iter().map(texts).take_while(|row| !row.clone().any(cell::is_id));
        let start = sheet::headings_among(above);
        let has_ids = records.iter().flat_map(texts).any(cell::is_id);
        let records = || records.iter().skip(start.unwrap_or(0)).cloned().map(Ok);
        match sheet::read(records, Source::Sheet, Kind::of_sheet(&own.name), options) {
            Ok(mut more) => rows.append(&mut more),
            // Such as a sheet of instructions.
            Err(why) if start.is_none() && !has_ids => {
                warnings
                    .push(format!("the sheet `{}` has no column `id`, and is not read", own.name));
                first_complaint.get_or_insert(why);
            }
            Err(why) => return Err(why),
        }
    }
    first_complaint.filter(|_| rows.is_empty()).map_or(Ok(rows), Err)
}

fn texts(record: &Record) -> impl Iterator<Item = &str> + Clone {
    record.cells.iter().filter_map(|own| own.text.as_deref().ok())
}

/// It stops when the text has used up `room`, since every cell may share one long string.
fn records(
    book: &mut Xlsx<Cursor<&[u8]>>,
    sheet: &str,
    room: &mut usize,
) -> Result<Vec<Record>, XlsxError> {
    let (mut reader, mut cells) = (book.worksheet_cells_reader(sheet)?, Vec::new());
    while let Some(own) = reader.next_cell_with_formula_metadata()?.filter(|_| *room > 0) {
        let text = match own.value {
            DataRef::Empty if own.formula.is_some() => {
                Err("its formula has no value yet; open the workbook and save it".into())
            }
            DataRef::Empty => continue,
            DataRef::String(text) => Ok(cell::trim(&text).to_owned()),
            DataRef::SharedString(text) => Ok(cell::trim(text).to_owned()),
            DataRef::Int(number) => Ok(number.to_string()),
            DataRef::Float(number) => Ok(number.to_string()),
            DataRef::Bool(truth) => Ok(truth.to_string()),
            DataRef::Error(error) => Err(format!("the cell has the error {error}")),
            DataRef::DateTime(_) | DataRef::DateTimeIso(_) | DataRef::DurationIso(_) => {
                Err("the cell is a date or a time; format it as text, and type it again".into())
            }
        };
        let (Ok(shown) | Err(shown)): &Result<String, String> = &text;
        if !shown.is_empty() {
            *room = room.saturating_sub(shown.len() + 1);
            cells.push((own.pos.0, Cell { column: own.pos.1 as usize, text }));
        }
    }
    cells.sort_by_key(|(row, cell)| (*row, cell.column));
    let (mut records, mut last) = (Vec::<Record>::new(), None);
    for (row, cell) in cells {
        match records.last_mut().filter(|_| last == Some(row)) {
            Some(record) => record.cells.push(cell),
            None => {
                let place = format!("sheet `{sheet:.31}`, row {}", u64::from(row) + 1);
                records.push(Record { place, cells: vec![cell] });
            }
        }
        last = Some(row);
    }
    Ok(records)
}
