//! `cargo xtask bench`. `docs/performance.md` gives the method and the figures.

mod capacity;
mod case;
mod chart;
mod compare;
mod cpu;
mod directory;
mod floor;
mod load;
mod marking;
#[cfg(feature = "dpdk")]
mod memif;
mod mix;
mod probe;
mod relay;
mod remote;
mod results;
mod sink;
mod sip;
mod stage;
mod survival;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::{Parser, Subcommand};

use crate::case::Case;
use crate::compare::Effort;
use crate::results::Outcome;

const FULL: Effort =
    Effort { rounds: 5, round: Duration::from_millis(400), speech: Duration::from_secs(2) };
const QUICK: Effort =
    Effort { rounds: 3, round: Duration::from_millis(250), speech: Duration::from_millis(500) };

/// Compares floorcast's data planes with other relays, on veth pairs between namespaces of its own.
/// It needs root.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo xtask bench", args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    other: Option<Other>,
    /// Fewer cases and shorter rounds: under two minutes.
    #[arg(long)]
    quick: bool,
    /// Only these numbers of listeners, over IPv4 on one core.
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..=20_000))]
    fan_out: Vec<u16>,
    /// Only these contenders.
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = relay::NAMES)]
    only: Vec<String>,
    /// Where to leave results.json and chart.svg. [default: target/bench]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

#[derive(Debug, Subcommand)]
enum Other {
    /// The time from Floor Request to Floor Granted: by group size, under load and under a flood.
    Floor,
    /// The same while a large directory is changed and read, and a large call is made and ended.
    Directory(directory::Options),
    /// Set-up time and memory at the default capacity and at ten times that, and the rate of churn.
    Capacity,
    /// The delay that mixing adds, and how many mixes a core carries.
    Mix,
    /// How soon the daemon is ready again after a kill, with 10,000 legs.
    Restart,
    /// Memory, descriptors and kernel records, each minute, while calls come and go.
    Soak {
        #[arg(default_value_t = 20)]
        minutes: u64,
    },
    /// SIP: the rate of joins, the set-up of a large call, and what calls leave behind.
    Sip(sip::Options),
    /// Load a gateway on another host.
    Remote(remote::Options),
}

fn main() -> anyhow::Result<()> {
    let cli = Cli::parse();
    floorcast_rig::Namespace::new().context("the benchmark needs root")?;
    floorcast_rig::raise_descriptor_limit()?;
    println!("{}", cpu::describe());
    match &cli.other {
        None => side_by_side(&cli),
        Some(Other::Floor) => floor::run(),
        Some(Other::Directory(options)) => directory::run(options),
        Some(Other::Capacity) => capacity::run(),
        Some(Other::Mix) => mix::run(),
        Some(Other::Restart) => survival::restart(),
        Some(Other::Soak { minutes }) => survival::soak(*minutes),
        Some(Other::Sip(options)) => sip::run(options),
        Some(Other::Remote(options)) => {
            print!(
                "\nA \"core\" here is this host's; the gateway's CPUs are not measured.\n\n{}\n{}",
                Outcome::HEADING,
                remote::run(options, FULL)?
            );
            Ok(())
        }
    }
}

fn cases(cli: &Cli) -> Vec<Case> {
    let basic = |fan_outs: &[u16]| {
        fan_outs.iter().map(|&fan_out| Case::fan_out(fan_out, false, 1)).collect::<Vec<_>>()
    };
    if !cli.fan_out.is_empty() {
        return basic(&cli.fan_out);
    }
    if cli.quick {
        return [basic(&[10, 100, 1000]), vec![Case::mix()]].concat();
    }
    let others = [Case::mix(), Case::fan_out(100, true, 1), Case::fan_out(100, false, 2)];
    basic(&[1, 10, 100, 1000, 10_000])
        .into_iter()
        .chain(others)
        .filter(|case| case.cores <= cpu::count())
        .collect()
}

fn side_by_side(cli: &Cli) -> anyhow::Result<()> {
    let effort = if cli.quick { QUICK } else { FULL };
    let names: Vec<_> = relay::NAMES
        .into_iter()
        .filter(|name| cli.only.is_empty() || cli.only.iter().any(|only| only == name))
        .collect();
    println!("\n{}", Outcome::HEADING);
    let (cases, mut outcomes) = (cases(cli), Vec::new());
    for case in &cases {
        outcomes.push(
            compare::run(case, &names, effort).with_context(|| format!("case {}", case.name))?,
        );
        outcomes.last().inspect(|outcome| print!("{outcome}"));
    }
    #[cfg(feature = "dpdk")]
    if names.contains(&"dpdk-veth") && cpu::count() > 1 {
        outcomes.extend(memif::run(effort)?.into_iter().inspect(|outcome| print!("{outcome}")));
    }
    conclude(&outcomes);

    let target =
        std::env::current_exe()?.ancestors().nth(2).context("no target directory")?.join("bench");
    let out = cli.out.clone().unwrap_or(target);
    let charted: Vec<_> = outcomes
        .iter()
        .zip(&cases)
        .filter(|(_, case)| case.is_basic())
        .map(|(outcome, _)| outcome)
        .collect();
    std::fs::create_dir_all(&out)?;
    std::fs::write(out.join("chart.svg"), chart::draw(&charted))?;
    std::fs::write(
        out.join("results.json"),
        serde_json::to_string_pretty(
            &serde_json::json!({"host": cpu::describe(), "cases": outcomes}),
        )?,
    )?;
    println!("\nWrote results.json and chart.svg in {}", out.display());
    Ok(())
}

fn conclude(outcomes: &[Outcome]) {
    println!();
    let rate = |case: &str, contender| {
        outcomes.iter().find(|outcome| outcome.case == case)?.rate_of(contender)
    };
    let xdp = rate("100", "xdp");
    if let Some((xdp, ceiling)) = xdp.zip(rate("100", "ceiling")) {
        println!("At fan-out 100, XDP reaches {:.0}% of the ceiling.", 100.0 * xdp / ceiling);
    }
    if let Some((xdp, dpdk)) = xdp.zip(rate("100, memif, 73 bytes", "dpdk-copied")) {
        println!(
            "DPDK over memif makes {:.1} times as many copies. That is a memory device, not comparable with a veth or a NIC, and its receiver's core is not charged.",
            dpdk / xdp
        );
    }
    println!(
        "rtpengine runs in user space. Its kernel module, which stops at 32 destinations a stream, was not run."
    );
    for outcome in outcomes {
        outcome
            .left_out
            .iter()
            .for_each(|why| println!("Left out of case {}: {why}.", outcome.case));
    }
}

/// The value that `share` of the samples do not exceed.
fn quantile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() as f64 * share).ceil() as usize).clamp(1, samples.len()) - 1]
}
