//! floorcast: a push-to-talk media gateway for 3GPP MCPTT.

mod api;
mod config;
mod daemon;
mod decode;
mod engine;
mod import;
mod mbms;
mod node;
mod remote;
mod startup;
mod telemetry;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use floorcast_client::text;
use floorcast_dataplane::doctor;

use crate::config::Config;

/// A push-to-talk media gateway for 3GPP MCPTT that replicates voice in the kernel.
#[derive(Debug, Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the gateway. With no arguments it serves on loopback.
    Run(config::Arguments),
    /// Join a call as a push-to-talk client.
    Client(floorcast_client::Options),
    /// Add users, groups or members to a running gateway, from a CSV or JSON file.
    Import(remote::ImportArguments),
    /// Print a floor, MCPC or MCMC datagram, field by field.
    Decode {
        /// The UDP payload in hexadecimal. Spaces and colons are ignored.
        #[arg(required = true)]
        hex: Vec<String>,
    },
    /// Check this host for the settings that `run` would use, and say what to change.
    Doctor(config::Arguments),
    /// Remove what a stopped daemon left in the kernel.
    Detach {
        /// Refuse if a daemon is running with this state directory.
        #[arg(long, value_name = "DIR")]
        state_dir: Option<PathBuf>,
    },
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(arguments) => Config::load(arguments).and_then(daemon::run),
        Command::Client(options) => floorcast_client::run(&options),
        Command::Import(arguments) => remote::import(arguments),
        Command::Decode { hex } => decode::run(&hex.join(" ")),
        Command::Doctor(arguments) => Config::load(arguments).and_then(|config| examine(&config)),
        Command::Detach { state_dir } => detach(state_dir),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("floorcast: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn examine(config: &Config) -> anyhow::Result<()> {
    let clients: Vec<_> = config
        .declared
        .calls
        .iter()
        .flat_map(|call| &call.legs)
        .map(|(_, leg)| leg.media.ip())
        .collect();
    let findings = doctor::examine(&config.dataplane, &clients);
    findings.iter().try_for_each(text::print)?;
    let faults = findings.iter().filter(|finding| finding.grade == doctor::Grade::Fault).count();
    anyhow::ensure!(faults == 0, "{faults} of {} checks failed", findings.len());
    Ok(())
}

fn detach(state_dir: Option<PathBuf>) -> anyhow::Result<()> {
    let _lock = state_dir.filter(|dir| dir.is_dir()).as_deref().map(daemon::lock).transpose()?;
    text::print(match floorcast_dataplane::detach()? {
        0 => "nothing was left behind".to_owned(),
        count => format!("removed what {count} stopped daemon(s) left behind"),
    })
}
