//! Logs and Prometheus metrics.

mod alarms;
mod deferred;
mod histogram;
mod readings;
mod stderr;
mod turn;

use std::collections::BTreeMap;
use std::sync::{Mutex, OnceLock};

use floorcast_core::event::Happening;
use metrics::{counter, describe_counter};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

pub use self::alarms::log_alarm;
pub use self::deferred::flush;
pub use self::histogram::{record_grant, record_late_entries};
pub use self::readings::{Readings, read_process};
pub use self::turn::Turn;
use crate::config::{Log, LogFormat};

/// The log's target for audit and alarm lines, which only the level `off` silences.
pub const AUDIT: &str = "audit";

static FORMAT: OnceLock<LogFormat> = OnceLock::new();
/// Floor messages that the arbiter could not read, by fault.
static MALFORMED: Mutex<BTreeMap<&str, u64>> = Mutex::new(BTreeMap::new());

/// Sends logs to standard error, and starts recording metrics.
pub fn start(log: Log) -> anyhow::Result<PrometheusHandle> {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(|| stderr::Escaped)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match FORMAT.get_or_init(|| log.format) {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // rsipstack logs whole messages, with their credentials and keys.
    let filter = Targets::new().with_default(log.level).with_target("rsipstack", LevelFilter::OFF);
    let audit = if log.level == LevelFilter::OFF { log.level } else { LevelFilter::INFO };
    let filter = filter.with_target(AUDIT, audit);
    tracing_subscriber::registry().with(lines.with_filter(filter)).try_init()?;
    deferred::start()?;

    let handle = PrometheusBuilder::new().install_recorder()?;
    describe_counter!("floorcast_api_responses_total", "API responses sent, by status.");
    describe_counter!("floorcast_events_total", "Call and floor events.");
    describe_counter!("floorcast_sip_responses_total", "SIP responses sent, by status.");
    describe_counter!(
        "floorcast_sip_large_datagrams_total",
        "SIP requests over 1,300 bytes that were sent by UDP."
    );
    describe_counter!("floorcast_sip_dropped_total", "SIP messages and connections given up.");
    alarms::register();
    Ok(handle)
}

/// Says why the program ends. Where the log is JSON, so is this.
pub fn report_failure(error: &anyhow::Error) {
    if FORMAT.get() == Some(&LogFormat::Json) && tracing::enabled!(tracing::Level::ERROR) {
        tracing::error!("{error:#}");
    } else {
        eprintln!("floorcast: {}", floorcast_core::invisible::escape_lines(&format!("{error:#}")));
    }
}

pub fn count_event(what: Happening) {
    counter!("floorcast_events_total", "event" => what.name()).increment(1);
}

pub fn count_response(status: u16) {
    counter!("floorcast_api_responses_total", "status" => status.to_string()).increment(1);
}

pub fn count_malformed(fault: floorcast_wire::Error) {
    _ = MALFORMED.lock().map(|mut counts| *counts.entry(fault.label()).or_default() += 1);
}

/// Every metric, in Prometheus's text format. `readings` sets those that are read at each scrape;
/// they are not kept, so that a node that has lost its post shows nothing stale.
pub fn render(counted: &PrometheusHandle, readings: impl FnOnce()) -> String {
    let fresh = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&fresh, readings);
    counted.render() + &fresh.handle().render() + &histogram::render()
}
