//! Emergencies, imminent perils and alerts, in the log and the metrics.

use floorcast_core::exchange::{AlarmChange, AlarmKind};
use metrics::{Counter, counter, describe_counter};

use super::AUDIT;
use super::deferred::defer;

const RAISED: &str = "floorcast_alarms_total";

pub(super) const KINDS: [AlarmKind; 3] =
    [AlarmKind::Emergency, AlarmKind::ImminentPeril, AlarmKind::Alert];

/// Every series starts at zero, so that an alert rule sees the first alarm as an increase.
pub(super) fn register() {
    describe_counter!(RAISED, "Times that an emergency, an imminent peril or an alert was raised.");
    KINDS.into_iter().for_each(|kind| raised(kind).increment(0));
}

pub fn log_alarm(change: AlarmChange) {
    let AlarmChange { kind, action, time, call, group, raised_by, cancelled_by } = change;
    raised(kind).increment(action.is_raising().into());
    defer(move || {
        macro_rules! line {
            ($level:ident) => {
                tracing::$level!(
                    target: AUDIT,
                    kind = label(kind),
                    action = <&str>::from(action),
                    call = call.as_str(),
                    group = group.as_ref().map(|own| own.as_str()),
                    raised_by,
                    cancelled_by,
                    time_ms = time.0,
                    "alarm"
                )
            };
        }
        if action.is_raising() { line!(warn) } else { line!(info) }
    });
}

pub(super) fn label(kind: AlarmKind) -> &'static str {
    match kind {
        AlarmKind::Emergency => "emergency",
        AlarmKind::ImminentPeril => "imminent_peril",
        AlarmKind::Alert => "alert",
    }
}

fn raised(kind: AlarmKind) -> Counter {
    counter!(RAISED, "kind" => label(kind))
}
