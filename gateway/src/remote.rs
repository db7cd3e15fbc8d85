//! Commands that act on a running gateway, through its API.

use std::path::PathBuf;

use clap::ValueEnum;
use floorcast_client::Access;

use crate::import::Kind;
use crate::text;

#[derive(Debug, clap::Args)]
pub struct ImportArguments {
    /// A CSV or JSON file with users, groups or members.
    file: PathBuf,
    /// What its rows are. [default: as its columns show]
    #[arg(long)]
    kind: Option<Kind>,
    #[command(flatten)]
    access: Access,
}

pub fn import(ImportArguments { file, kind, access }: ImportArguments) -> anyhow::Result<()> {
    let kind = kind.and_then(|kind| kind.to_possible_value());
    let query = kind.map(|kind| format!("?kind={}", kind.get_name())).unwrap_or_default();
    let reply =
        access.connect()?.send("POST", &format!("/v1/import{query}"), &text::read(&file)?)?;
    let counts = reply.ok().map_err(|why| why.context(file.display().to_string()))?;
    text::print(format_args!(
        "imported {} user(s) and {} group(s)",
        counts["users"], counts["groups"]
    ))
}
