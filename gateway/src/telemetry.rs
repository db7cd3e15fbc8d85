//! Logs and Prometheus metrics.

use std::sync::OnceLock;

use floorcast_core::event::Happening;
use floorcast_dataplane::Counter;
use metrics::{counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::config::{Log, LogFormat};
use crate::engine::Board;

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

const DROPPED: &str = "floorcast_dropped_total";

/// Name, label, counters and help of each family that the data planes count.
type Family = (&'static str, &'static str, &'static [(Counter, &'static str)], &'static str);
const FAMILIES: [Family; 4] = [
    ("floorcast_received_total", "kind", Counter::RECEIVED, "Packets accepted from clients."),
    ("floorcast_sent_total", "kind", Counter::SENT, "Copies that a driver or socket took."),
    ("floorcast_detours_total", "kind", Counter::DETOURS, "Packets that left the usual path."),
    (DROPPED, "reason", Counter::DROPPED, "Packets and copies that were dropped."),
];

/// Sends logs to standard error, and starts recording metrics.
pub fn start(log: Log) -> anyhow::Result<PrometheusHandle> {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match FORMAT.get_or_init(|| log.format) {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // rsipstack logs whole messages, with their credentials and keys.
    let filter = Targets::new().with_default(log.level).with_target("rsipstack", LevelFilter::OFF);
    tracing_subscriber::registry().with(lines.with_filter(filter)).try_init()?;

    let handle = PrometheusBuilder::new().install_recorder()?;
    for (name, _, _, help) in FAMILIES {
        describe_counter!(name, help);
    }
    describe_counter!("floorcast_events_total", "Call and floor events.");
    describe_counter!("floorcast_sip_responses_total", "SIP responses sent, by status.");
    describe_counter!("floorcast_sip_dropped_total", "SIP messages and connections given up.");
    describe_gauge!("floorcast_dataplane_info", "The data plane in use, and why.");
    describe_gauge!("floorcast_records", "Records in use in each table of the plan.");
    Ok(handle)
}

/// Says why the program ends. Where the log is JSON, so is this.
pub fn report_failure(error: &anyhow::Error) {
    if FORMAT.get() == Some(&LogFormat::Json) && tracing::enabled!(tracing::Level::ERROR) {
        tracing::error!("{error:#}");
    } else {
        eprintln!("floorcast: {}", crate::cli::harmless_lines(&format!("{error:#}")));
    }
}

pub fn count_event(what: Happening) {
    counter!("floorcast_events_total", "event" => what.name()).increment(1);
}

pub fn count_malformed(fault: floorcast_wire::Error) {
    counter!(DROPPED, "path" => "arbiter", "reason" => fault.label()).increment(1);
}

/// Copies the data plane's own counts into the metrics.
pub fn collect(board: &mut Board) {
    let plane = board.plane();
    crate::protection::collect(plane);
    let labels = [("dataplane", plane.kind().to_string()), ("reason", plane.reason().to_owned())];
    gauge!("floorcast_dataplane_info", &labels).set(1);
    for (table, records) in plane.occupancy() {
        gauge!("floorcast_records", "table" => table).set(records as f64);
    }
    for side in plane.counts() {
        for (name, key, counters, _) in FAMILIES {
            for &(counter, label) in counters {
                counter!(name, "path" => side.path.to_string(), key => label)
                    .absolute(side.counts[counter as usize]);
            }
        }
    }
}
