//! Answers as people read them. Users' text is in them, and none of it may steer a terminal.

use std::io::{self, Write};

use anyhow::Result;
use floorcast_core::invisible::{escape, escape_lines};
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

/// Each is a heading and, after a space, the dotted path of its field; or one word that is both.
type Columns = &'static [&'static str];

#[derive(Debug, Clone, Copy)]
pub enum View {
    /// A line for each field.
    Record,
    /// A table of the list under this key, whose pages are followed.
    List(&'static str, Columns),
    Drawn(fn(&Value) -> String),
}

/// Standard output is closed, as by `head`.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct ReaderGone;

impl View {
    pub fn render(self, answer: &Value) -> String {
        match self {
            Self::Record => record(answer),
            Self::List(_, columns) => table(columns, items(answer)),
            Self::Drawn(draw) => draw(answer),
        }
    }
}

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub fn record(answer: &Value) -> String {
    aligned(&leaves("", answer).into_iter().map(Vec::from).collect::<Vec<_>>())
}

/// Each field's dotted path and its text.
pub fn leaves(path: &str, value: &Value) -> Vec<[String; 2]> {
    let below = |key: &str, inner| leaves(format!("{path}.{key}").trim_start_matches('.'), inner);
    match value {
        Value::Object(fields) => fields.iter().flat_map(|(key, inner)| below(key, inner)).collect(),
        Value::Array(list) if list.iter().any(Value::is_object) => {
            list.iter().enumerate().flat_map(|(at, inner)| below(&at.to_string(), inner)).collect()
        }
        _ => vec![[escape(path), cell(value)]],
    }
}

pub fn table<'a>(columns: Columns, rows: impl Iterator<Item = &'a Value>) -> String {
    let columns = columns.iter().map(|own| own.split_once(' ').unwrap_or((own, own)));
    let headings = columns.clone().map(|(heading, _)| heading.to_uppercase()).collect();
    let cells = |row| columns.clone().map(|(_, path)| cell(&pick(row, path))).collect();
    aligned(&[headings].into_iter().chain(rows.map(cells)).collect::<Vec<_>>())
}

/// A path that leads through a list picks from each of its items.
fn pick(value: &Value, path: &str) -> Value {
    path.split('.').fold(value.clone(), |value, key| match value {
        Value::Array(list) => list.iter().map(|item| item[key].clone()).collect(),
        other => other[key].clone(),
    })
}

pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Array(list) if list.is_empty() => "-".into(),
        Value::Array(list) => list.iter().map(cell).collect::<Vec<_>>().join(","),
        Value::String(text) => escape(text),
        other => escape(&other.to_string()),
    }
}

fn aligned(rows: &[Vec<String>]) -> String {
    let widest = |column: usize| rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(widest).collect();
    let line = |row: &Vec<String>| {
        let pad =
            |(cell, width): (&String, &usize)| cell.clone() + &" ".repeat(width - cell.width() + 2);
        row.iter().zip(&widths).map(pad).collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub fn print(text: &str) -> Result<()> {
    write(format!("{}\n", escape_lines(text)).as_bytes())
}

/// It goes to standard error, so that the output stays what a program expects.
pub fn warn(text: &str) {
    _ = writeln!(io::stderr(), "floorcast: warning: {}", escape(text));
}

pub fn write(bytes: &[u8]) -> Result<()> {
    match io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        outcome => Ok(outcome?),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_table_lines_up_and_spells_out_what_would_steer_a_terminal() {
        let rows = [
            json!({"name": "消防", "talkers": [{"leg": "a"}, {"leg": "b"}]}),
            json!({"name": "\u{9b}", "talkers": [{"leg": "x\n\u{1b}[2J\u{202e}"}]}),
            json!({}),
        ];
        assert_eq!(
            table(&["name", "talking talkers.leg"], rows.iter()),
            "NAME    TALKING\n消防    a,b\n\\u009b  x\\u000a\\u001b[2J\\u202e\n-       -"
        );
    }
}
