//! What a comparison found, as JSON and as a table.

use std::fmt;

use serde::Serialize;

use crate::quantile;

/// One case.
#[derive(Debug, Serialize)]
pub struct Outcome {
    pub case: String,
    pub rows: Vec<Row>,
    /// Contenders that could not run it, and why.
    pub left_out: Vec<String>,
}

/// One contender in one case.
#[derive(Debug, Default, Serialize)]
pub struct Row {
    pub contender: String,
    /// Flat out.
    pub copies_per_core_second: Spread,
    /// Copies for each second of CPU time when every group sends 50 packets a second.
    pub at_speech_pace: Option<Spread>,
    pub lossless_copies_per_second: Option<f64>,
    /// In all runs but the search for the lossless rate, which overloads on purpose.
    pub lost: u64,
    pub repeated: u64,
    pub first_listener: Option<Delay>,
    pub last_listener: Option<Delay>,
    pub memory_bytes: Option<u64>,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Delay {
    pub p50_us: f64,
    pub p99_us: f64,
}

impl Spread {
    pub fn of(rounds: impl Iterator<Item = f64>) -> Self {
        let mut rounds: Vec<f64> = rounds.collect();
        let [least, median, most] = [0.0, 0.5, 1.0].map(|share| quantile(&mut rounds, share));
        Self { least, median, most }
    }
}

impl Outcome {
    pub const HEADING: &str = "\
| case | contender | k copies/s/core | spread | × sendmmsg | × rtpengine | lossless k/s | lost | repeated | first µs p50, p99 | last µs p50, p99 | MiB |
|---|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|";

    pub fn rate_of(&self, contender: &str) -> Option<f64> {
        self.rows
            .iter()
            .find(|row| row.contender == contender)
            .map(|row| row.copies_per_core_second.median)
    }

    /// The columns that a rate fills.
    fn rate_cells(&self, row: &Row, rate: impl Fn(&Row) -> Option<Spread>) -> Option<String> {
        let own = rate(row)?;
        let against = |name: &str| {
            let other = self.rows.iter().find(|row| row.contender == name).and_then(&rate);
            other.map(|other| format!("{:.2}", own.median / other.median)).unwrap_or_default()
        };
        let spread = 100.0 * (own.most - own.least) / own.median;
        Some(format!(
            "{:<9} | {:>6.0} | {spread:>3.0}% | {:>5} | {:>5}",
            row.contender,
            own.median / 1e3,
            against("sendmmsg"),
            against("rtpengine")
        ))
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let delay = |delay: Option<Delay>| {
            delay
                .map(|delay| format!("{:.0}, {:.0}", delay.p50_us, delay.p99_us))
                .unwrap_or_default()
        };
        for row in &self.rows {
            writeln!(
                f,
                "| {} | {} | {:>5} | {} | {} | {} | {} | {} |",
                self.case,
                self.rate_cells(row, |row| Some(row.copies_per_core_second)).unwrap_or_default(),
                row.lossless_copies_per_second
                    .map(|rate| format!("{:.0}", rate / 1e3))
                    .unwrap_or_default(),
                row.lost,
                row.repeated,
                delay(row.first_listener),
                delay(row.last_listener),
                row.memory_bytes.map(|bytes| (bytes >> 20).to_string()).unwrap_or_default(),
            )?;
        }
        let mut paced =
            self.rows.iter().filter_map(|row| self.rate_cells(row, |row| row.at_speech_pace));
        paced.try_for_each(|cells| writeln!(f, "| {} at 50/s | {cells} | | | | | | |", self.case))
    }
}
