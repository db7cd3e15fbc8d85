//! Calls, legs and bearers as the API shows them.

use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::Serialize;

use crate::floor::Rank;
use crate::plane::{Delivery, Path};
use crate::protection::concealed;
use crate::spec::{BearerSpec, CallSpec, FloorProfile, LegSpec};
use crate::trunk::TrunkState;
use crate::value::{Name, Uri};

/// A call.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct CallView {
    /// Its name.
    pub name: Name,
    /// Its settings, defaults filled in.
    #[serde(flatten, serialize_with = "concealed")]
    pub spec: CallSpec,
    /// How many legs it has.
    pub leg_count: usize,
    /// Who talks and who waits.
    #[serde(flatten)]
    pub floor: FloorView,
    /// This gateway's end of the trunk to the upstream.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trunk: Option<TrunkView>,
    /// The legs that are trunks.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trunk_legs: Vec<TrunkLegView>,
}

/// The lower end of a trunk.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct TrunkView {
    /// The gateway's address for its voice.
    pub media: SocketAddr,
    /// The gateway's address for its floor messages.
    pub floor: SocketAddr,
    /// How it is doing.
    pub state: TrunkState,
    /// What carries its voice.
    pub path: Path,
}

/// The upper end of a trunk.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct TrunkLegView {
    /// The leg.
    pub leg: Name,
    /// How it is doing.
    pub state: TrunkState,
}

/// Who talks and who waits.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct FloorView {
    /// The talkers, earliest first.
    pub talkers: Vec<Claim>,
    /// The waiting requests, next first.
    pub queue: Vec<Claim>,
}

/// A leg's hold on the floor, or its wait for it.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct Claim {
    /// The leg.
    pub leg: Name,
    /// Its MCPTT ID.
    pub user: Uri,
    /// The rank of its request.
    #[serde(flatten)]
    pub rank: Rank,
    /// How long it has talked or waited.
    pub elapsed_ms: u64,
}

/// A leg.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct LegView {
    /// Its name.
    pub name: Name,
    /// Its MCPTT ID.
    pub user: Uri,
    /// The gateway's address for the leg's voice.
    pub media: SocketAddr,
    /// The gateway's address for its floor messages.
    pub floor: SocketAddr,
    /// Its settings, defaults filled in.
    #[serde(serialize_with = "concealed")]
    pub client: LegSpec,
    /// Where the gateway sends its voice, after any latching.
    pub sends_media_to: Option<SocketAddr>,
    /// Where the gateway sends its floor messages.
    pub sends_floor_to: Option<SocketAddr>,
    /// What carries its voice.
    pub path: Path,
    /// Whether it gets the call that way, or from its bearer.
    pub delivery: Delivery,
    /// The form of the floor messages that it is sent: `release_13` or `current`.
    pub floor_profile: FloorProfile,
    /// Its latest receiver report.
    pub reception: Option<ReceptionView>,
}

/// A call's place on a bearer.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct BearerView {
    /// Its name.
    pub name: Name,
    /// Its settings, defaults filled in.
    #[serde(flatten, serialize_with = "concealed")]
    pub spec: BearerSpec,
    /// The source address of its multicast packets.
    pub sends_from: IpAddr,
    /// What carries them.
    pub path: Path,
    /// How many legs get the call from it.
    pub listeners: usize,
    /// Whether Map Group To Bearer is being repeated.
    pub mapped: bool,
}

/// How well a listener says it hears.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, JsonSchema)]
pub struct ReceptionView {
    /// The share of packets lost since its previous report, from 0 to 1.
    pub fraction_lost: f64,
    /// Packets lost since the stream began.
    pub packets_lost: i32,
    /// Interarrival jitter, in RTP timestamp units.
    pub jitter: u32,
    /// The same at the call's `clock_rate`.
    pub jitter_ms: f64,
}
