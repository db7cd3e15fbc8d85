//! Network interfaces and their addresses.

use std::io;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    BondMode, BondPortState, BondXmitHashPolicy, InfoBond, InfoBondPort, InfoData, InfoKind,
    InfoPortData, InfoPortKind, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType,
    LinkMessage, LinkXdp,
};
use nix::sys::socket::{LinkAddr, SockaddrLike, bind};
use socket2::{Domain, Socket, Type};

use super::netlink::Netlink;
use super::vrf::Vrf;
use crate::{Doing, Unavailable};

/// A network interface.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub mac: [u8; 6],
    pub mtu: u32,
    pub is_ethernet: bool,
    pub is_loopback: bool,
    pub is_veth: bool,
    pub is_bond: bool,
    pub is_tap: bool,
    pub has_carrier: bool,
    /// Whether it finds next hops with ARP or neighbour discovery.
    pub has_neighbours: bool,
    /// Its 802.1Q id and the index of the device below, if it is a VLAN device.
    pub vlan: Option<(u16, u32)>,
    /// The id of the XDP program on it.
    pub xdp_program: Option<u32>,
    /// The index of the device that it is a slave of.
    pub master: Option<u32>,
    /// Whether it is a slave that its bond is not using.
    pub is_backup: bool,
    /// Whether it is a bond that picks slaves by the IP header right after the Ethernet header.
    pub hashes_outer_ip: bool,
    /// Whether it is a bond that picks slaves by MAC address alone.
    pub hashes_macs: bool,
    /// The VRF that it is, or is in.
    pub vrf: Vrf,
}

impl Interface {
    pub fn by_index(netlink: &mut Netlink, index: u32) -> io::Result<Self> {
        let mut query = LinkMessage::default();
        query.header.index = index;
        Self::one(netlink, query)
    }

    pub fn by_name(netlink: &mut Netlink, name: &str) -> io::Result<Self> {
        let mut query = LinkMessage::default();
        query.attributes.push(LinkAttribute::IfName(name.into()));
        Self::one(netlink, query)
    }

    pub fn all(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        Self::query(netlink, LinkMessage::default(), NLM_F_DUMP)
    }

    pub fn slaves(netlink: &mut Netlink, master: u32) -> io::Result<Vec<Self>> {
        let mut query = LinkMessage::default();
        query.attributes.push(LinkAttribute::Controller(master));
        Self::query(netlink, query, NLM_F_DUMP)
    }

    /// The interface that has `address`, if any does.
    pub fn holding(netlink: &mut Netlink, address: IpAddr) -> io::Result<Option<Self>> {
        let addresses =
            netlink.request(Message::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
        let index = addresses.iter().find_map(|message| match message {
            Message::NewAddress(message) if address_in(message).1 == Some(address) => {
                Some(message.header.index)
            }
            _ => None,
        });
        // All of 127.0.0.0/8 is on the loopback interface, which is always the first.
        let index = index.or(address.is_loopback().then_some(1));
        index.map(|index| Self::by_index(netlink, index)).transpose()
    }

    /// The index of the device that carries this one's frames.
    pub fn carrier_index(&self) -> u32 {
        self.vlan.map_or(self.index, |(_, lower)| lower)
    }

    /// The devices that carry the frames of those `links` that are Ethernet, each once, in order.
    pub fn devices(links: &[Self]) -> Result<Vec<Self>, Unavailable> {
        let (mut netlink, mut devices) =
            (Netlink::open().doing("open netlink")?, Vec::<Self>::new());
        for index in links.iter().filter(|link| link.is_ethernet).map(Self::carrier_index) {
            if devices.iter().all(|device| device.index != index) {
                devices.push(Self::by_index(&mut netlink, index).doing("read an interface")?);
            }
        }
        Ok(devices)
    }

    /// Checks that it can stand in for a port that DPDK owns.
    pub fn require_tap(&self) -> Result<(), Unavailable> {
        self.is_tap.then_some(()).ok_or_else(|| {
            Unavailable(format!(
                "{} is not a TAP interface; make one to stand in for the port, with \
                 `ip tuntap add NAME mode tap`, and put the media address on it",
                self.name
            ))
        })
    }

    /// An `ioctl` request that names it.
    pub fn request(&self) -> libc::ifreq {
        // SAFETY: all zeros is a value of this C structure.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        let name = self.name.bytes().take(libc::IFNAMSIZ - 1);
        request.ifr_name.iter_mut().zip(name).for_each(|(to, byte)| *to = byte as _);
        request
    }

    /// A packet socket with protocol 0, which receives nothing.
    pub fn frame_sender(&self) -> io::Result<Socket> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        // SAFETY: all zeros is a value of this C structure.
        let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_ifindex = self.index as i32;
        // SAFETY: the pointer is to a whole `sockaddr_ll`.
        let address = unsafe { LinkAddr::from_raw((&raw const address).cast(), None) };
        bind(socket.as_raw_fd(), &address.ok_or(io::ErrorKind::InvalidInput)?)?;
        Ok(socket)
    }

    fn one(netlink: &mut Netlink, query: LinkMessage) -> io::Result<Self> {
        Self::query(netlink, query, 0)?.pop().ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    fn query(netlink: &mut Netlink, query: LinkMessage, flags: u16) -> io::Result<Vec<Self>> {
        let links = netlink.request(Message::GetLink(query), flags)?.into_iter();
        Ok(links
            .filter_map(|message| match message {
                Message::NewLink(link) => Some(Self::from(link)),
                _ => None,
            })
            .collect())
    }
}

impl From<LinkMessage> for Interface {
    fn from(link: LinkMessage) -> Self {
        let flags = link.header.flags;
        let mut interface = Self {
            index: link.header.index,
            is_ethernet: link.header.link_layer_type == LinkLayerType::Ether,
            is_loopback: flags.contains(LinkFlags::Loopback),
            has_carrier: flags.contains(LinkFlags::LowerUp),
            has_neighbours: !flags
                .intersects(LinkFlags::Loopback | LinkFlags::Noarp | LinkFlags::Pointopoint),
            ..Self::default()
        };
        let (mut vlan_id, mut lower, mut lower_is_elsewhere) = (None, None, false);
        let (mut is_vrf, mut is_in_vrf) = (false, false);
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Address(mac) => interface.mac = mac.try_into().unwrap_or_default(),
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::Link(index) => lower = Some(index),
                LinkAttribute::Controller(index) => interface.master = Some(index),
                LinkAttribute::LinkNetNsId(_) => lower_is_elsewhere = true,
                LinkAttribute::Xdp(settings) => {
                    interface.xdp_program = settings.iter().find_map(|setting| match setting {
                        LinkXdp::ProgId(id) => Some(*id),
                        _ => None,
                    });
                }
                LinkAttribute::LinkInfo(infos) => {
                    interface.is_veth = infos.contains(&LinkInfo::Kind(InfoKind::Veth));
                    interface.is_bond = infos.contains(&LinkInfo::Kind(InfoKind::Bond));
                    interface.is_tap =
                        interface.is_ethernet && infos.contains(&LinkInfo::Kind(InfoKind::Tun));
                    vlan_id = infos.iter().find_map(dot1q_id);
                    interface.is_backup = infos.iter().any(is_backup);
                    let hashes = |policy| infos.iter().any(|info| hashes_by(info, policy));
                    interface.hashes_outer_ip =
                        hashes(BondXmitHashPolicy::Layer23) || hashes(BondXmitHashPolicy::Layer34);
                    interface.hashes_macs = hashes(BondXmitHashPolicy::Layer2)
                        || hashes(BondXmitHashPolicy::VlanSrcMac);
                    is_vrf = infos.contains(&LinkInfo::Kind(InfoKind::Vrf));
                    is_in_vrf = infos.contains(&LinkInfo::PortKind(InfoPortKind::Vrf));
                }
                _ => {}
            }
        }
        interface.vlan = vlan_id.zip(lower).filter(|_| !lower_is_elsewhere);
        if is_vrf {
            // It has Ethernet's type, but no wire.
            (interface.vrf, interface.is_ethernet) = (NonZeroU32::new(interface.index), false);
        } else if is_in_vrf {
            interface.vrf = interface.master.and_then(NonZeroU32::new);
        }
        interface
    }
}

/// The interface that a message is about, and the host's address there.
pub fn address_in(message: &AddressMessage) -> (u32, Option<IpAddr>) {
    let local = message.attributes.iter().filter_map(|attribute| match attribute {
        AddressAttribute::Local(ip) => Some((true, *ip)),
        AddressAttribute::Address(ip) => Some((false, *ip)),
        _ => None,
    });
    // Where both are given, `Address` is the far end of a point-to-point link.
    (message.header.index, local.max().map(|(_, ip)| ip))
}

fn is_backup(info: &LinkInfo) -> bool {
    let LinkInfo::PortData(InfoPortData::BondPort(settings)) = info else { return false };
    settings.contains(&InfoBondPort::BondPortState(BondPortState::Backup))
}

fn hashes_by(info: &LinkInfo, policy: BondXmitHashPolicy) -> bool {
    let LinkInfo::Data(InfoData::Bond(settings)) = info else { return false };
    let modes = [BondMode::BalanceXor, BondMode::Ieee8023Ad].map(InfoBond::Mode);
    modes.iter().any(|mode| settings.contains(mode))
        && settings.contains(&InfoBond::XmitHashPolicy(policy))
}

fn dot1q_id(info: &LinkInfo) -> Option<u16> {
    let LinkInfo::Data(InfoData::Vlan(settings)) = info else { return None };
    let is_dot1q =
        settings.contains(&InfoVlan::Protocol(netlink_packet_route::link::VlanProtocol::Ieee8021Q));
    settings.iter().find_map(|setting| match setting {
        InfoVlan::Id(id) if is_dot1q => Some(*id),
        _ => None,
    })
}
