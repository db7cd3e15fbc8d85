//! Trunks as an operator declares and sees them: the links of a call that spans gateways.

use std::net::{IpAddr, SocketAddr};

use floorcast_wire::floor::Message;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::protection::FloorKey;
use crate::spec::{LegSpec, PayloadTypes, preset};
use crate::value::{Bounded, Name, Uri};

/// The most trunks between a talker and the arbiter.
pub const MOST_HOPS: usize = 8;

/// The server that arbitrates a call, or relays it further up.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with the upstream server's addresses")]
pub struct Upstream {
    /// Where it sends and receives voice.
    pub media: SocketAddr,
    /// Where it sends and receives floor messages. Only an adapter's trunk has none.
    pub floor: Option<SocketAddr>,
    /// What protects them, and the heartbeats.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub floor_key: Option<FloorKey>,
    /// The gateway's media address to use; by default the one on the route to it.
    pub via: Option<IpAddr>,
    /// Which requests it is sent.
    #[serde(default)]
    pub requests: Requests,
    /// It is not told who asks for the floor.
    #[serde(default)]
    pub withhold_identities: bool,
    /// While the trunk is down, this gateway arbitrates among those whom it still reaches.
    #[serde(default)]
    pub local_fallback: bool,
    /// The silence after which the trunk counts as dead, at both ends.
    #[serde(rename = "timeout_ms", default = "preset::<120, 60_000, 3000>")]
    pub timeout: Timeout,
    /// The payload type numbers that the trunk uses.
    #[serde(default, skip_serializing_if = "PayloadTypes::is_unset")]
    pub payload_types: PayloadTypes,
    /// An adapter carries the floor messages, as values.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub adapter: bool,
}

/// A trunk's timeout, in milliseconds.
pub type Timeout = Bounded<120, 60_000>;

/// The two forms of a partner system (TS 23.179, 10.9.1.4).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Requests {
    /// Every one.
    #[default]
    Forward,
    /// Only those that win among the local ones, by the call's own policy.
    Filter,
}

/// Whether a leg stands for the users of another gateway.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Trunking {
    /// From its first heartbeat, if it is a peer.
    #[default]
    Auto,
    /// Never.
    Off,
    /// From the start.
    On,
    /// From the start, and an adapter carries its floor messages as values.
    Adapter,
}

/// How a trunk is doing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TrunkState {
    /// The far end has yet to be heard.
    #[default]
    Connecting,
    /// It works.
    Up,
    /// It is dead, and nobody gets the floor through it.
    Down,
    /// It is dead, and this gateway arbitrates.
    Local,
    /// It leads back to this gateway, or through too many, and is not used.
    Looped,
}

/// A floor message that an adapter is to deliver.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TrunkMessage {
    /// The call.
    pub call: Name,
    /// The trunk leg that it goes down, or `None` if it goes upstream.
    pub leg: Option<Name>,
    /// The message. If it concerns one user it has Track Info, and a User ID unless that is withheld.
    pub message: Message,
}

impl Upstream {
    /// An upstream whose floor messages an adapter carries.
    pub fn by_adapter(media: SocketAddr) -> Self {
        crate::spec::with_defaults(serde_json::json!({"media": media, "adapter": true}))
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        match (self.floor, self.adapter) {
            (None, false) => Err(Error::invalid("upstream.floor", "this address is required")),
            (Some(_), true) => Err(Error::invalid("upstream.floor", "an adapter's trunk has none")),
            (_, true) if self.floor_key.is_some() => {
                Err(Error::invalid("upstream.floor_key", "an adapter's trunk has none"))
            }
            _ => Ok(()),
        }
    }

    /// To a data plane the trunk is one more leg.
    pub(crate) fn leg(&self, group: &Uri) -> LegSpec {
        LegSpec {
            floor: self.floor,
            floor_key: self.floor_key.clone(),
            via: self.via,
            payload_types: self.payload_types,
            ..LegSpec::new(group.clone(), self.media)
        }
    }
}
