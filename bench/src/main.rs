//! `cargo xtask bench`. `docs/performance.md` gives the method and the figures.

mod capacity;
mod cpu;
mod floor;
mod plain_relay;
mod sink;
mod stage;
mod throughput;

use anyhow::Context;
use clap::{Parser, Subcommand};

/// Measures floorcast on a veth pair between namespaces of its own. It needs root.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo xtask bench", args_conflicts_with_subcommands = true)]
struct Cli {
    /// With none, `throughput` and then `floor`.
    #[command(subcommand)]
    part: Option<Part>,
    #[command(flatten)]
    throughput: throughput::Options,
}

#[derive(Debug, Subcommand)]
enum Part {
    /// Copies a second on one core, and loss, for each data plane and a plain sendmmsg loop.
    Throughput(throughput::Options),
    /// The time from Floor Request to Floor Granted: by group size, under load and under a flood.
    Floor,
    /// Set-up time and memory at the default capacity and at ten times that, and the rate of churn.
    Capacity,
}

fn main() -> anyhow::Result<()> {
    let cli = Cli::parse();
    floorcast_rig::Namespace::new().context("the benchmark needs root")?;
    floorcast_rig::raise_descriptor_limit()?;
    println!("{}", cpu::describe());
    match cli.part {
        Some(Part::Throughput(options)) => throughput::run(&options),
        Some(Part::Floor) => floor::run(),
        Some(Part::Capacity) => capacity::run(),
        None => throughput::run(&cli.throughput).and_then(|()| floor::run()),
    }
}

/// The value that `share` of the samples do not exceed.
fn quantile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() as f64 * share).ceil() as usize).clamp(1, samples.len()) - 1]
}
