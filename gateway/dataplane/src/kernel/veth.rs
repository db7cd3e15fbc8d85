//! The pump's veth pair, and clearing up after a daemon that was killed.
//!
//! Each gateway in a network namespace takes a number, and its pair is `floorcast<N>a` and `b`. It
//! holds the number as an abstract socket, which the kernel frees however the process ends; so a
//! pair whose number is free is a leftover.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use aya::programs::tc::SchedClassifierLink;
use aya::programs::{Link, TcAttachType};
use floorcast_plan::pump::PUMP_MTU;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute,
    LinkFlags, LinkInfo, LinkMessage,
};

use super::attach::FILTER_HANDLE;
use crate::net::interface::Interface;
use crate::net::netlink::Netlink;
use crate::{Doing, Unavailable};

const MOST_GATEWAYS: u16 = 256;
const FIRST_FILTER_PRIORITY: u16 = 0xfc00;

pub struct PumpPair {
    /// The end that frames are sent into.
    pub near: Interface,
    /// The end where they arrive.
    pub far: Interface,
    netlink: Netlink,
    number: Number,
}

struct Number {
    value: u16,
    _lock: UnixDatagram,
}

impl Number {
    fn claim(value: u16) -> Option<Self> {
        let address = SocketAddr::from_abstract_name(format!("floorcast/pump/{value}")).ok()?;
        Some(Self { value, _lock: UnixDatagram::bind_addr(&address).ok()? })
    }

    fn name(&self, end: char) -> String {
        format!("floorcast{}{end}", self.value)
    }

    fn filter_priority(&self) -> u16 {
        FIRST_FILTER_PRIORITY + self.value
    }

    /// Removes what this number's last holder left. Returns whether there was anything.
    fn clear(&self, netlink: &mut Netlink, interfaces: &[Interface]) -> io::Result<bool> {
        let name = self.name('a');
        let Some(leftover) =
            interfaces.iter().find(|interface| interface.is_veth && interface.name == name)
        else {
            return Ok(false);
        };
        // Before TCX, a filter outlives the process that attached it.
        for interface in interfaces {
            let filter = SchedClassifierLink::attached(
                &interface.name,
                TcAttachType::Ingress,
                self.filter_priority(),
                FILTER_HANDLE,
                None,
            );
            _ = filter.map(Link::detach);
        }
        delete(netlink, leftover.index).map(|()| true)
    }
}

/// Removes what stopped daemons left in this network namespace, and returns how many there were.
/// A running daemon is not touched.
pub fn detach() -> Result<usize, Unavailable> {
    let mut netlink = Netlink::open().doing("open netlink")?;
    let interfaces = Interface::all(&mut netlink).doing("list the interfaces")?;
    let mut cleared = 0;
    for value in interfaces.iter().filter_map(|interface| {
        interface.name.strip_prefix("floorcast")?.strip_suffix('a')?.parse().ok()
    }) {
        if let Some(number) = Number::claim(value).filter(|_| value < MOST_GATEWAYS) {
            let outcome = number.clear(&mut netlink, &interfaces);
            cleared +=
                usize::from(outcome.doing(format_args!(
                    "remove {} (this needs CAP_NET_ADMIN)",
                    number.name('a')
                ))?);
        }
    }
    Ok(cleared)
}

impl PumpPair {
    pub fn create() -> Result<Self, Unavailable> {
        detach()?;
        let number = (0..MOST_GATEWAYS).find_map(Number::claim);
        let number = number
            .ok_or_else(|| Unavailable(format!("{MOST_GATEWAYS} gateways already run here")))?;
        let mut netlink = Netlink::open().doing("open netlink")?;
        // With a queue for each CPU, a frame comes round on the CPU that sent it.
        let queues = aya::util::nr_cpus().unwrap_or(1) as u32;
        let end = |letter| {
            let mut link = LinkMessage::default();
            link.attributes = vec![
                LinkAttribute::IfName(number.name(letter)),
                LinkAttribute::Mtu(PUMP_MTU),
                LinkAttribute::NumTxQueues(queues),
                LinkAttribute::NumRxQueues(queues),
            ];
            link
        };
        let mut near = end('a');
        let peer = InfoData::Veth(InfoVeth::Peer(end('b')));
        near.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(peer),
        ]));
        let created = netlink.request(Message::NewLink(near), NLM_F_CREATE | NLM_F_EXCL);
        created.doing("create a veth pair (is the veth module there?)")?;

        let mut pair =
            Self { near: Interface::default(), far: Interface::default(), netlink, number };
        pair.near = pair.bring_up('a').doing("bring up the veth pair")?;
        pair.far = pair.bring_up('b').doing("bring up the veth pair")?;
        Ok(pair)
    }

    /// The priority of this gateway's TC filters.
    pub fn filter_priority(&self) -> u16 {
        self.number.filter_priority()
    }

    /// Brings the pair up again, should someone have taken it down.
    pub fn repair(&mut self) {
        if !Interface::by_index(&mut self.netlink, self.near.index)
            .is_ok_and(|near| near.has_carrier)
        {
            match self.bring_up('a').and_then(|_| self.bring_up('b')) {
                Ok(_) => tracing::warn!("{} was down, and is up again", self.near.name),
                Err(error) => tracing::error!(
                    "{} is gone, and voice with it; restart floorcast: {error}",
                    self.near.name
                ),
            }
        }
    }

    fn bring_up(&mut self, end: char) -> io::Result<Interface> {
        let interface = Interface::by_name(&mut self.netlink, &self.number.name(end))?;
        let mut link = LinkMessage::default();
        link.header.index = interface.index;
        let mut quiet = link.clone();
        let no_address = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        quiet.attributes.push(LinkAttribute::AfSpecUnspec(vec![no_address]));
        // This fails only where there is no IPv6 to keep quiet.
        _ = self.netlink.request(Message::SetLink(quiet), 0);
        (link.header.flags, link.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
        self.netlink.request(Message::SetLink(link), 0).map(|_| interface)
    }
}

impl Drop for PumpPair {
    fn drop(&mut self) {
        let name = self.number.name('a');
        let removed = Interface::by_name(&mut self.netlink, &name)
            .and_then(|near| delete(&mut self.netlink, near.index));
        if let Err(error) = removed {
            tracing::warn!("cannot remove {name}: {error}");
        }
    }
}

fn delete(netlink: &mut Netlink, index: u32) -> io::Result<()> {
    let mut link = LinkMessage::default();
    link.header.index = index;
    netlink.request(Message::DelLink(link), 0).map(drop)
}
