//! The pump's veth pair, and clearing up after a daemon that was killed.
//!
//! Each gateway in a network namespace takes a number, and its pair is `floorcast<N>a` and `b`. It
//! holds the number as an abstract socket, which the kernel frees however the process ends; so a
//! pair whose number is free is a leftover, unless a pinned program is still on it.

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
    /// Its programs are pinned, so it stays when this is dropped.
    pub outlives_us: bool,
    netlink: Netlink,
    number: Number,
}

/// The hold on a pair's number.
pub struct Number {
    value: u16,
    _lock: UnixDatagram,
}

fn interfaces() -> Result<(Netlink, Vec<Interface>), Unavailable> {
    let mut netlink = Netlink::open().doing("open netlink")?;
    let interfaces = Interface::all(&mut netlink).doing("list the interfaces")?;
    Ok((netlink, interfaces))
}

impl Number {
    pub fn claim(value: u16) -> Option<Self> {
        let address = SocketAddr::from_abstract_name(format!("floorcast/pump/{value}")).ok()?;
        let _lock = UnixDatagram::bind_addr(&address).ok()?;
        (value < MOST_GATEWAYS).then_some(Self { value, _lock })
    }

    fn name(&self, end: char) -> String {
        format!("floorcast{}{end}", self.value)
    }

    fn end<'a>(&self, end: char, interfaces: &'a [Interface]) -> Option<&'a Interface> {
        let name = self.name(end);
        interfaces.iter().find(|interface| interface.is_veth && interface.name == name)
    }

    fn filter_priority(&self) -> u16 {
        FIRST_FILTER_PRIORITY + self.value
    }

    /// Before TCX, a filter has no link, and stays until it is removed.
    pub fn remove_ingress_filters(&self) -> Result<(), Unavailable> {
        for interface in interfaces()?.1.iter().filter(|own| own.name != self.name('a')) {
            let filter = SchedClassifierLink::attached(
                &interface.name,
                TcAttachType::Ingress,
                self.filter_priority(),
                FILTER_HANDLE,
                None,
            );
            _ = filter.map(Link::detach);
        }
        Ok(())
    }

    /// Removes this number's pair and filters. Returns whether there was a pair.
    pub fn clear(&self) -> Result<bool, Unavailable> {
        let (mut netlink, interfaces) = interfaces()?;
        let Some(near) = self.end('a', &interfaces) else { return Ok(false) };
        self.remove_ingress_filters()?;
        let outcome = delete(&mut netlink, near.index).map(|()| true);
        outcome.doing(format_args!("remove {} (this needs CAP_NET_ADMIN)", near.name))
    }
}

/// Removes the pairs of killed daemons that had pinned nothing, and returns how many there were.
pub fn clear_leftovers() -> Result<usize, Unavailable> {
    let (mut netlink, interfaces) = interfaces()?;
    let number_of = |interface: &Interface| {
        interface.name.strip_prefix("floorcast")?.strip_suffix('a')?.parse().ok()
    };
    let mut cleared = 0;
    for number in interfaces.iter().filter_map(number_of).filter_map(Number::claim) {
        let far = Interface::by_name(&mut netlink, &number.name('b'));
        if far.is_ok_and(|far| far.xdp_program.is_none()) {
            cleared += usize::from(number.clear()?);
        }
    }
    Ok(cleared)
}

impl PumpPair {
    pub fn create() -> Result<Self, Unavailable> {
        clear_leftovers()?;
        let (mut netlink, interfaces) = interfaces()?;
        let mut free = (0..MOST_GATEWAYS).filter_map(Number::claim);
        let number = (free.find(|number| number.end('a', &interfaces).is_none()))
            .ok_or_else(|| Unavailable(format!("{MOST_GATEWAYS} gateways already run here")))?;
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

        let (near, far) = Default::default();
        let mut pair = Self { near, far, outlives_us: false, netlink, number };
        pair.near = pair.bring_up('a').doing("bring up the veth pair")?;
        pair.far = pair.bring_up('b').doing("bring up the veth pair")?;
        Ok(pair)
    }

    pub fn number(&self) -> u16 {
        self.number.value
    }

    /// The priority of this gateway's TC filters.
    pub fn filter_priority(&self) -> u16 {
        self.number.filter_priority()
    }

    /// Brings the pair up again, should someone have taken it down. Fails if it was deleted.
    pub fn repair(&mut self) -> Result<(), Unavailable> {
        let (name, near) = (self.near.name.clone(), self.near.index);
        let outcome = match Interface::by_index(&mut self.netlink, near) {
            Ok(near) if near.has_carrier => return Ok(()),
            Ok(_) => self.bring_up('a').and_then(|_| self.bring_up('b')),
            Err(error) => Err(error),
        };
        match outcome {
            Ok(_) => tracing::warn!("{name} was down, and is up again"),
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {
                return Err(Unavailable(format!("{name} was deleted; restart floorcast")));
            }
            Err(error) => tracing::error!("{name} may be down, and cannot be brought up: {error}"),
        }
        Ok(())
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
        if !self.outlives_us
            && let Err(why) = self.number.clear()
        {
            tracing::warn!("{why}");
        }
    }
}

fn delete(netlink: &mut Netlink, index: u32) -> io::Result<()> {
    let mut link = LinkMessage::default();
    link.header.index = index;
    netlink.request(Message::DelLink(link), 0).map(drop)
}
