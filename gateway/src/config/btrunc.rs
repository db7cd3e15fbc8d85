//! The settings of B-TrunC.

use std::time::Duration;

use clap::Args;
use floorcast_btrunc::Peer;
use floorcast_core::value::Bounded;
use serde::Deserialize;

use super::first_filled;

/// Each field is both a flag and a key of the file.
#[derive(Debug, Clone, Default, Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "B-TrunC")]
pub(super) struct BtruncOptions {
    /// Another core, with /tcp or /tls after it if it is not UDP; may be repeated. [default: none]
    #[arg(long, value_name = "NAME=IP:PORT")]
    btrunc_peer: Vec<Peer>,
    /// The silence after which a trunk is probed; three of them end it. [default: 2000]
    #[arg(long, value_name = "MS")]
    btrunc_heartbeat_ms: Option<Bounded<50, 600_000>>,
}

#[derive(Debug, Clone)]
pub struct Btrunc {
    pub peers: Vec<Peer>,
    pub heartbeat: Duration,
}

impl Btrunc {
    pub(super) fn merge(flags: BtruncOptions, file: BtruncOptions) -> Self {
        let heartbeat = flags.btrunc_heartbeat_ms.or(file.btrunc_heartbeat_ms);
        Self {
            peers: first_filled([flags.btrunc_peer, file.btrunc_peer]),
            heartbeat: heartbeat.map_or(Duration::from_secs(2), Bounded::duration),
        }
    }
}
