//! The metrics that are read when they are scraped. The arbiter's thread only copies the figures.

use floorcast_cluster::Standing;
use floorcast_core::Limits;
use floorcast_core::trunk::TrunkState;
use floorcast_dataplane::{Counter, Kind, Side, Tally};
use floorcast_mbms::view::MbmsStatus;
use metrics::{counter, describe_counter, describe_gauge, gauge};

use super::{MALFORMED, alarms};
use crate::node::Node;

const FALLBACKS: &str = "floorcast_dataplane_fallbacks_total";
const DROPPED: &str = "floorcast_dropped_total";

/// Name, label, counters and help of each family that the data planes count.
type Family = (&'static str, &'static str, &'static [(Counter, &'static str)], &'static str);
const FAMILIES: [Family; 4] = [
    ("floorcast_received_total", "kind", Counter::RECEIVED, "Packets accepted from clients."),
    ("floorcast_sent_total", "kind", Counter::SENT, "Copies that a driver or socket took."),
    ("floorcast_detours_total", "kind", Counter::DETOURS, "Packets that left the usual path."),
    (DROPPED, "reason", Counter::DROPPED, "Packets and copies that were dropped."),
];
const TRUNK_STATES: [(TrunkState, &str); 5] = [
    (TrunkState::Connecting, "connecting"),
    (TrunkState::Up, "up"),
    (TrunkState::Down, "down"),
    (TrunkState::Local, "local"),
    (TrunkState::Looped, "looped"),
];
const BEARER_STATES: [&str; 4] = ["idle", "starting", "on_air", "suspended"];

/// Describes a gauge, and sets it.
macro_rules! show {
    ($name:literal $(, $key:literal => $label:expr)*; $value:expr, $help:literal) => {{
        describe_gauge!($name, $help);
        gauge!($name $(, $key => $label)*).set($value as u64 as f64);
    }};
}

/// How a node that serves calls is doing.
#[derive(Debug)]
pub struct Readings {
    /// Filled in afterwards, a few calls at a time.
    pub trunks: Vec<TrunkState>,
    plane: (Kind, String),
    is_degraded: bool,
    fallbacks: u64,
    sides: Vec<Side>,
    tables: Vec<(&'static str, (usize, usize))>,
    calls: usize,
    legs: usize,
    limits: Limits,
    sessions: usize,
    alarms: [usize; alarms::KINDS.len()],
    is_pinned: bool,
    is_draining: bool,
    is_store_failing: Option<bool>,
    is_mirror_failing: Option<bool>,
    protection: Tally,
    mbms: MbmsStatus,
    bearers: Vec<&'static str>,
}

impl Readings {
    pub fn take(node: &mut Node) -> Self {
        Self {
            trunks: Vec::new(),
            plane: (node.board().plane().kind(), node.board().plane().reason().into()),
            is_degraded: node.board().plane().is_degraded(),
            fallbacks: node.board().plane().fallbacks(),
            sides: node.board().plane().counts(),
            tables: node.board().plane().occupancy().collect(),
            calls: node.board().call_count(),
            legs: node.board().leg_count(),
            limits: node.board().limits(),
            sessions: node.exchange.session_count(),
            alarms: alarms::KINDS.map(|kind| node.exchange.count_alarms(kind)),
            is_pinned: node.board().plane().is_voice_pinned(),
            is_draining: node.exchange.is_draining(),
            is_store_failing: node.journal.as_ref().map(|own| own.failure().is_some()),
            is_mirror_failing: node.post.as_ref().map(|own| own.mirror.failure().is_some()),
            protection: node.board().plane().protection().tally(),
            mbms: node.mbms.control.status(),
            bearers: node.mbms.control.bearer_states().collect(),
        }
    }

    #[rustfmt::skip]
    pub fn show(self) {
        self.show_packets();
        crate::protection::show(self.protection);
        let (kind, reason) = self.plane;
        show!("floorcast_dataplane_info", "dataplane" => kind.to_string(), "reason" => reason; 1, "The data plane in use, and why.");
        show!("floorcast_dataplane_degraded"; self.is_degraded, "1 while the chosen data plane fails, and a slower one does its work.");
        describe_counter!(FALLBACKS, "Times that a data plane failed, and a slower one took over.");
        counter!(FALLBACKS).absolute(self.fallbacks);
        show!("floorcast_calls"; self.calls, "Calls.");
        show!("floorcast_legs"; self.legs, "Legs, in all calls.");
        show!("floorcast_max_calls"; self.limits.max_calls, "The limit on calls.");
        show!("floorcast_max_legs"; self.limits.max_legs, "The limit on legs.");
        show!("floorcast_sip_sessions"; self.sessions, "SIP sessions.");
        show!("floorcast_pinned"; self.is_pinned, "1 if voice would outlive the daemon.");
        show!("floorcast_draining"; self.is_draining, "1 while new calls are refused.");
        for (kind, count) in alarms::KINDS.into_iter().zip(self.alarms) {
            show!("floorcast_active_alarms", "kind" => alarms::label(kind); count, "Groups in an emergency or imminent peril, and users' alerts.");
        }
        for (table, (used, capacity)) in self.tables {
            show!("floorcast_records", "table" => table; used, "Records in use in each table of the plan.");
            show!("floorcast_table_capacity", "table" => table; capacity, "Records that each table can hold.");
        }
        if let Some(is_failing) = self.is_store_failing {
            show!("floorcast_store_failing"; is_failing, "1 while the store cannot be written.");
        }
        if let Some(is_failing) = self.is_mirror_failing {
            show!("floorcast_cluster_mirror_failing"; is_failing, "1 while changes do not reach etcd.");
        }
        for (state, label) in TRUNK_STATES {
            let count = self.trunks.iter().filter(|&&own| own == state).count();
            show!("floorcast_trunks", "state" => label; count, "Trunks that end here, by state.");
        }
        for state in BEARER_STATES {
            let count = self.bearers.iter().filter(|&&own| own == state).count();
            show!("floorcast_mbms_bearers", "state" => state; count, "Managed bearers, by state.");
        }
        for (name, peer) in [("bmsc", self.mbms.bmsc), ("pcrf", self.mbms.pcrf)] {
            if let Some(peer) = peer {
                show!("floorcast_diameter_up", "peer" => name; peer.up, "1 while the Diameter link is open.");
            }
        }
    }

    fn show_packets(&self) {
        for (name, key, counters, help) in FAMILIES {
            describe_counter!(name, help);
            for side in &self.sides {
                for &(counter, label) in counters {
                    counter!(name, "path" => side.path.to_string(), key => label)
                        .absolute(side.counts[counter as usize]);
                }
            }
        }
        for (fault, count) in MALFORMED.lock().map(|counts| counts.clone()).unwrap_or_default() {
            counter!(DROPPED, "path" => "arbiter", "reason" => fault).absolute(count);
        }
    }
}

/// What every daemon shows, even one that stands by.
#[rustfmt::skip]
pub fn read_process(is_serving: bool, standing: Option<Standing>) {
    show!("floorcast_build_info", "version" => env!("CARGO_PKG_VERSION"); 1, "The program's version.");
    show!("floorcast_serving"; is_serving, "1 while the arbiter answers; 0 on a standby.");
    let Some(Standing { tenure, active, failure, posts, .. }) = standing else { return };
    let own = if active { "active" } else if tenure.is_some() { "fenced" } else { "standby" };
    for standing in ["active", "fenced", "standby"] {
        show!("floorcast_cluster_standing", "standing" => standing; standing == own, "1 for this node's standing.");
    }
    show!("floorcast_cluster_failing"; failure.is_some(), "1 while it cannot use etcd, or may not take a post.");
    for (post, lease) in posts {
        show!("floorcast_cluster_post_held", "post" => post.to_string(); lease.holder.is_some(), "1 while the post's lease names a holder.");
        show!("floorcast_cluster_post_heirs", "post" => post.to_string(); lease.heirs.len(), "Standbys that may take the post.");
    }
}
