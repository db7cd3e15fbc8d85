//! `import` and `export`, which act on a running gateway through its API.

use std::io::{IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use floorcast_client::Access;

use crate::cli::{self, ReaderGone};
use crate::import::{Format, Imported, Kind, LARGEST_FILE};
use crate::text;

#[derive(Debug, clap::Args)]
pub struct ImportArguments {
    /// A CSV, Excel or JSON file with users, groups or members; - is standard input.
    file: PathBuf,
    /// What its rows are, unless a sheet's name says. [default: as its columns show]
    #[arg(long)]
    kind: Option<Kind>,
    /// Make rows with a name update too, so that what the file does not mention is kept.
    #[arg(long)]
    merge: bool,
    /// Show the differences, and change nothing.
    #[arg(long)]
    dry_run: bool,
    /// Columns that are not to be read.
    #[arg(long, value_name = "COLUMN,...")]
    ignore: Vec<String>,
    /// The text's code page, such as windows-1250. [default: UTF-8, UTF-16 or Windows-1252]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    #[command(flatten)]
    access: Access,
}

#[derive(Debug, clap::Args)]
pub struct ExportArguments {
    /// The file to write or replace. [default: standard output]
    file: Option<PathBuf>,
    /// [default: csv if the file's name ends so, and otherwise json]
    #[arg(long)]
    format: Option<Format>,
    /// Only these. [default: in JSON everything, and in CSV users]
    #[arg(long)]
    kind: Option<Kind>,
    #[command(flatten)]
    access: Access,
}

pub fn import(arguments: ImportArguments) -> Result<()> {
    let ImportArguments { file, kind, merge, dry_run, ignore, encoding, access } = arguments;
    let query = query([
        ("kind", kind.map(|kind| kind.to_string())),
        ("merge", merge.then(|| "true".into())),
        ("dry_run", dry_run.then(|| "true".into())),
        ("ignore", (!ignore.is_empty()).then(|| ignore.join(","))),
        ("encoding", encoding),
    ]);
    let bytes = cli::read_bytes(&file)?;
    let (reply, _) = access.connect()?.send_bytes("POST", &format!("/v1/import{query}"), &bytes)?;
    let answer = reply.ok().with_context(|| file.display().to_string())?;
    let Imported { users, groups, added, changed, replaced, differences, unlisted, warnings } =
        serde_json::from_value(answer).context("the answer is not an import's")?;
    warnings.iter().for_each(|warning| cli::warn(warning));
    if !dry_run {
        text::print(format_args!("imported {users} user(s) and {groups} group(s)"))?;
    }
    for own in &differences {
        text::print(format_args!("{own}{}", if own.reset { " (reset)" } else { "" }))?;
    }
    if unlisted > 0 {
        text::print(format_args!("and {unlisted} more"))?;
    }
    if replaced > 0 {
        text::print("a row with a name replaces; --merge keeps what the file does not mention")?;
    }
    if dry_run {
        let same = (users + groups).saturating_sub(added + changed);
        text::print(format_args!(
            "{added} to add, {changed} to change, {same} unchanged; nothing was imported"
        ))?;
    }
    Ok(())
}

pub fn export(ExportArguments { file, format, kind, access }: ExportArguments) -> Result<()> {
    let file = file.filter(|own| own != "-");
    let ends = |end| {
        file.as_ref()
            .and_then(|own| own.extension())
            .is_some_and(|own| own.eq_ignore_ascii_case(end))
    };
    ensure!(!ends("xlsx"), "an export is JSON or CSV; Excel opens a file whose name ends in .csv");
    let is_csv = format.map_or(ends("csv"), |format| format == Format::Csv);
    let query = query([
        ("format", is_csv.then(|| "csv".into())),
        ("kind", kind.map(|own| own.to_string())),
    ]);
    let (api, mut text) = (access.connect()?, String::new());
    let mut answer = api.stream("GET", &format!("/v1/export{query}"), "")?;
    answer.read_to_string(&mut text).with_context(|| api.unreachable())?;
    if is_csv && kind.is_none() {
        cli::warn("a CSV file has one kind of row, and this has users; see --kind for the rest");
    } else if is_csv && kind == Some(Kind::Groups) {
        cli::warn("the groups' members are in a file of their own: --kind members");
    }
    if text.len() > LARGEST_FILE {
        cli::warn(&format!(
            "an import takes {} MiB at most; split this file first",
            LARGEST_FILE >> 20
        ));
    }
    match file {
        Some(path) => {
            replace(&path, &text).with_context(|| format!("cannot write {}", path.display()))
        }
        None if std::io::stdout().is_terminal() => {
            text::print(text.trim_start_matches('\u{feff}').trim_end())
        }
        None => {
            cli::write(text.as_bytes()).or_else(|error| error.downcast::<ReaderGone>().map(drop))
        }
    }
}

/// A failure leaves the file as it was.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    let (path, before) = (path.canonicalize().unwrap_or(path.into()), path.metadata().ok());
    if before.as_ref().is_some_and(|own| !own.is_file()) {
        return std::fs::write(path, text);
    }
    let draft = path.with_added_extension(format!("{}.new", std::process::id()));
    let mut file = std::fs::File::create_new(&draft)?;
    (before.map_or(Ok(()), |own| file.set_permissions(own.permissions())))
        .and_then(|()| file.write_all(text.as_bytes()))
        .and_then(|()| file.sync_all())
        .and_then(|()| std::fs::rename(&draft, path))
        .inspect_err(|_| _ = std::fs::remove_file(&draft))
}

fn query<const N: usize>(pairs: [(&str, Option<String>); N]) -> String {
    let pair = |(key, value): (_, Option<String>)| Some(format!("{key}={}", cli::escaped(&value?)));
    let pairs: Vec<String> = pairs.into_iter().filter_map(pair).collect();
    if pairs.is_empty() { String::new() } else { format!("?{}", pairs.join("&")) }
}
