//! An address that moves between hosts.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV6};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressMessage, CacheInfo};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use socket2::{Domain, Protocol, Socket, Type};

use super::interface::Interface;
use super::netlink::Netlink;
use super::vrf;
use crate::{Doing, Unavailable};

/// The host forgets the address this many seconds after it was last held, so a daemon that is
/// killed leaves none behind.
const LIFETIME: u32 = 2;

/// An address that this host has only while it is told to. Dropping it leaves it to lapse.
#[derive(Debug)]
pub struct FloatingAddress {
    ip: IpAddr,
    interface: Interface,
    netlink: Netlink,
}

impl FloatingAddress {
    /// For the interface of this name, or with none, the one that has the address `beside`.
    pub fn new(ip: IpAddr, name: Option<&str>, beside: IpAddr) -> Result<Self, Unavailable> {
        let mut netlink = Netlink::open().doing("open netlink")?;
        let interface = match name {
            Some(name) => {
                Interface::by_name(&mut netlink, name).doing(format_args!("find {name}"))?
            }
            None => (Interface::holding(&mut netlink, beside)
                .doing("list this host's addresses")?)
            .ok_or_else(|| Unavailable(format!("{beside} is on no interface of this host")))?,
        };
        Ok(Self { ip, interface, netlink })
    }

    /// Adds it, or keeps it. This must be repeated at least once a second.
    pub fn hold(&mut self) -> Result<(), Unavailable> {
        let (mut message, mut lifetimes) = (self.message(), CacheInfo::default());
        // Not being preferred, it is never the source of the host's own IPv6 connections.
        lifetimes.ifa_valid = LIFETIME;
        message.attributes.push(AddressAttribute::CacheInfo(lifetimes));
        message
            .attributes
            .push(AddressAttribute::Flags(AddressFlags::Nodad | AddressFlags::Noprefixroute));
        let outcome =
            self.netlink.request(Message::NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE);
        outcome.map(drop).doing(format_args!("add {} to {}", self.ip, self.interface.name))
    }

    /// Removes it, if it is there.
    pub fn release(&mut self) {
        _ = self.netlink.request(Message::DelAddress(self.message()), 0);
    }

    /// Tells the link's other hosts that it is here.
    pub fn announce(&self) -> Result<(), Unavailable> {
        // DPDK's start and a bond's failover change the MAC address.
        let present = Netlink::open()
            .and_then(|mut netlink| Interface::by_index(&mut netlink, self.interface.index));
        present
            .and_then(|Interface { mac, has_neighbours, .. }| match self.ip {
                _ if !has_neighbours => Ok(()),
                IpAddr::V4(ip) => self.announce_by_arp(ip, mac),
                IpAddr::V6(ip) => self.advertise(ip, mac),
            })
            .doing(format_args!("announce {}", self.ip))
    }

    fn message(&self) -> AddressMessage {
        let mut message = AddressMessage::default();
        message.header.index = self.interface.index;
        (message.header.family, message.header.prefix_len) =
            if self.ip.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
        message.attributes.push(AddressAttribute::Local(self.ip));
        message
    }

    /// An ARP Announcement (RFC 5227, 2.3).
    fn announce_by_arp(&self, ip: Ipv4Addr, mac: [u8; 6]) -> io::Result<()> {
        const REQUEST: [u8; 10] = [0x08, 0x06, 0, 1, 0x08, 0, 6, 4, 0, 1];
        let ip = ip.octets();
        let frame = [&[0xff; 6][..], &mac, &REQUEST, &mac, &ip, &[0; 6], &ip].concat();
        self.interface.frame_sender()?.send(&frame).map(drop)
    }

    /// An unsolicited Neighbor Advertisement with the Override flag (RFC 4861, 7.2.6).
    fn advertise(&self, ip: Ipv6Addr, mac: [u8; 6]) -> io::Result<()> {
        const HEAD: [u8; 8] = [136, 0, 0, 0, 0x20, 0, 0, 0];
        const TARGET_LINK_ADDRESS: [u8; 2] = [2, 1];
        let all_nodes = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
        let socket = Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::ICMPV6))?;
        socket.set_multicast_hops_v6(255)?;
        vrf::enter(&socket, self.interface.vrf)?;
        socket.bind(&SocketAddrV6::new(ip, 0, 0, 0).into())?;
        let message = [&HEAD[..], &ip.octets(), &TARGET_LINK_ADDRESS, &mac].concat();
        socket
            .send_to(&message, &SocketAddrV6::new(all_nodes, 0, 0, self.interface.index).into())
            .map(drop)
    }
}
