//! What the core asks of a data plane, and what it hears back.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use floorcast_wire::floor::{DenyCause, Indicator, Message};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::floor::{Hears, Rank};
use crate::spec::{BearerSpec, CallSpec, FloorProfile, LegSpec};
use crate::value::Name;
use crate::{CallId, Error, LegId, Time};

/// Moves packets as the core directs. Each method takes effect before it returns, and one that
/// fails changes nothing.
pub trait Plane {
    /// Adds a call or changes its settings.
    fn put_call(&mut self, call: CallId, spec: &CallSpec, ssrc: u32) -> Result<(), Error>;

    /// Removes a call, its legs and its bearers.
    fn remove_call(&mut self, call: CallId);

    /// Adds a leg, which receives nothing until its first [`Order::Standing`], or changes one.
    /// One that is moved to another call keeps its ports.
    fn put_leg(&mut self, call: CallId, leg: LegId, spec: &LegSpec) -> Result<(), Error>;

    /// Adds a leg that was there before a restart, in the same place if it can.
    fn restore_leg(
        &mut self,
        call: CallId,
        leg: LegId,
        spec: &LegSpec,
        _had: Option<&Placement>,
    ) -> Result<(), Error> {
        self.put_leg(call, leg, spec)
    }

    /// What [`restore_leg`](Self::restore_leg) needs.
    fn placement(&self, _leg: LegId) -> Option<Placement> {
        None
    }

    /// What [`restore_latching`](Self::restore_latching) needs.
    fn latching(&self, _leg: LegId) -> Latching {
        Latching::default()
    }

    /// Gives a leg that has been restored what else was known of its sources.
    fn restore_latching(&mut self, _leg: LegId, _had: Latching) {}

    /// When the leg's gate shuts, in a plane that went on while there was no arbiter; zero if it
    /// is closed there.
    fn left_gate(&self, _leg: LegId) -> Option<Time> {
        None
    }

    /// Removes a leg.
    fn remove_leg(&mut self, leg: LegId);

    /// Carries out a decision of the call's arbiter.
    fn apply(&mut self, call: CallId, order: Order);

    /// When voice passed the leg's gate since it was last opened.
    fn activity(&self, leg: LegId) -> Option<Activity>;

    /// The SSRC of the latest voice from the leg.
    fn heard_ssrc(&self, _leg: LegId) -> Option<u32> {
        None
    }

    /// Sets the form of all that the leg is sent on its floor channel. It lasts until the leg is
    /// removed; [`FloorProfile::Auto`] means that the client has yet to show what it is.
    fn set_floor_profile(&mut self, _leg: LegId, _profile: FloorProfile) {}

    /// Sends a notice only to those of its audience who get the form for Release 13.
    fn announce_to_release_13(&mut self, _call: CallId, _to: Recipients, _notice: &Message) {}

    /// How the leg is connected.
    fn connection(&self, leg: LegId) -> Option<Connection>;

    /// Makes a bearer one more listener of a call, or changes it. While it can be reached, the legs
    /// that name it get only the messages that are addressed to them alone.
    fn put_bearer(&mut self, call: CallId, name: &Name, spec: &BearerSpec) -> Result<(), Error>;

    /// Removes a bearer. `farewell` leaves on its own subchannel even if the call is removed next.
    fn remove_bearer(&mut self, call: CallId, name: &Name, farewell: Option<&[u8]>);

    /// Sends a datagram on one bearer, in order with the call's floor messages.
    fn send_on_bearer(&mut self, call: CallId, name: &Name, on: Subchannel, datagram: &[u8]);

    /// How a bearer is served.
    fn carriage(&self, call: CallId, name: &Name) -> Option<Carriage>;
}

/// What a plane has chosen or learnt for a leg, and its client relies on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    /// The gateway's media port, on its own address.
    pub gateway: SocketAddr,
    /// Where its voice and its floor messages have latched.
    pub latched: [Option<SocketAddr>; 2],
}

/// What a plane knows of a leg's sources, besides where it has latched.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Latching {
    /// Where its latest RTP keep-alive came from, while its voice has yet to latch.
    pub keep_alive: Option<SocketAddr>,
    /// What its voice and its floor messages have been signalled away from, the latest first.
    pub former: [Vec<FormerSource>; 2],
}

impl Latching {
    /// Whether nothing is known.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// An address that a leg had.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct FormerSource {
    /// As it was signalled.
    pub signalled: SocketAddr,
    /// Where its packets came from.
    pub heard: Option<SocketAddr>,
}

/// A part of a bearer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Subchannel {
    /// The one that carries the call.
    Own,
    /// The one that all the bearer's calls share.
    GeneralPurpose,
}

/// How a bearer is served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Carriage {
    /// The source address of its multicast packets.
    pub source: IpAddr,
    /// What carries them.
    pub path: Path,
    /// How many legs it spares a copy.
    pub listeners: usize,
}

/// A decision of an arbiter.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Order {
    /// Forward the leg's voice, as a new burst.
    OpenGate(LegId, Gate),
    /// Change the terms of the burst in progress.
    AmendGate(LegId, Gate),
    /// Stop forwarding the leg's voice.
    CloseGate(LegId),
    /// Change what the leg receives and which of its requests are hopeless.
    Standing(LegId, Standing),
    /// Change what the plane needs to deny a hopeless request.
    Bar(Bar),
    /// Send a floor message. A leg receives its messages in the order they were given.
    Send(Recipients, Message),
    /// Send this datagram on the floor channel, in order with those.
    Transmit(Recipients, Vec<u8>),
}

/// The terms on which a leg's voice is forwarded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Gate {
    /// The gate shuts itself at this time, should the arbiter be gone.
    pub until: Time,
    /// It also shuts this long after the burst's first packet.
    pub limit: Duration,
    /// Who hears it. The talker never does.
    pub audience: Audience,
    /// The burst is marked with the emergency DSCP.
    pub urgent: bool,
}

/// A part of a call's members.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Audience {
    /// All of them.
    Everyone,
    /// Those who hear the overriding talker of a dual floor.
    OfOverriding,
    /// Those who hear the overridden one.
    OfOverridden,
}

/// Who gets a floor message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Recipients {
    /// One leg.
    Leg(LegId),
    /// An audience, less one leg.
    Audience(Audience, Option<LegId>),
}

/// A leg's place in the call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Standing {
    /// It receives voice.
    pub voice: bool,
    /// It receives the messages sent to an audience.
    pub notices: bool,
    /// Which audiences of a dual floor it is in.
    pub hears: Hears,
    /// Which of its requests the plane may deny.
    pub refusal: Refusal,
}

/// When the answer to a leg's Floor Request is certain and changes nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Refusal {
    /// Never: the arbiter must see each one.
    Never,
    /// Always, with [`DenyCause::RECEIVE_ONLY`].
    Always,
    /// When the [`Bar`] is at or above this rank, the leg's best, and its gate is closed; with
    /// [`DenyCause::FLOOR_TAKEN`].
    WhenOutranked(Rank),
}

/// The call's half of a [`Refusal`]. A change of talker changes only this.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Bar {
    /// While the floor is firmly held: the highest rank that cannot take it.
    pub rank: Option<Rank>,
    /// The Floor Indicator of a Floor Deny, which in a normal call is left out.
    pub indicator: Indicator,
}

/// The first and the latest packet of a burst.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Activity {
    /// When the first one passed.
    pub first: Time,
    /// When the latest one passed.
    pub last: Time,
}

/// News of a leg from the plane.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Signal {
    /// It sent this datagram to its floor port.
    Floor(Vec<u8>),
    /// It sent this RTCP datagram to its media port.
    Rtcp(Vec<u8>),
    /// It has a talk key, and sent this RTP packet with a telephone event.
    Dtmf(Vec<u8>),
    /// The first packet of its burst passed at this time, or the first with a new SSRC.
    VoiceBegan(Time),
    /// It sends voice to a closed gate.
    StrayVoice,
    /// Its floor address has latched.
    Moved,
    /// It has latched, and its floor address is the same.
    Latched,
    /// The plane denied its request.
    Denied(DenyCause),
}

/// How a leg is connected.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Connection {
    /// Where the client is to send voice.
    pub gateway_media: SocketAddr,
    /// Where the client is to send floor messages.
    pub gateway_floor: SocketAddr,
    /// Where its voice goes now, after any latching.
    pub client_media: Option<SocketAddr>,
    /// Where its floor messages go now.
    pub client_floor: Option<SocketAddr>,
    /// What carries its voice.
    pub path: Path,
    /// Whether it gets the call that way, or from its bearer.
    pub delivery: Delivery,
}

/// How a leg gets voice and the messages that go to an audience.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    /// In copies of its own.
    Unicast,
    /// From the bearer that it names.
    Bearer,
}

/// What carries a listener's voice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Path {
    /// XDP, TC or DPDK.
    Fast,
    /// The daemon's sockets.
    Socket,
    /// The daemon's sockets, while the next hop's address is being resolved.
    Resolving,
    /// Nothing: there is no route, or the next hop does not answer.
    Unreachable,
}
