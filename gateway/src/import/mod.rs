//! Users, groups and members in files: reading them as people save them, working out what they
//! change, and writing them. Nothing here has I/O.

pub mod cell;
pub mod columns;
mod delimited;
mod difference;
pub mod edit;
mod encoding;
mod export;
mod json;
mod layout;
mod members;
pub mod patch;
mod plan;
mod quotes;
mod sheet;
#[cfg(test)]
mod tests;
mod workbook;

use std::fmt;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::difference::{Difference, Differences};
pub use self::export::{Format, export};
use self::layout::{Layout, Source};
use self::patch::Patch;
pub use self::plan::Imported;

/// In bytes: room for the export of a million users who have a name and an ID.
pub const LARGEST_FILE: usize = 64 << 20;
/// In a sheet, or objects in JSON. Each takes far more memory than it does of the file.
const MOST_ROWS: usize = 2_000_000;

/// What the rows of a file are.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Users,
    Groups,
    Members,
}

impl Kind {
    const ALL: [Self; 3] = [Self::Users, Self::Groups, Self::Members];

    /// The kind that a section of JSON, or a sheet, is named after.
    fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.to_string() == columns::snake_case(name))
    }

    /// People name sheets more freely.
    fn of_sheet(name: &str) -> Option<Self> {
        let name = columns::snake_case(name).replace('_', "");
        let name =
            name.strip_prefix("talk").filter(|own| own.starts_with("group")).unwrap_or(&name);
        Self::named(name).or_else(|| Self::named(&format!("{name}s")))
    }

    /// The field that names a row, or the row's group.
    fn key(self) -> &'static str {
        if self == Self::Members { "group" } else { "name" }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["users", "groups", "members"][*self as usize])
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    /// What the rows are; by default, as their columns show. A sheet's name comes first.
    pub kind: Option<Kind>,
    /// Rows with a name update too, and replace nothing.
    pub merge: bool,
    /// Lists every difference, and changes nothing.
    pub dry_run: bool,
    /// Columns that are not to be read, separated by commas.
    pub ignore: String,
    /// The code page of text that is not Unicode or Windows-1252.
    pub encoding: Option<String>,
}

#[derive(Debug)]
struct Row {
    /// Such as `line 7`.
    place: String,
    kind: Kind,
    /// Nothing showed that it is a user and not a group.
    is_guess: bool,
    /// The heading that showed its kind.
    sign: Option<Arc<str>>,
    source: Source,
    /// Its name, or a member's group.
    key: Option<String>,
    patch: Patch,
}

impl Row {
    fn new(place: String, layout: &Layout, key: Option<String>, patch: Patch) -> Self {
        let Layout { kind, is_guess, source, .. } = *layout;
        Self { place, kind, is_guess, sign: layout.sign.clone(), source, key, patch }
    }
}

/// A file that has been read, and is yet to be set against the directory.
#[derive(Debug)]
pub struct Import {
    rows: Vec<Row>,
    options: Options,
    warnings: Vec<String>,
}

impl Import {
    /// An error names the row.
    pub fn read(bytes: &[u8], options: Options) -> Result<Self, String> {
        let mut warnings = Vec::new();
        let rows = if workbook::is_one(bytes) {
            workbook::read(bytes, &options, &mut warnings)?
        } else {
            let (text, warning) = encoding::decode(bytes, options.encoding.as_deref())?;
            warnings.extend(warning);
            let opens_json = |line: &str| line.trim_start().starts_with(['{', '[']);
            let explain = |why| match text.lines().take(20).position(opens_json) {
                Some(at) => {
                    format!("{why}; if it is JSON, remove what stands above line {}", at + 1)
                }
                None => why,
            };
            if opens_json(&text) {
                json::read(&text, &options)?
            } else {
                delimited::read(&text, &options, &mut warnings).map_err(explain)?
            }
        };
        if rows.is_empty() {
            return Err("the file has no rows".into());
        }
        Ok(Self { rows, options, warnings })
    }
}
