//! `floorcast check`: what `run` would say of a configuration, with nothing bound or written.

use std::path::PathBuf;

use anyhow::ensure;
use floorcast_core::directory::{Batch, Directory, Fault, Owner};

use super::{Arguments, Config, Declared};
use crate::text;

const PACKAGED: &str = "/etc/floorcast/floorcast.toml";

#[derive(Debug, clap::Args)]
pub struct CheckArguments {
    /// The file to check. [default: that of --config, or /etc/floorcast/floorcast.toml]
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,
    /// It is for another host: leave out what depends on this one's addresses and routes.
    #[arg(long)]
    other_host: bool,
    #[command(flatten)]
    settings: Arguments,
}

pub fn check(
    CheckArguments { file, other_host, mut settings }: CheckArguments,
) -> anyhow::Result<()> {
    let path = file.or(settings.config.take()).unwrap_or(PACKAGED.into());
    (settings.config, settings.options.is_for_other_host) = (Some(path.clone()), other_host);
    let config = Config::load(settings)?;
    check_directory(&config)?;
    if !other_host {
        check_addresses(&config)?;
    }
    let Declared { calls, users, groups, .. } = &config.declared;
    let legs: usize = calls.iter().map(|call| call.legs.len()).sum();
    let limits = config.dataplane.limits;
    for (key, most, count) in
        [("max_calls", limits.max_calls, calls.len()), ("max_legs", limits.max_legs, legs)]
    {
        ensure!(count <= most as usize, "{key} is {most}, and {} has {count}", path.display());
    }
    text::print(format_args!(
        "{} is valid: {} call(s), {legs} leg(s), {} user(s), {} group(s)",
        path.display(),
        calls.len(),
        users.len(),
        groups.len()
    ))
}

fn check_directory(Config { declared, origin, .. }: &Config) -> anyhow::Result<()> {
    let batch = Batch {
        users: declared.users.iter().map(|(name, own)| (name.clone(), Some(own.clone()))).collect(),
        groups: declared
            .groups
            .iter()
            .map(|(name, own)| (name.clone(), Some(own.clone())))
            .collect(),
        ..Batch::default()
    };
    Directory::default().check(&batch).map_err(|Fault { entry, error }| match entry {
        Owner::User(name) => origin.blame(&["users", name.as_str()], &error),
        Owner::Group(name) => origin.blame(&["groups", name.as_str()], &error),
    })
}

fn check_addresses(config: &Config) -> anyhow::Result<()> {
    let mut vet = config.dataplane.leg_vetter()?;
    // A node of a cluster serves its legs from a post, which it may not hold now.
    for call in config.declared.calls.iter().filter(|_| config.cluster.is_none()) {
        for (name, leg) in &call.legs {
            let keys = ["calls", call.name.as_str(), "legs", name.as_str()];
            vet(leg).map_err(|error| config.origin.blame(&keys, &error))?;
        }
    }
    Ok(())
}
