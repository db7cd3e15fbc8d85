//! Calls and legs as an operator declares them, in the API and in the configuration file.

use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Error;
pub use crate::bearer::BearerSpec;
use crate::coding::Coding;
use crate::floor::{Hears, Level, Policy, Profile, Rank};
use crate::protection::FloorKey;
use crate::trunk::{Trunking, Upstream};
use crate::value::{Bounded, Key, Name, Uri, object};

/// A call.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object that describes a call")]
pub struct CallSpec {
    /// The MCPTT group ID.
    pub group: Uri,
    /// Who may talk, and for how long.
    #[serde(default, deserialize_with = "object")]
    pub floor: Policy,
    /// Voice packets a second that one talker may send.
    #[serde(default = "preset::<1, 100_000_000, 400>")]
    pub max_packet_rate: Bounded<1, 100_000_000>,
    /// Floor control and RTCP packets a second that one leg may send.
    #[serde(default = "preset::<1, 100_000_000, 200>")]
    pub max_floor_rate: Bounded<1, 100_000_000>,
    /// The DSCP of voice and floor messages. The default is Expedited Forwarding.
    #[serde(default = "preset::<0, 63, 46>")]
    pub dscp: Bounded<0, 63>,
    /// The DSCP of an emergency or imminent peril burst. The default is VOICE-ADMIT (RFC 5865).
    #[serde(default = "preset::<0, 63, 44>")]
    pub emergency_dscp: Bounded<0, 63>,
    /// Voice is protected end to end, so its RTP header must not change.
    #[serde(default)]
    pub end_to_end_srtp: bool,
    /// The RTP clock of dynamic payload types, in hertz; it times the gaps of a continuous stream.
    #[serde(default = "preset::<1000, 192_000, 16_000>")]
    pub clock_rate: Bounded<1000, 192_000>,
    /// What its voice is coded in. Mixing needs it, and so does a recording's WAV.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub codec: Option<Coding>,
    /// Legs with a continuous stream get a mix of several talkers, and may have other codecs.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub mixing: bool,
    /// Each burst is recorded.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub record: bool,
    /// The server that arbitrates, if this one does not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upstream: Option<Upstream>,
}

impl CallSpec {
    /// A call with every default.
    pub fn new(group: Uri) -> Self {
        with_defaults(json!({"group": group}))
    }

    /// Checks what no single field shows.
    pub fn check(&self) -> Result<(), Error> {
        self.upstream.iter().try_for_each(Upstream::check)?;
        self.upstream.iter().try_for_each(|own| own.leg(&self.group).check(self))?;
        self.check_mixing()?;
        self.floor.check()
    }
}

/// Settings as they are read from nothing but their required fields.
pub(crate) fn with_defaults<T: DeserializeOwned>(required: Value) -> T {
    serde_json::from_value(required).expect("the required fields are given, and were checked")
}

/// A field's default. Write the bounds out: the derived schema cannot infer them.
pub(crate) fn preset<const MIN: u32, const MAX: u32, const VALUE: u32>() -> Bounded<MIN, MAX> {
    Bounded::clamped(VALUE)
}

/// One client's part in a call.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object that describes a leg")]
pub struct LegSpec {
    /// The MCPTT ID.
    pub user: Uri,
    /// Where the client sends and receives voice.
    pub media: SocketAddr,
    /// Where it sends and receives floor messages.
    pub floor: Option<SocketAddr>,
    /// What protects them. With it, nothing is sent or accepted there in the clear.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub floor_key: Option<FloorKey>,
    /// The gateway's media address to use; by default the one on the route to the client.
    pub via: Option<IpAddr>,
    /// How far the client's real address may differ from the signalled one.
    #[serde(default)]
    pub latch: Latch,
    /// The leg is on hold: it neither talks nor receives.
    #[serde(default)]
    pub inactive: bool,
    /// The highest priority it may ask for.
    #[serde(default = "preset::<0, 255, 0>")]
    pub priority: Bounded<0, 255>,
    /// The highest level it may ask for.
    #[serde(default)]
    pub level: Level,
    /// It can wait in the queue.
    #[serde(default)]
    pub queueing: bool,
    /// It listens but may not talk.
    #[serde(default)]
    pub receive_only: bool,
    /// It may neither talk nor listen.
    #[serde(default)]
    pub barred: bool,
    /// It may talk in a broadcast call.
    #[serde(default)]
    pub initiator: bool,
    /// It may revoke talkers and cancel others' queued requests.
    #[serde(default)]
    pub dispatcher: bool,
    /// Whom it hears during a dual floor; by default, as the call says.
    pub hears: Option<Hears>,
    /// Joining also asks for the floor.
    #[serde(default)]
    pub implicit_request: bool,
    /// The payload type numbers it negotiated.
    #[serde(default, deserialize_with = "object")]
    pub payload_types: PayloadTypes,
    /// It receives one SSRC, sequence and clock, whoever talks.
    #[serde(default)]
    pub continuous_stream: bool,
    /// Its codec, if that is not the call's. Its voice is transcoded both ways.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub codec: Option<Coding>,
    /// The DTMF key with which it asks for the floor and gives it up. Its DTMF is not forwarded.
    pub talk_key: Option<Key>,
    /// The bearer that it listens to. While that carries the call, it gets no copy of its own.
    pub bearer: Option<Name>,
    /// Whether it stands for the users of another gateway.
    #[serde(default)]
    pub trunk: Trunking,
    /// Which floor messages and fields it can read.
    #[serde(default, skip_serializing_if = "FloorProfile::is_auto")]
    pub floor_profile: FloorProfile,
    /// The SSRC that it says its voice will have.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ssrc: Option<u32>,
}

/// Which floor messages and fields a client can read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum FloorProfile {
    /// `current`, until the client shows that it is of Release 13.
    #[default]
    Auto,
    /// Only what a client of Release 13 accepts.
    #[serde(rename = "release_13")]
    Release13,
    /// All of them.
    Current,
}

impl FloorProfile {
    /// Whether the choice is left to the gateway.
    pub fn is_auto(&self) -> bool {
        *self == Self::Auto
    }
}

/// Which source addresses may take the place of a leg's signalled ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Latch {
    /// None.
    #[default]
    Off,
    /// Another port of the signalled IP address.
    Port,
    /// Any address.
    Any,
}

/// A leg's numbers for the call's codec and for DTMF.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PayloadTypes {
    /// The speech codec's.
    pub speech: Option<Bounded<0, 127>>,
    /// That of `telephone-event` (RFC 4733).
    pub dtmf: Option<Bounded<0, 127>>,
}

impl LegSpec {
    /// A client's leg, which cannot become a trunk, with every other default.
    pub fn new(user: Uri, media: SocketAddr) -> Self {
        with_defaults(json!({"user": user, "media": media, "trunk": Trunking::Off}))
    }

    /// Whether the leg is on hold, in either of the ways that SDP says so.
    pub fn on_hold(&self) -> bool {
        self.inactive || self.media.ip().is_unspecified()
    }

    pub(crate) fn profile(&self) -> Profile {
        Profile {
            user: self.user.clone(),
            ceiling: Rank { level: self.level, priority: self.priority.get() as u8 },
            queueing: self.queueing,
            receive_only: self.receive_only,
            shut_out: self.barred || self.on_hold(),
            initiator: self.initiator,
            dispatcher: self.dispatcher,
            hears: self.hears,
            trunk: self.trunk,
            ssrc: self.ssrc,
        }
    }

    /// The field that has the gateway change RTP headers for this leg, if one does.
    pub(crate) fn rewrites(&self) -> Option<&'static str> {
        (self.payload_types != PayloadTypes::default())
            .then_some("payload_types")
            .or(self.continuous_stream.then_some("continuous_stream"))
    }

    /// Checks what no single field shows.
    pub fn check(&self, call: &CallSpec) -> Result<(), Error> {
        self.check_codec(call)?;
        if let Some(field) = self.rewrites().filter(|_| call.end_to_end_srtp) {
            let reason = "the call has end-to-end SRTP, which authenticates the RTP header";
            return Err(Error::invalid(field, reason));
        }
        if self.bearer.is_some() && self.continuous_stream {
            let reason = "a bearer carries each talker's own stream, not a `continuous_stream`";
            return Err(Error::invalid("bearer", reason));
        }
        if self.floor_key.is_some() && self.talk_key.is_some() {
            return Err(Error::invalid("talk_key", "DTMF is not protected by the `floor_key`"));
        }
        if self.floor_key.is_some() && self.trunk == Trunking::Adapter {
            return Err(Error::invalid("floor_key", "an adapter's trunk has none"));
        }
        match (self.trunk, self.floor) {
            (Trunking::On, None) => Err(Error::invalid("floor", "a trunk needs this address")),
            (Trunking::Adapter, Some(_)) => {
                Err(Error::invalid("floor", "an adapter's trunk has none"))
            }
            _ => self.payload_types.check(),
        }
    }
}

impl PayloadTypes {
    pub(crate) fn is_unset(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn check(self) -> Result<(), Error> {
        let Self { speech, dtmf } = self;
        if speech.is_some() && speech == dtmf {
            return Err(Error::invalid("payload_types", "speech and dtmf need different numbers"));
        }
        if speech.into_iter().chain(dtmf).any(|number| (64..96).contains(&number.get())) {
            let reason = "64 to 95 cannot be told from RTCP (RFC 5761)";
            return Err(Error::invalid("payload_types", reason));
        }
        Ok(())
    }
}
