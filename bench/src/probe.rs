//! Pressing and releasing in a call of its own while the daemon is given other work.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use anyhow::{Context, ensure};
use floorcast_rig::{Gateway, Member};

use crate::{floor, quantile};

const MOST_P99_US: f64 = 2_000.0;
const MOST_US: f64 = 20_000.0;
const FEWEST_SAMPLES: usize = 100;

/// A member who asks for the floor, and the targets that have been missed.
pub struct Probe {
    member: Member,
    pub misses: Vec<String>,
}

impl Probe {
    pub fn new(member: Member) -> Self {
        Self { member, misses: Vec::new() }
    }

    pub fn print_heading(case: &str) {
        println!("\nFloor Request to Floor Granted in another call, with {case}\n");
        println!(
            "| during                        | takes, s | samples | p50 µs | p99 µs | longest µs |"
        );
        println!(
            "|-------------------------------|---------:|--------:|-------:|-------:|-----------:|"
        );
    }

    /// Presses and releases for as long as `work` runs, and prints a row.
    pub fn during(
        &mut self,
        action: &str,
        work: impl FnOnce() -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let (is_done, started) = (AtomicBool::new(false), Instant::now());
        let (took, mut samples) = std::thread::scope(|scope| {
            let probing = scope.spawn(|| {
                let mut samples = Vec::new();
                while !is_done.load(Ordering::Relaxed) || samples.len() < FEWEST_SAMPLES {
                    samples.push(floor::access_time(&self.member)?);
                }
                anyhow::Ok(samples)
            });
            let outcome = work().map(|()| started.elapsed().as_secs_f64());
            is_done.store(true, Ordering::Relaxed);
            anyhow::Ok((outcome?, probing.join().ok().context("the prober failed")??))
        })
        .with_context(|| action.to_owned())?;
        let [p50, p99, longest] = [0.5, 0.99, 1.0].map(|share| quantile(&mut samples, share));
        println!(
            "| {action:<29} | {took:>8.2} | {:>7} | {p50:>6.0} | {p99:>6.0} | {longest:>10.0} |",
            samples.len()
        );
        if p99 > MOST_P99_US || longest > MOST_US {
            self.misses.push(format!("{action}: p99 {p99:.0} µs, longest {longest:.0} µs"));
        }
        Ok(())
    }

    /// Prints a figure that has a target.
    pub fn note(&mut self, what: &str, value: f64, most: f64) {
        println!("{what}: {value:.2}");
        self.misses.extend((value > most).then(|| format!("{what}: {value:.2}, and not {most}")));
    }

    /// Prints the long turns that the daemon has logged, and ends the call. Returns the misses.
    pub fn finish(self, gateway: &Gateway) -> anyhow::Result<Vec<String>> {
        let log = gateway.log();
        ensure!(!log.contains("ERROR"), "{log}");
        log.lines().filter(|line| line.contains("long turn")).for_each(|line| println!("{line}"));
        // With no calls, the daemon removes its programs when it stops.
        gateway.delete("/v1/calls/probed").map(|()| self.misses)
    }
}
