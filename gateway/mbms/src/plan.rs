//! A bearer as an operator declares it.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use floorcast_core::Error;
use floorcast_core::bearer::{Announcement, BearerSpec, Location, Tmgi};
use floorcast_core::exchange::Format;
use floorcast_core::spec::{CallSpec, PayloadTypes};
use floorcast_core::value::{Bounded, Label, MOST_MS, Millis, Uri};
use floorcast_diameter::mb2::Qos;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The pairs of ports that calls take in turn.
pub(crate) const SLOTS: u16 = 64;
/// AMR-WB at 23.85 kbit/s with IPv6 headers, and room for floor messages.
const CALL_BIT_RATE: u32 = 52_000;

/// Where a bearer is broadcast, when, and for whom.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object that describes an MBMS bearer")]
pub struct Plan {
    /// Its service area identities.
    pub areas: BTreeSet<u16>,
    /// Cells within those, for clients that report no area.
    #[serde(default)]
    pub cells: BTreeSet<Label>,
    /// The group that it is sent to.
    pub multicast: IpAddr,
    /// The port of the general purpose subchannel. Calls take the 128 after the next.
    #[serde(default = "preset::<1, 65_400, 40_000>")]
    pub port: Bounded<1, 65_400>,
    /// The MCPTT groups that it is for; by default all.
    pub groups: Option<BTreeSet<Uri>>,
    /// How many calls it carries at once.
    #[serde(default = "preset::<1, 32, 4>")]
    pub max_calls: Bounded<1, 32>,
    /// It starts when one call has this many listeners there. With 0 it is pre-established.
    #[serde(default = "preset::<0, 4_000_000, 0>")]
    pub start_at: Bounded<0, 4_000_000>,
    /// It stops when no call has this many; by default half of `start_at`, rounded up.
    pub stop_below: Option<Bounded<1, 4_000_000>>,
    /// How long that must last.
    #[serde(default = "preset::<0, MOST_MS, 30_000>")]
    pub linger_ms: Millis<0>,
    /// How long a listener keeps unicast, to read a Map Group To Bearer and tune in.
    #[serde(default = "preset::<0, MOST_MS, 1000>")]
    pub overlap_ms: Millis<0>,
    /// It is announced to every client, wherever that is.
    #[serde(default)]
    pub announce_to_all: bool,
    /// The QoS class.
    #[serde(default = "preset::<1, 255, 65>")]
    pub qci: Bounded<1, 255>,
    /// In bit/s; by default enough for `max_calls`.
    pub bit_rate: Option<Bounded<1, 1_000_000_000>>,
    /// The allocation and retention priority; 1 is the highest.
    #[serde(default = "preset::<1, 15, 8>")]
    pub priority: Bounded<1, 15>,
    /// The same while it carries an emergency or imminent peril call.
    #[serde(default = "preset::<1, 15, 2>")]
    pub emergency_priority: Bounded<1, 15>,
    /// The carrier to announce, as an EARFCN.
    pub frequency: Option<u32>,
    /// The codec to announce, as in `a=rtpmap`.
    #[serde(default = "amr_wb")]
    pub codec: Label,
    /// Its parameters, as in `a=fmtp`.
    pub fmtp: Option<Label>,
    /// Its number.
    #[serde(default = "preset::<0, 127, 96>")]
    pub payload_type: Bounded<0, 127>,
    /// For a bearer that is set up by other means than MB2-C.
    pub tmgi: Option<Tmgi>,
    /// The MB2-U tunnel of such a bearer. Without it, plain IP multicast.
    pub bmsc: Option<SocketAddr>,
    /// The media address to send from.
    pub via: Option<IpAddr>,
    /// The source address inside the tunnel.
    pub source: Option<IpAddr>,
}

fn preset<const MIN: u32, const MAX: u32, const VALUE: u32>() -> Bounded<MIN, MAX> {
    Bounded::clamped(VALUE)
}

fn amr_wb() -> Label {
    "AMR-WB/16000".parse().expect("it is plain text")
}

impl Plan {
    /// Checks what no single field shows.
    pub(crate) fn check(&self, has_bmsc: bool) -> Result<(), Error> {
        let refuse = |field, reason| Err(Error::invalid(field, reason));
        if !(1..=256).contains(&self.areas.len()) {
            return refuse("areas", "expected from 1 to 256 service area identities");
        }
        if self.stop_below.is_some_and(|least| least.get() > self.start_at.get()) {
            return refuse("stop_below", "it cannot be more than `start_at`");
        }
        if self.emergency_priority > self.priority {
            return refuse("emergency_priority", "it cannot be more than `priority`; 1 is highest");
        }
        if self.format().clock_rate == 0 {
            return refuse("codec", "expected a name and a clock rate, such as AMR-WB/16000");
        }
        if (64..96).contains(&self.payload_type.get()) {
            return refuse("payload_type", "64 to 95 cannot be told from RTCP (RFC 5761)");
        }
        let tunnel = match (self.tmgi, self.bmsc) {
            (Some(_), tunnel) => tunnel,
            (None, Some(_)) => return refuse("bmsc", "it needs a `tmgi`; MB2-C gives both"),
            (None, None) if has_bmsc => Some((Ipv4Addr::LOCALHOST, 1).into()),
            (None, None) => return refuse("tmgi", "it is needed, as `diameter_bmsc` is not set"),
        };
        if tunnel.is_some_and(|tunnel| tunnel.port() == 0) {
            return refuse("bmsc", "port 0 cannot be sent to");
        }
        let call = CallSpec::new("sip:any".parse().expect("it is a URI"));
        self.subchannel([0; 6].into(), tunnel, 0, &call).check(&call)
    }

    pub(crate) fn covers(&self, location: &Location) -> bool {
        match location.area {
            Some(area) => self.areas.contains(&area),
            None => location.cell.as_ref().is_some_and(|cell| self.cells.contains(cell)),
        }
    }

    /// The fewest listeners that keep it going.
    pub(crate) fn least(&self) -> usize {
        self.stop_below.map_or(self.start_at.get().div_ceil(2), Bounded::get) as usize
    }

    /// Whether a client that is tuned to one receives the other.
    pub(crate) fn is_received_like(&self, other: &Self) -> bool {
        let ends = |own: &Self| (own.multicast, own.port, own.tmgi, own.bmsc, own.via, own.source);
        ends(self) == ends(other)
            && (self.format(), self.frequency) == (other.format(), other.frequency)
    }

    /// The clock rate is 0 if `codec` is not sound.
    pub(crate) fn format(&self) -> Format {
        let is_token = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        let parts = self.codec.as_str().split_once('/').filter(|(name, _)| is_token(name));
        let (name, rate) = parts.unwrap_or_default();
        Format {
            parameters: self.fmtp.as_ref().map(ToString::to_string).unwrap_or_default(),
            ..Format::new(self.payload_type.get() as u8, name, rate.parse().unwrap_or(0))
        }
    }

    pub(crate) fn qos(&self, is_urgent: bool) -> Qos {
        Qos {
            qci: self.qci.get() as u8,
            bit_rate: self.bit_rate.map_or(CALL_BIT_RATE * self.max_calls.get(), Bounded::get),
            priority: if is_urgent { self.emergency_priority } else { self.priority }.get() as u8,
            may_preempt: is_urgent,
            preemptable: !is_urgent,
        }
    }

    pub(crate) fn announcement(&self, tmgi: Tmgi) -> Announcement {
        Announcement {
            tmgi,
            qci: self.qci.get() as u8,
            frequency: self.frequency,
            areas: self.areas.clone(),
            control: SocketAddr::new(self.multicast, self.port.get() as u16),
            source: self.source,
            format: self.format(),
        }
    }

    /// A call's place on the bearer.
    pub(crate) fn subchannel(
        &self,
        tmgi: Tmgi,
        bmsc: Option<SocketAddr>,
        slot: u16,
        call: &CallSpec,
    ) -> BearerSpec {
        let speech = Some(self.payload_type).filter(|_| !call.end_to_end_srtp);
        let media_port = self.media_port(slot);
        BearerSpec {
            floor_port: Some(media_port + 1),
            control_port: Some(self.port.get() as u16),
            bmsc,
            via: self.via,
            source: self.source,
            payload_types: PayloadTypes { speech, dtmf: None },
            ..BearerSpec::new(tmgi, self.multicast, media_port)
        }
    }

    pub(crate) fn media_port(&self, slot: u16) -> u16 {
        self.port.get() as u16 + 2 + 2 * slot
    }
}
