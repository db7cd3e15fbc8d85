//! A spreadsheet's cell, read and written as whatever its field is.

use floorcast_core::invisible::{self, is_invisible};
use serde_json::Value;

use super::columns::{Type, snake_case};

/// A spreadsheet takes a cell that begins with one of these for a formula.
const FORMULA: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
/// Excel writes TRUE and FALSE in its own language.
const YES: [&str; 10] = ["true", "yes", "y", "1", "x", "wahr", "vrai", "verdadero", "vero", "waar"];
const NO: [&str; 8] = ["false", "no", "n", "0", "falsch", "faux", "falso", "onwaar"];

fn is_blank(c: char) -> bool {
    c.is_whitespace() || is_invisible(c)
}

/// A cell without the space around it, and empty if it shows nothing.
pub fn trim(cell: &str) -> &str {
    // Quotes are left where the CSV reader has not been, as in a search for the headings.
    let cell = cell.trim();
    let inner = cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    let cell = inner.filter(|inner| !inner.contains('"')).unwrap_or(cell).trim();
    if cell.chars().all(is_blank) { "" } else { cell }
}

/// Whether a cell begins with an ID. An e-mail address or `Tel: 112` in a title does not.
pub fn is_id(cell: &str) -> bool {
    let cell = invisible::strip(cell);
    cell.trim().trim_start_matches('"').split_once(':').is_some_and(|(scheme, rest)| {
        ["sip", "sips", "tel"].iter().any(|own| scheme.eq_ignore_ascii_case(own))
            && rest.starts_with(|c: char| !c.is_whitespace())
    })
}

/// A name without what cannot be seen. Emoji, and scripts such as Persian, keep their joiners.
pub fn visible_name(name: &str) -> String {
    let mut visible = String::with_capacity(name.len());
    for c in name.chars() {
        if !invisible::is_hidden(c, visible.chars().next_back().unwrap_or(' ')) {
            visible.push(c);
        }
    }
    visible
}

/// What is not of its type is left as text, for the field to refuse in its own words.
pub fn read(of: &Type, cell: &str) -> Result<Value, String> {
    let word = cell.trim_matches(is_blank);
    Ok(match of {
        Type::Text => text(cell).into(),
        Type::Enum => snake_case(word).into(),
        Type::Boolean => match &*word.to_lowercase() {
            own if YES.contains(&own) => true.into(),
            own if NO.contains(&own) => false.into(),
            _ => return Err(format!("expected yes or no, and found `{cell}`")),
        },
        Type::Integer => integer(word)?.map_or_else(|| cell.into(), Value::from),
        Type::List(item) if !word.starts_with('[') => {
            let items = cell.split(|c: char| c.is_whitespace() || matches!(c, ',' | ';' | '|'));
            let items = items.filter(|own| !own.chars().all(is_blank));
            items.map(|own| read(item, own)).collect::<Result<_, _>>()?
        }
        Type::List(_) | Type::Object => {
            serde_json::from_str(word).map_err(|why| format!("it is not JSON: {why}"))?
        }
    })
}

/// A row's name, or its group.
pub fn read_key(cell: &str) -> String {
    text(cell.trim_matches(is_blank))
}

/// A whole number, as a spreadsheet's formats write one: `7.0`, `6.0E+04` or `60 000`. A point or
/// a comma before three digits may mark thousands or a fraction, and is not guessed at.
fn integer(cell: &str) -> Result<Option<i64>, String> {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|own| own.is_ascii_digit());
    let is_grouped = |by: &[char]| {
        let rest_fits = cell.split(by).skip(1).all(|group| group.len() == 3);
        cell.contains(by) && rest_fits && cell.split(by).all(is_digits)
    };
    if is_grouped(&['.', ',']) {
        return Err(format!("`{cell}` can be read in two ways; write it with digits only"));
    }
    let spaces = [' ', '\u{a0}', '\u{202f}', '\'', '’'];
    let plain = if is_grouped(&spaces) { cell.replace(spaces, "") } else { cell.replace(',', ".") };
    let number = plain.parse::<f64>().ok().filter(|own| own.fract() == 0.0 && own.abs() < 1e15);
    Ok(number.map(|own| own as i64))
}

/// Undoes what [`write`] does to text.
fn text(cell: &str) -> String {
    match cell.strip_prefix('\'') {
        Some(rest) if rest.starts_with(FORMULA) => rest.into(),
        Some(rest) => serde_json::from_str(rest).unwrap_or_else(|_| cell.into()),
        None => cell.into(),
    }
}

/// The plainest cell that is no formula, and reads back as the value.
pub fn write(of: &Type, value: &Value) -> String {
    let plain = match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" "),
        other => return other.to_string(),
    };
    // Where the separator is the semicolon, a spreadsheet begins a cell after each.
    let is_formula =
        |part: &str| part.trim_start_matches(|c| is_blank(c) || c == '"').starts_with(FORMULA);
    let will_do = |cell: &String| {
        let is_kept = !cell.is_empty() && trim(cell) == cell && cell.trim_matches(is_blank) == cell;
        is_kept && !cell.split(';').any(is_formula) && read(of, cell).as_ref() == Ok(value)
    };
    let json = || {
        let mark = if value.is_string() { "'" } else { "" };
        format!("{mark}{value}").replace(';', r"\u003b")
    };
    let marked = format!("'{plain}");
    [plain, marked].into_iter().find(will_do).unwrap_or_else(json)
}
