//! A request's body, from words such as `floor.t2_ms=60000`.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::{Arg, ArgMatches};
use serde_json::{Value, json};

use super::Failure;
use crate::import::columns::{self, Type};
use crate::import::{Kind, LARGEST_FILE, cell};
use crate::text;

/// Fields that are text even when they look like a number.
const TEXT_FIELDS: [&str; 12] = [
    "alias",
    "bearer",
    "leg",
    "organisation",
    "participant_type",
    "password",
    "talk_key",
    "tmgi",
    "sender",
    "to",
    "text",
    "user",
];

pub fn arguments() -> [Arg; 2] {
    let fields = Arg::new("fields").value_name("FIELD=VALUE").num_args(0..);
    let from = Arg::new("from").long("from").value_name("FILE");
    [
        fields.help("Other fields of the API. A dot leads into an object; a value is JSON or text"),
        from.value_parser(clap::value_parser!(PathBuf))
            .help("A JSON object with more fields, such as a password; - is standard input"),
    ]
}

/// A file's bytes, or with `-`, those of standard input. One that no request could hold is not read.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let most = LARGEST_FILE as u64;
    let bytes = if path == "-" {
        floorcast_file::read_from(std::io::stdin(), most)
    } else {
        floorcast_file::read(path, most)
    };
    bytes.map_err(|why| match why.kind() {
        ErrorKind::FileTooLarge => anyhow!(
            "{} has more than the {} MiB that a request may have; split it",
            path.display(),
            most >> 20
        ),
        _ => anyhow!("cannot read {}: {why}", path.display()),
    })
}

/// The same as text.
pub fn read(path: &Path) -> Result<String> {
    text::decode(&read_bytes(path)?).map_err(|why| anyhow!("{}: {why}", path.display()))
}

/// The file's fields, then the `named` ones, then the rest. A later one replaces an earlier.
pub fn gather(matches: &ArgMatches, named: &[&str]) -> Result<Value> {
    let mut body = match matches.get_one::<PathBuf>("from") {
        Some(path) => Value::Object(
            serde_json::from_str(&read(path)?)
                .with_context(|| format!("{} is not a JSON object", path.display()))?,
        ),
        None => json!({}),
    };
    for name in named {
        let id = name.trim_end_matches('?');
        match matches.get_one::<String>(id) {
            // The optional argument was left out, and the first of the rest is in its place.
            Some(word) if id != *name && word.contains('=') => assign(&mut body, word)?,
            Some(word) => body[id] = value_of(id, word),
            None => {}
        }
    }
    let mut rest = matches.get_many::<String>("fields").into_iter().flatten();
    rest.try_for_each(|word| assign(&mut body, word))?;
    Ok(body)
}

/// For a PATCH, `FIELD=` is the default, and truth and lists may be written as in a spreadsheet.
pub fn loosen(kind: Kind, body: &mut Value) {
    for column in columns::all(kind).iter().filter(|own| own.path != "password") {
        let place = body.pointer_mut(&format!("/{}", column.path.replace('.', "/")));
        let Some(place) = place else { continue };
        match place.as_str() {
            Some("") if column.path == "members" => *place = json!([]),
            Some("") => *place = Value::Null,
            Some(text) if column.of != Type::Text => {
                *place = cell::read(&column.of, text).unwrap_or_else(|_| text.into());
            }
            _ => {}
        }
    }
}

fn assign(body: &mut Value, word: &str) -> Result<(), Failure> {
    let wrong = |why| Failure::Usage(format!("`{word}`: {why}"));
    let (field, text) = word.split_once('=').ok_or_else(|| wrong("expected FIELD=VALUE"))?;
    let (field, mut place) = (field.replace('-', "_"), body);
    for key in field.split('.') {
        if !place.is_object() && !place.is_null() {
            return Err(wrong("it leads into a field that is not an object"));
        }
        place = &mut place[key];
    }
    *place = value_of(&field, text);
    Ok(())
}

fn value_of(field: &str, text: &str) -> Value {
    let is_text = TEXT_FIELDS.contains(&field) || field.contains("floor_key.");
    let parsed = serde_json::from_str(text).ok().filter(|_| !is_text);
    parsed.unwrap_or_else(|| text.into())
}
