//! A sheet: headings, and then a user, a group or a member on each row.

use super::columns::field_name;
use super::layout::{Layout, Role};
use super::patch::Patch;
use super::{Kind, MOST_ROWS, Options, Row, cell};

/// Excel's own limit.
pub const MOST_COLUMNS: usize = 16_384;

/// A row that is not blank.
#[derive(Debug)]
pub struct Record {
    pub place: String,
    /// Those that are not blank, in order.
    pub cells: Vec<Cell>,
}

#[derive(Debug)]
pub struct Cell {
    /// Counted from 0.
    pub column: usize,
    /// Or why it has none that can be used.
    pub text: Result<String, String>,
}

/// Which of some rows has the headings. A title may have the word `name`, so that counts less.
pub fn headings_among<'a>(
    rows: impl Iterator<Item = impl Iterator<Item = &'a str>> + Clone,
) -> Option<usize> {
    let with = |keys: &[&str]| {
        let is_key = |own| keys.contains(&&*field_name(cell::trim(own)));
        rows.clone().position(|mut cells| cells.any(is_key))
    };
    with(&["id", "user"]).or_else(|| with(&["name"]))
}

pub fn read(
    mut records: impl Iterator<Item = Result<Record, String>>,
    hint: Option<Kind>,
    options: &Options,
) -> Result<Vec<Row>, String> {
    let Some(first) = records.next().transpose()? else { return Ok(Vec::new()) };
    let at_first = |why| format!("{}: {why}", first.place);
    let count = first.cells.last().map_or(0, |own| own.column + 1);
    if count > MOST_COLUMNS {
        return Err(at_first(format!("there are more than {MOST_COLUMNS} columns")));
    }
    let mut headings = vec![String::new(); count];
    for Cell { column, text } in &first.cells {
        headings[*column] = text.clone().unwrap_or_default();
    }
    let layout = Layout::new(headings.clone(), options.kind, hint, options).map_err(at_first)?;
    let mut used = layout
        .roles
        .iter()
        .enumerate()
        .filter(|(_, own)| matches!(own, Role::Key | Role::Field(_)));
    if let Some((at, _)) = used.find(|(at, role)| layout.roles[..*at].contains(role)) {
        return Err(at_first(format!("there are two columns `{}`", field_name(&headings[at]))));
    }
    if !layout.identifies() {
        let needed = if layout.kind == Kind::Members { "user" } else { "id" };
        return Err(at_first(format!(
            "the first row must name the columns, and one of them `{needed}`"
        )));
    }
    let mut rows = Vec::new();
    for record in records {
        let Record { place, cells } = record?;
        if rows.len() == MOST_ROWS {
            return Err(format!("{place}: there are more than {MOST_ROWS} rows; split the file"));
        }
        // Files that were joined have their headings again.
        let is_heading = |own: &Cell| own.text.as_ref().ok() == headings.get(own.column);
        if cells.len() == first.cells.len() && cells.iter().all(is_heading) {
            continue;
        }
        let (mut key, mut fields) = (None, Vec::with_capacity(cells.len()));
        for Cell { column, text } in cells {
            let Some(heading) = headings.get(column).filter(|own| !own.is_empty()) else {
                return Err(format!("{place}: column {} has no heading", column + 1));
            };
            let blame = |why| format!("{place}: {}: {why}", field_name(heading));
            match layout.roles[column] {
                Role::Key => key = Some(cell::read_key(&text.map_err(blame)?)),
                Role::Field(own) => {
                    let value = text.and_then(|text| cell::read(&own.of, &text));
                    fields.push((own, value.map_err(blame)?));
                }
                Role::Ignored => {}
                Role::Unknown => return Err(at_first(layout.unknown())),
            }
        }
        if key.is_some() || !fields.is_empty() {
            let patch = Patch::new(layout.kind, fields).map_err(|why| format!("{place}: {why}"))?;
            rows.push(Row::new(place, &layout, key, patch));
        }
    }
    Ok(rows)
}
