//! floorcast: a push-to-talk media gateway for 3GPP MCPTT.

mod api;
mod btrunc;
mod capture;
mod census;
mod cli;
mod cluster;
mod config;
mod daemon;
mod declared;
mod decode;
mod editing;
mod engine;
mod heap;
mod import;
mod mbms;
mod node;
mod protection;
mod recording;
mod reload;
mod remote;
mod startup;
mod state;
mod supervisor;
mod telemetry;
mod time_slice;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use floorcast_client::text;
use floorcast_dataplane::doctor;

use crate::config::Config;

/// A push-to-talk media gateway for 3GPP MCPTT that replicates voice in the kernel.
#[derive(Debug, Parser)]
#[command(version, after_long_help = cli::EXIT_CODES)]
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
    /// Add users, groups or members to a running gateway, from a CSV, Excel or JSON file.
    Import(remote::ImportArguments),
    /// Write a running gateway's users, groups or members, as JSON or CSV that `import` reads.
    Export(remote::ExportArguments),
    /// Write one call's voice and floor messages to a pcap file, on any data plane.
    Capture(capture::Arguments),
    /// Print a floor, MCPC or MCMC datagram, field by field.
    Decode {
        /// The UDP payload in hexadecimal. Spaces and colons are ignored.
        #[arg(required = true)]
        hex: Vec<String>,
    },
    /// Validate a configuration, and change nothing.
    Check(config::CheckArguments),
    /// Check this host for the settings that `run` would use, and say what to change.
    Doctor(config::Arguments),
    /// Remove what a stopped daemon left in the kernel.
    Detach(state::DetachArguments),
    /// Copy the store to a new file. The daemon may be running.
    Backup(state::BackupArguments),
    /// Replace the store with a backup. The daemon must be stopped.
    Restore(state::BackupArguments),
    /// Free a post of a cluster whose node is gone for good. Give the settings of `run`.
    Evict(cluster::EvictArguments),
    #[command(flatten)]
    Control(cli::Control),
    /// Print the completions for a shell.
    Completions { shell: clap_complete::Shell },
    /// Write the man pages to a directory.
    #[command(hide = true)]
    Manual { dir: std::path::PathBuf },
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(arguments) => daemon::run(arguments),
        Command::Client(options) => floorcast_client::run(&options),
        Command::Import(arguments) => remote::import(arguments),
        Command::Export(arguments) => remote::export(arguments),
        Command::Capture(arguments) => capture::run(arguments),
        Command::Decode { hex } => decode::run(&hex.join(" ")),
        Command::Check(arguments) => config::check(arguments),
        Command::Doctor(arguments) => Config::load(arguments).and_then(|config| examine(&config)),
        Command::Detach(arguments) => state::detach(arguments),
        Command::Backup(arguments) => state::back_up(arguments),
        Command::Evict(arguments) => cluster::evict(arguments),
        Command::Restore(arguments) => state::restore(arguments),
        Command::Control(control) => return control.run(),
        Command::Completions { shell } => print_completions(shell),
        Command::Manual { dir } => {
            clap_mangen::generate_to(Cli::command(), dir).map_err(Into::into)
        }
    };
    outcome.map_or_else(
        |error| {
            telemetry::report_failure(&error);
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "floorcast", &mut script);
    cli::write(&script).or_else(|error| error.downcast::<cli::ReaderGone>().map(drop))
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
