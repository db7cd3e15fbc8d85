//! The records of the plan. Zeroed memory is an empty plan, and index 0 of each table is never
//! used, so that 0 can mean "none".

use core::net::{IpAddr, Ipv6Addr};

use bytemuck::{Pod, Zeroable};

use crate::health::Health;
use crate::notice::Readers;
use crate::{Counter, Long, Word};

/// The version of [`Leg`] and [`Report`](crate::job::Report), which a daemon reads from its
/// predecessor's maps. Raise it when a field of either changes its place or its meaning.
pub const LAYOUT: u32 = 1;
/// The index that names no record.
pub const NONE: u32 = 0;
/// The seats of a row: the bits of a mask, and what a veth drains in one poll.
pub const SEATS: usize = 64;
/// The most interfaces that one gateway serves.
pub const MAX_LINKS: usize = 16;

/// Read access to the plan.
pub trait Tables {
    /// What listens on a UDP port of the gateway.
    fn port(&self, port: u16) -> Option<&Port>;
    /// The index of the leg that sends from this source; [`NONE`] if it is barred from latching.
    fn sender(&self, source: &Source) -> Option<u32>;
    /// A call.
    fn call(&self, index: u32) -> Option<&Call>;
    /// A leg.
    fn leg(&self, index: u32) -> Option<&Leg>;
    /// A row of listeners.
    fn row(&self, index: u32) -> Option<&Row>;
    /// Who in that row needs which form of a notice.
    fn readers(&self, _index: u32) -> Option<&Readers> {
        None
    }
    /// A destination.
    fn destination(&self, index: u32) -> Option<&Destination>;
}

/// An IP address as it lies on the wire; IPv4 is mapped into IPv6.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Address(pub [u32; 4]);

impl Address {
    /// An IPv4 address, from its bytes.
    #[inline(always)]
    pub fn v4(bytes: [u8; 4]) -> Self {
        Self([0, 0, 0xffff_u32.to_be(), u32::from_ne_bytes(bytes)])
    }

    /// An IPv6 address, from its bytes.
    #[inline(always)]
    pub fn v6(bytes: [u8; 16]) -> Self {
        bytemuck::cast(bytes)
    }
}

impl From<IpAddr> for Address {
    fn from(ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) => Self::v4(ip.octets()),
            IpAddr::V6(ip) => Self::v6(ip.octets()),
        }
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        Ipv6Addr::from(bytemuck::cast::<_, [u8; 16]>(address)).to_canonical()
    }
}

/// An [`Address`] in a table. It is written before its record is published, and not again.
#[derive(Debug, Default)]
#[repr(C)]
pub struct StoredAddress([Word; 4]);

impl StoredAddress {
    /// Reads the address.
    #[inline(always)]
    pub fn get(&self) -> Address {
        let [a, b, c, d] = &self.0;
        Address([a.get(), b.get(), c.get(), d.get()])
    }

    /// Reads the last four bytes, which are all of an IPv4 address.
    #[inline(always)]
    pub fn v4(&self) -> u32 {
        self.0[3].get()
    }

    /// Writes the address.
    pub fn set(&self, address: Address) {
        self.0.iter().zip(address.0).for_each(|(cell, word)| cell.set(word));
    }
}

/// What tells one sender from another. Port 0, or port 0 and a zero address, match any: they
/// stand for a leg that has yet to latch.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Source {
    /// The client's address.
    pub address: Address,
    /// The client's port.
    pub port: u16,
    /// The port it sends to. A port belongs to one media address only.
    pub gateway_port: u16,
}

/// The two streams between a client and the gateway.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Channel {
    /// RTP.
    Voice = 0,
    /// Floor control.
    Floor = 1,
}

impl Channel {
    /// What a copy that is sent on it counts as.
    #[inline(always)]
    pub fn sent(self) -> Counter {
        match self {
            Self::Voice => Counter::VoiceOut,
            Self::Floor => Counter::FloorOut,
        }
    }
}

/// A UDP port of the gateway.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Port {
    /// One of the constants below, or 0 if the port is not ours.
    pub role: Word,
    /// The [`Link`] that its address is on.
    pub link: Word,
    /// The address it is bound to.
    pub address: StoredAddress,
}

impl Port {
    /// RTP, and RTCP multiplexed with it.
    pub const MEDIA: u32 = 1;
    /// RTCP, one above the media port at both ends (RFC 3550, 11).
    pub const RTCP: u32 = 2;
    /// Floor control.
    pub const FLOOR: u32 = 3;
}

/// A network interface that the kernel programs serve.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Link {
    /// Its MAC address, in the first six bytes in memory.
    pub mac: Long,
    /// Unused: each CPU has a [`Stall`](crate::health::Stall) of its own.
    pub stalled_since: Long,
    /// The index of the device that carries its frames.
    pub ifindex: Word,
    /// Its 802.1Q id, or 0.
    pub vlan: Word,
    /// Its MTU.
    pub mtu: Word,
    /// The TTL or hop limit of what leaves by it.
    pub ttl: Word,
    /// Unless it is 0, what arrives is left to an earlier daemon's programs, or to the host.
    pub dormant: Long,
    /// Unless it is 0, its device spreads frames over several rings, as a bond does.
    pub is_bond: Word,
    /// One more than the 802.1p priority of its tagged frames; 0 takes that from the DSCP.
    pub priority: Word,
    /// Whether the kernel programs work on it.
    pub health: Health,
}

impl Link {
    /// The control word of the 802.1Q tag for VLAN `id`, on a packet of this IP traffic class.
    #[inline(always)]
    pub fn tag(&self, id: u16, tos: u8) -> u16 {
        let class_selector = u32::from(tos >> 5);
        (self.priority.get().checked_sub(1).unwrap_or(class_selector) << 13) as u16 | id
    }
}

/// A call.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Call {
    /// Nanoseconds between a talker's packets at the highest allowed rate.
    pub voice_interval: Long,
    /// The same for a leg's floor and RTCP packets.
    pub control_interval: Long,
    /// Until then the arbiter may hold a talker's message unread, so only it can answer requests.
    pub unsettled_until: Long,
    /// Until then all listeners with one stream get mixes, and no talker's own packets.
    pub mixed_until: Long,
    /// Tells the call from others that have had this record; 0 if it is free.
    pub tag: Word,
    /// The head of its list of rows.
    pub first_row: Word,
    /// The IP traffic class of its packets.
    pub tos: Word,
    /// That of an urgent burst.
    pub urgent_tos: Word,
    /// The RTP clock of dynamic payload types, in hertz.
    pub clock_rate: Word,
    /// The SSRC of its floor messages.
    pub ssrc: Word,
    /// The Floor Indicator of a Floor Deny; 0 for none.
    pub indicator: Word,
    /// Requests from legs with a [`Leg::refusal`] up to this are denied; 0 denies none.
    pub bar: Word,
}

/// A leg, as a sender and as a listener with a stream of its own.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Leg {
    /// The core's id; 0 if the record is free.
    pub id: Long,
    /// Its call.
    pub call: Word,
    /// Its row times [`SEATS`], plus its seat in that row.
    pub seat: Word,
    /// Whether its voice is forwarded.
    pub gate: Gate,
    /// When its voice policer is next empty.
    pub voice_due: Long,
    /// When its policer of floor and RTCP packets is next empty.
    pub control_due: Long,
    /// When the daemon may next be told of voice at its closed gate.
    pub stray_due: Long,
    /// 0: the arbiter answers its requests. [`Leg::ALWAYS_REFUSED`]: it may not talk. Otherwise
    /// its best rank, to compare with [`Call::bar`].
    pub refusal: Word,
    /// Its own numbers, as a [`Rewrite`](crate::rewrite::Rewrite).
    pub numbering: Word,
    /// Unless it is 0, it takes part in floor control, and so can be told to stop sending. It may
    /// have the flags [`Leg::READS_INDICATOR`] and [`Leg::PROFILE_UNKNOWN`].
    pub has_floor: Word,
    /// The SSRC of its voice, for the daemon to read.
    pub ssrc: Word,
    /// Its continuous stream.
    pub stream: Stream,
}

impl Leg {
    /// The [`Leg::refusal`] of a leg that may not talk.
    pub const ALWAYS_REFUSED: u32 = u32::MAX;
    /// It accepts a Floor Deny with a Floor Indicator.
    pub const READS_INDICATOR: u32 = 2;
    /// The daemon must see a request that shows it to be a client of Release 13.
    pub const PROFILE_UNKNOWN: u32 = 4;
}

/// A talker's permission.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Gate {
    /// Open until this time; 0 is closed.
    pub until: Long,
    /// And for no longer than this from the first packet.
    pub limit: Long,
    /// When the burst's first packet passed, or 0.
    pub first: Long,
    /// When its latest packet passed.
    pub last: Long,
    /// An [`Audience`](crate::job::Audience).
    pub audience: Word,
    /// Whether the burst is marked with [`Call::urgent_tos`].
    pub urgent: Word,
}

/// How a listener's one RTP stream is made out of many bursts.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Stream {
    /// When the newest packet arrived.
    pub last_at: Long,
    /// When the burst being carried began.
    pub began: Long,
    /// The leg whose burst it is.
    pub talker: Word,
    /// The stream's SSRC.
    pub ssrc: Word,
    /// The burst that the offsets are for.
    pub burst: Word,
    /// The sequence number given to that burst's first packet.
    pub first_sequence: Word,
    /// Added to the burst's sequence numbers.
    pub sequence_offset: Word,
    /// Added to its timestamps.
    pub timestamp_offset: Word,
    /// The highest sequence number sent.
    pub last_sequence: Word,
    /// The timestamp that went with it.
    pub last_timestamp: Word,
}

/// Up to 64 legs of one call that share a link and an IP version, or one of its bearers.
///
/// A leg keeps its seat while others come and go, and each mask changes in one store, so no join
/// or leave makes another listener miss or repeat a packet. Arrays of two go by [`Channel`].
#[derive(Debug)]
#[repr(C)]
pub struct Row {
    /// The [`Call::tag`] of its call.
    pub tag: Word,
    /// The call's next row.
    pub next: Word,
    /// Its link.
    pub link: Word,
    /// Whether its legs use IPv6.
    pub ipv6: Word,
    /// For a tunnel, the length of the IP and UDP headers inside it; otherwise 0.
    pub inner_len: Word,
    /// Unless it is 0, its one listener is the daemon, and these bits say what for.
    pub tap: Word,
    /// Unless it is 0, packets that arrive from this time on are for nobody here.
    pub closed_at: Long,
    /// Who receives what is sent to the call.
    pub listening: [Long; 2],
    /// Who does not hear the overriding talker of a dual floor.
    pub deaf_to_overriding: Long,
    /// Who does not hear the overridden one.
    pub deaf_to_overridden: Long,
    /// In a call that is mixed: who gets one stream, by its kind of payload.
    pub streams: [Long; crate::mix::KINDS],
    /// Those of them whose codec is not the call's.
    pub foreign: Long,
    /// Who talks, and so gets no mix that others share.
    pub apart: Long,
    /// Who the kernel programs can send to.
    pub on_wire: [Long; 2],
    /// Who can be sent to at all.
    pub reachable: [Long; 2],
    /// Each seat's [`Destination`].
    pub destinations: [[Word; SEATS]; 2],
}

/// Where one channel of one leg is sent. To change its addresses, the daemon seats a new record.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Destination {
    /// The next hop's MAC address, in the first six bytes in memory.
    pub mac: Long,
    /// The gateway's port and the client's, as the UDP header has them.
    pub ports: Word,
    /// How its RTP headers differ from the talker's: a [`Rewrite`](crate::rewrite::Rewrite).
    pub rewrite: Word,
    /// The gateway's address.
    pub local: StoredAddress,
    /// The client's.
    pub remote: StoredAddress,
    /// The leg.
    pub leg: Word,
    /// Whether the next hop is still being resolved.
    pub resolving: Word,
    /// In the row of a tunnel, the destination of the packet inside.
    pub inner: Word,
    /// Fills the record to one cache line.
    pub spare: Word,
}

impl Destination {
    /// The value of [`Destination::ports`].
    pub fn pack_ports(gateway: u16, client: u16) -> u32 {
        (u32::from(gateway) << 16 | u32::from(client)).to_be()
    }

    /// The gateway's port and the client's.
    pub fn unpack_ports(&self) -> (u16, u16) {
        let ports = u32::from_be(self.ports.get());
        ((ports >> 16) as u16, ports as u16)
    }
}

/// A MAC address as the tables hold it.
#[inline(always)]
pub fn pack_mac([a, b, c, d, e, f]: [u8; 6]) -> u64 {
    u64::from_ne_bytes([a, b, c, d, e, f, 0, 0])
}
