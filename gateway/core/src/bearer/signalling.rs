//! What clients are told of bearers, and what they say of themselves (TS 23.179, 10.10 and 10.14).

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Tmgi;
use crate::exchange::Format;
use crate::spec::preset;
use crate::value::{Bounded, Label, yes};

/// What a client needs to receive a bearer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
pub struct Announcement {
    /// The bearer.
    pub tmgi: Tmgi,
    /// Its QoS class.
    pub qci: u8,
    /// Its carrier, as an EARFCN.
    pub frequency: Option<u32>,
    /// The service areas where it is broadcast.
    pub areas: BTreeSet<u16>,
    /// The general purpose subchannel.
    pub control: SocketAddr,
    /// The source address of its packets, if that is fixed.
    pub source: Option<IpAddr>,
    /// The codec of every call on it.
    pub format: Format,
}

/// Where a client is.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object that describes a location")]
pub struct Location {
    /// The serving cell's global identity, as the client writes it.
    pub cell: Option<Label>,
    /// The MBMS service area identity.
    pub area: Option<u16>,
    /// What made the client report.
    pub trigger: Option<Label>,
}

/// When a client is to report its location.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object that says when to report")]
pub struct Reporting {
    /// On entering another cell.
    #[serde(default)]
    pub cell_change: bool,
    /// On entering another service area.
    #[serde(default = "yes")]
    pub area_change: bool,
    /// This often, whatever happens.
    pub period_s: Option<Bounded<1, 86_400>>,
    /// The least time between two reports, outside an emergency.
    #[serde(default = "preset::<1, 86_400, 1>")]
    pub min_interval_s: Bounded<1, 86_400>,
}

/// Something to tell a client.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Tidings {
    /// A bearer has started or changed.
    Announce(Arc<Announcement>),
    /// The bearer that was announced so has stopped.
    Cancel(Arc<Announcement>),
    /// Report from now on like this, or with `None`, only when asked.
    Configure(Option<Reporting>),
    /// Report now.
    Locate,
}

/// Something that a client has said.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Report {
    /// It has registered, and may have forgotten what it was told.
    Registered,
    /// Its registration is new or has ended, so it listens to nothing.
    Reset,
    /// It is here.
    Location(Location),
    /// It receives these bearers, or no longer does.
    Listening(Vec<Tmgi>, bool),
}
