//! A sheet: headings, and then a user, a group or a member on each row.

use serde_json::Value;

use super::columns::field_name;
use super::layout::{Layout, Role, Source};
use super::patch::Patch;
use super::{Kind, MOST_ROWS, Options, Row, cell};

/// Excel's own limit.
pub const MOST_COLUMNS: usize = 16_384;

/// A row that is not blank.
#[derive(Debug, Clone)]
pub struct Record {
    pub place: String,
    /// Those that are not blank, in order.
    pub cells: Vec<Cell>,
}

#[derive(Debug, Clone)]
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

/// `all` gives the records from the start each time. `hint` is the kind that the sheet is named for.
pub fn read<I: Iterator<Item = Result<Record, String>>>(
    all: impl Fn() -> I,
    source: Source,
    hint: Option<Kind>,
    options: &Options,
) -> Result<Vec<Row>, String> {
    let mut records = all();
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
    // Files that were joined have their headings again.
    let are_headings = |cells: &[Cell]| {
        let is_heading = |own: &Cell| own.text.as_ref().ok() == headings.get(own.column);
        cells.len() == first.cells.len() && cells.iter().all(is_heading)
    };
    let filled = || {
        let rows = all().skip(1).take(MOST_ROWS).flatten().filter(|own| !are_headings(&own.cells));
        let mut filled = vec![false; count];
        let columns = rows.flat_map(|own| own.cells).map(|own| own.column);
        columns.filter(|own| *own < count).for_each(|own| filled[own] = true);
        filled
    };
    let has_group = headings.iter().any(|own| field_name(own) == "group");
    let given = match (hint, options.kind) {
        // This is how a sheet of users puts them in their groups.
        (Some(Kind::Users), Some(Kind::Members)) if has_group => options.kind,
        (Some(_), Some(_)) => hint,
        (_, kind) => kind,
    };
    let mut layout =
        Layout::new(headings.clone(), filled, given, hint, options).map_err(at_first)?;
    layout.source = source;
    let members = layout.roles.iter().find_map(|role| match role {
        Role::Field(own) if own.path == "members" => Some(*own),
        _ => None,
    });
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
        if are_headings(&cells) {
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
        // In a row that replaces, an empty cell is an empty list.
        let is_empty = |members: &_| fields.iter().all(|(own, _)| own != members);
        if let Some(members) =
            members.filter(|own| key.is_some() && !options.merge && is_empty(own))
        {
            fields.push((members, Value::Array(Vec::new())));
        }
        if key.is_some() || !fields.is_empty() {
            let patch = Patch::new(layout.kind, fields).map_err(|why| format!("{place}: {why}"))?;
            rows.push(Row::new(place, &layout, key, patch));
        }
    }
    Ok(rows)
}
