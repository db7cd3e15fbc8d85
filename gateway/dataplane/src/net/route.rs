//! Asking the host about one route or one neighbour.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::netlink::Netlink;
use super::vrf::Vrf;

/// Where the host would send a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// Nowhere.
    None,
    /// To itself.
    Local,
    /// To every host of a link.
    Broadcast,
    /// To a group, by the interface with this index.
    Multicast(u32),
    /// Out of an interface.
    Out {
        hop: Hop,
        /// The address that it would send from, left to itself.
        source: Option<IpAddr>,
        /// The route adds headers, as MPLS and SRv6 do.
        is_encapsulated: bool,
    },
}

/// A next hop.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    pub ifindex: u32,
    pub address: IpAddr,
}

/// What the host knows of a next hop.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Neighbour {
    /// It has no address for it.
    Unresolved,
    /// It needs none, or none that fits an Ethernet header.
    Direct,
    /// It has this MAC address, which is `stale` if nobody has confirmed it lately.
    At { mac: [u8; 6], stale: bool },
}

fn family(ip: IpAddr) -> (AddressFamily, u8) {
    if ip.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) }
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}

impl Route {
    /// In place of no route, the one from any source: the host may only lack the address for now.
    pub fn or_from_anywhere(self, netlink: &mut Netlink, vrf: Vrf, remote: IpAddr) -> Self {
        if self == Self::None { Self::to(netlink, vrf, remote, None) } else { self }
    }

    /// Looks up the route to `remote`, following policy rules for the source `local`.
    pub fn to(netlink: &mut Netlink, vrf: Vrf, remote: IpAddr, local: Option<IpAddr>) -> Self {
        let mut query = RouteMessage::default();
        let (address_family, bits) = family(remote);
        query.header.address_family = address_family;
        query.header.destination_prefix_length = bits;
        query.header.source_prefix_length = if local.is_some() { bits } else { 0 };
        query.attributes.push(RouteAttribute::Destination(remote.into()));
        query.attributes.extend(local.map(|local| RouteAttribute::Source(local.into())));
        query.attributes.extend(vrf.map(|vrf| RouteAttribute::Oif(vrf.get())));
        let answer = netlink.request(Message::GetRoute(query), 0).unwrap_or_default().pop();
        let Some(Message::NewRoute(route)) = answer else { return Self::None };

        let mut hop = Hop { ifindex: 0, address: remote };
        let (mut source, mut is_encapsulated) = (None, false);
        for attribute in &route.attributes {
            match attribute {
                RouteAttribute::Oif(index) => hop.ifindex = *index,
                RouteAttribute::Gateway(gateway) => hop.address = ip(gateway).unwrap_or(remote),
                RouteAttribute::Via(RouteVia::Inet6(gateway)) => hop.address = (*gateway).into(),
                RouteAttribute::PrefSource(address) => source = ip(address),
                RouteAttribute::EncapType(_) => is_encapsulated = true,
                _ => {}
            }
        }
        match route.header.kind {
            RouteType::Unicast => Self::Out { hop, source, is_encapsulated },
            RouteType::Local | RouteType::Anycast => Self::Local,
            RouteType::Broadcast => Self::Broadcast,
            RouteType::Multicast => Self::Multicast(hop.ifindex),
            _ => Self::None,
        }
    }

    pub fn hop(self) -> Option<Hop> {
        if let Self::Out { hop, .. } = self { Some(hop) } else { None }
    }
}

/// The destinations that a route notification is about.
pub fn prefix(route: &RouteMessage) -> Option<IpNet> {
    let named = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Destination(address) => ip(address),
        _ => None,
    });
    let anywhere = match route.header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    IpNet::new(named.unwrap_or(anywhere), route.header.destination_prefix_length).ok()
}

impl Hop {
    /// The next hop that a neighbour message is about.
    pub fn of(message: &NeighbourMessage) -> Option<Self> {
        let address = message.attributes.iter().find_map(|attribute| match *attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => Some(ip.into()),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => Some(ip.into()),
            _ => None,
        });
        Some(Self { ifindex: message.header.ifindex, address: address? })
    }

    pub fn look_up(self, netlink: &mut Netlink) -> Neighbour {
        match netlink.request(Message::GetNeighbour(self.message()), 0).unwrap_or_default().pop() {
            Some(Message::NewNeighbour(message)) => Neighbour::from(&message),
            _ => Neighbour::Unresolved,
        }
    }

    /// Has the host resolve or confirm the hop, as a packet through its stack would. This needs
    /// `CAP_NET_ADMIN`, and would make a permanent entry an ordinary one.
    pub fn solicit(self, netlink: &mut Netlink) -> io::Result<()> {
        let mut message = self.message();
        message.header.flags = NeighbourFlags::Use;
        netlink.request(Message::NewNeighbour(message), NLM_F_CREATE).map(drop)
    }

    fn message(self) -> NeighbourMessage {
        let mut message = NeighbourMessage::default();
        message.header.family = family(self.address).0;
        message.header.ifindex = self.ifindex;
        message.attributes.push(NeighbourAttribute::Destination(self.address.into()));
        message
    }
}

impl From<&NeighbourMessage> for Neighbour {
    fn from(message: &NeighbourMessage) -> Self {
        let mac = message.attributes.iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(mac) => mac[..].try_into().ok(),
            _ => None,
        });
        match (message.header.state, mac) {
            (NeighbourState::None | NeighbourState::Incomplete | NeighbourState::Failed, _) => {
                Self::Unresolved
            }
            (state, Some(mac)) => Self::At { mac, stale: state == NeighbourState::Stale },
            (_, None) => Self::Direct,
        }
    }
}
