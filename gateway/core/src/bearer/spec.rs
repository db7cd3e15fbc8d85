//! A bearer as an operator declares it.

use std::net::{IpAddr, SocketAddr};

use floorcast_wire::mcmc::{Message, Subchannel};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{AUDIO_LINE, FLOOR_LINE, Notice, Tmgi};
use crate::Error;
use crate::protection::FloorKey;
use crate::spec::{CallSpec, PayloadTypes, preset, with_defaults};
use crate::value::{Bounded, MOST_MS, Millis, Uri, object};

/// One call's subchannel on an MBMS bearer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object that describes a bearer")]
pub struct BearerSpec {
    /// The bearer.
    pub tmgi: Tmgi,
    /// The multicast group that the call is sent to.
    pub multicast: IpAddr,
    /// The port of its voice.
    pub media_port: u16,
    /// The port of its floor messages; by default they share that of voice.
    pub floor_port: Option<u16>,
    /// What protects them, and Map and Unmap Group To Bearer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub floor_key: Option<FloorKey>,
    /// The port of the general purpose subchannel. Without it the call is never mapped or unmapped.
    pub control_port: Option<u16>,
    /// The group of the general purpose subchannel, if it is not `multicast`.
    pub control_multicast: Option<IpAddr>,
    /// The BM-SC's end of the MB2-U tunnel. Without it the call is sent as plain IP multicast.
    pub bmsc: Option<SocketAddr>,
    /// The gateway's media address to send from; by default the one on the route.
    pub via: Option<IpAddr>,
    /// The source address of the packets inside the tunnel; by default a media address.
    pub source: Option<IpAddr>,
    /// The payload type numbers that the bearer was announced with.
    #[serde(default, deserialize_with = "object")]
    pub payload_types: PayloadTypes,
    /// T15: how long the call stays mapped with nothing to carry.
    #[serde(rename = "t15_ms", default = "preset::<10, MOST_MS, 30_000>")]
    pub conversation: Millis<10>,
    /// T16: the time between two Map Group To Bearer.
    #[serde(rename = "t16_ms", default = "preset::<10, MOST_MS, 500>")]
    pub map_repeat: Millis<10>,
    /// T17: the time between two Unmap Group To Bearer.
    #[serde(rename = "t17_ms", default = "preset::<10, MOST_MS, 200>")]
    pub unmap_repeat: Millis<10>,
    /// C17: how many of those are sent.
    #[serde(rename = "c17", default = "preset::<1, 100, 3>")]
    pub unmap_sends: Bounded<1, 100>,
}

impl BearerSpec {
    /// A bearer with every default.
    pub fn new(tmgi: Tmgi, multicast: IpAddr, media_port: u16) -> Self {
        with_defaults(json!({"tmgi": tmgi, "multicast": multicast, "media_port": media_port}))
    }

    /// Where voice goes.
    pub fn media(&self) -> SocketAddr {
        SocketAddr::new(self.multicast, self.media_port)
    }

    /// Where floor messages and Unmap Group To Bearer go.
    pub fn floor(&self) -> SocketAddr {
        SocketAddr::new(self.multicast, self.floor_port.unwrap_or(self.media_port))
    }

    /// Where Map Group To Bearer goes.
    pub fn control(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.control_multicast.unwrap_or(self.multicast), self.control_port?))
    }

    /// Checks what no single field shows.
    pub fn check(&self, call: &CallSpec) -> Result<(), Error> {
        let refuse = |field, reason| Err(Error::invalid(field, reason));
        check_group("multicast", self.multicast)?;
        self.control_multicast.map_or(Ok(()), |group| check_group("control_multicast", group))?;
        if let Some((field, _)) = self.ports().find(|&(_, port)| port == 0) {
            return refuse(field, "port 0 cannot be sent to");
        }
        if self.control_port.is_some_and(|port| self.has_own_port(port)) {
            return refuse("control_port", "it must differ from `media_port` and `floor_port`");
        }
        if self.control_multicast.is_some() && self.control_port.is_none() {
            return refuse("control_multicast", "it needs a `control_port`");
        }
        for (field, ip) in [("control_multicast", self.control_multicast), ("source", self.source)]
        {
            if ip.is_some_and(|ip| ip.is_ipv4() != self.multicast.is_ipv4()) {
                return refuse(field, "it must have the IP version of `multicast`");
            }
        }
        for (field, ip) in [("bmsc", self.bmsc.map(|bmsc| bmsc.ip())), ("source", self.source)] {
            if ip
                .map(|ip| ip.to_canonical())
                .is_some_and(|ip| ip.is_multicast() || ip.is_unspecified())
            {
                return refuse(field, "expected the address of one host");
            }
        }
        if self.source.is_some() && self.bmsc.is_none() {
            return refuse("source", "it needs a `bmsc`; plain multicast is sent from `via`");
        }
        if call.end_to_end_srtp && self.payload_types != PayloadTypes::default() {
            let reason = "the call has end-to-end SRTP, which authenticates the RTP header";
            return refuse("payload_types", reason);
        }
        self.payload_types.check()
    }

    /// The field whose port a receiver could not tell from one of `other`'s. Only the general
    /// purpose subchannel is for sharing, but one call may look the same wherever it is sent.
    pub(crate) fn clash(&self, other: &Self, is_same_call: bool) -> Option<&'static str> {
        let is_same_group = self.multicast == other.multicast;
        let meet = if is_same_call {
            is_same_group && (self.bmsc, self.via) == (other.bmsc, other.via)
        } else {
            is_same_group || self.tmgi.may_be(&other.tmgi)
        };
        let is_taken = |&(_, port): &(_, u16)| {
            other.has_own_port(port)
                || (other.control_port == Some(port) && self.has_own_port(port))
        };
        self.ports().filter(|_| meet).find(is_taken).map(|(field, _)| field)
    }

    /// Whether the two differ in their timers at most.
    pub(crate) fn is_sent_like(&self, other: &Self) -> bool {
        let Self { conversation, map_repeat, unmap_repeat, unmap_sends, .. } = *other;
        *other == Self { conversation, map_repeat, unmap_repeat, unmap_sends, ..self.clone() }
    }

    /// `None` without a general purpose subchannel.
    pub(crate) fn message(&self, notice: Notice, group: &Uri) -> Option<Message> {
        let group = group.to_string();
        let floor_port = self.floor_port.filter(|&port| port != self.media_port);
        let subchannel = Subchannel {
            address: self.multicast,
            media: (AUDIO_LINE, self.media_port),
            floor: floor_port.map(|port| (FLOOR_LINE, port)),
        };
        self.control_port.map(|_| match notice {
            Notice::Map => Message::Map { group, tmgi: self.tmgi.as_bytes().into(), subchannel },
            Notice::Unmap => Message::Unmap { group },
        })
    }

    fn has_own_port(&self, port: u16) -> bool {
        self.media_port == port || self.floor_port == Some(port)
    }

    fn ports(&self) -> impl Iterator<Item = (&'static str, u16)> {
        let ports = [Some(self.media_port), self.floor_port, self.control_port];
        let named = ["media_port", "floor_port", "control_port"].into_iter().zip(ports);
        named.filter_map(|(field, port)| Some((field, port?)))
    }
}

fn check_group(field: &'static str, group: IpAddr) -> Result<(), Error> {
    let reason = match group {
        _ if !group.is_multicast() => "expected a multicast address",
        IpAddr::V4(ip) if ip.octets()[..3] == [224, 0, 0] => {
            "224.0.0.0/24 is for the network's own protocols (RFC 5771)"
        }
        IpAddr::V6(ip) if ip.octets()[1] & 0xf < 2 => "a group of this scope never leaves the host",
        _ => return Ok(()),
    };
    Err(Error::invalid(field, reason))
}
