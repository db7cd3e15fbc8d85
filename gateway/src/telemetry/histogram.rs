//! Access time, late entry and the arbiter's turns. The exporter's own histograms keep each sample
//! until it is scraped, so these are fixed counters: a sample costs two additions, and no lock or
//! allocation.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floorcast_core::{Asked, Time};
use floorcast_dataplane::now;

/// In microseconds.
type Bounds = [u64; 14];

/// TS 22.179, 6.15, allows 300 ms and 1 s for access, and 150 and 350 ms for late entry.
const BOUNDS: Bounds = [
    100, 300, 1000, 3000, 10_000, 30_000, 100_000, 150_000, 300_000, 350_000, 1_000_000, 3_000_000,
    10_000_000, 30_000_000,
];
const TURN_BOUNDS: Bounds = [
    10, 30, 100, 300, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000, 300_000, 1_000_000,
    10_000_000,
];
const ACCESS: &str = "floorcast_access_time_seconds";
const LATE_ENTRY: &str = "floorcast_late_entry_seconds";
const TURN: &str = "floorcast_arbiter_turn_seconds";

static IMMEDIATE: Histogram = Histogram::new(BOUNDS);
static QUEUED: Histogram = Histogram::new(BOUNDS);
static ENTRIES: Histogram = Histogram::new(BOUNDS);
static TURNS: Histogram = Histogram::new(TURN_BOUNDS);

struct Histogram {
    bounds: Bounds,
    /// The last is for what exceeds every bound.
    counts: [AtomicU64; BOUNDS.len() + 1],
    sum_ns: AtomicU64,
}

impl Histogram {
    const fn new(bounds: Bounds) -> Self {
        Self { bounds, counts: [const { AtomicU64::new(0) }; _], sum_ns: AtomicU64::new(0) }
    }

    fn record(&self, time: Duration, count: u64) {
        let ns = time.as_nanos() as u64;
        let bucket = self.bounds.partition_point(|bound| bound * 1000 < ns);
        self.counts[bucket].fetch_add(count, Relaxed);
        self.sum_ns.fetch_add(ns.saturating_mul(count), Relaxed);
    }

    fn render(&self, name: &str, label: Option<&str>) -> String {
        let (first, only) =
            label.map(|own| (format!("{own},"), format!("{{{own}}}"))).unwrap_or_default();
        let bounds = self.bounds.iter().map(|&bound| (bound as f64 / 1e6).to_string());
        let (mut text, mut total) = (String::new(), 0);
        for (bound, count) in bounds.chain(["+Inf".into()]).zip(&self.counts) {
            total += count.load(Relaxed);
            text += &format!("{name}_bucket{{{first}le=\"{bound}\"}} {total}\n");
        }
        let sum = self.sum_ns.load(Relaxed) as f64 / 1e9;
        text + &format!("{name}_sum{only} {sum}\n{name}_count{only} {total}\n")
    }
}

pub fn record_grant(Asked { arrival, was_queued }: Asked) {
    if was_queued { &QUEUED } else { &IMMEDIATE }.record(now().since(arrival), 1);
}

pub fn record_late_entries(count: u64, asked: Time) {
    ENTRIES.record(now().since(asked), count);
}

pub(super) fn record_turn(time: Duration) {
    TURNS.record(time, 1);
}

pub(super) fn render() -> String {
    let head = |name, help| format!("# HELP {name} {help}\n# TYPE {name} histogram\n");
    [
        head(ACCESS, "From a Floor Request's arrival to its Floor Granted's leaving."),
        IMMEDIATE.render(ACCESS, Some("grant=\"immediate\"")),
        QUEUED.render(ACCESS, Some("grant=\"queued\"")),
        head(LATE_ENTRY, "From a request to join during a burst to its answer."),
        ENTRIES.render(LATE_ENTRY, None),
        head(TURN, "A turn of the arbiter, for which a Floor Request may have to wait."),
        TURNS.render(TURN, None),
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_belongs_to_its_own_bucket() {
        let (histogram, limit) = (Histogram::new(BOUNDS), Duration::from_millis(300));
        histogram.record(limit, 1);
        histogram.record(limit + Duration::from_nanos(1), 2);
        histogram.record(Duration::from_secs(60), 1);
        let text = histogram.render("t", None);
        for line in
            ["\"0.15\"} 0", "\"0.3\"} 1", "\"0.35\"} 3", "\"30\"} 3", "Inf\"} 4", "_count 4"]
        {
            assert!(text.contains(&format!("{line}\n")), "{line} in {text}");
        }
        assert!(text.contains("t_sum 60.900000002\n"), "{text}");
    }
}
