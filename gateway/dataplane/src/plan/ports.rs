//! Which of the gateway's ports each leg uses.
//!
//! A sender is known by its own address together with the port it sends to. So legs share a set of
//! ports wherever their addresses tell them apart, and 100,000 legs need only a few.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use floorcast_core::spec::Latch;
use floorcast_core::{Error, Time};
use floorcast_plan::tables::Port;

use super::Memory;
use super::departures::Departures;
use crate::PortRange;
use crate::addresses::Served;
use crate::socket::Sockets;

/// Calls are spread over this many sets, so that one call's flood fills few others' socket buffers.
const SPREAD: u32 = 8;
/// The ports of a set, in order.
const ROLES: [u32; 3] = [Port::MEDIA, Port::RTCP, Port::FLOOR];
/// How far above the media port each channel's is.
pub const OFFSETS: [u16; 2] = [0, 2];

/// The sources that a leg may send from on one set: any, any port of a host, or one port of a host
/// on one channel. No two legs' claims on a set overlap.
type Claim = Option<(IpAddr, Option<(u16, usize)>)>;

/// What a leg needs of a set of ports.
#[derive(Debug)]
pub struct Wish {
    pub served: Served,
    /// The index of its call.
    pub call: u32,
    /// Its addresses, by channel.
    pub client: [Option<SocketAddr>; 2],
    pub latch: Latch,
    /// The media port that it had before a restart.
    pub had: Option<u16>,
}

/// A leg's hold on a set of ports.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Lease {
    pub served: Served,
    /// The media port.
    pub base: u16,
    claims: Vec<Claim>,
}

#[derive(Debug)]
struct Set {
    local: IpAddr,
    leases: usize,
    claims: BTreeSet<Claim>,
}

impl Set {
    fn overlaps(&self, claim: Claim) -> bool {
        let Some((host, port)) = claim else { return !self.claims.is_empty() };
        let first_of_host = self.claims.range(Some((host, None))..).next().copied().flatten();
        self.claims.contains(&None)
            || self.claims.contains(&claim)
            || first_of_host
                .is_some_and(|(other, its_port)| other == host && port.and(its_port).is_none())
    }
}

#[derive(Debug)]
pub struct Ports {
    range: PortRange,
    sets: HashMap<u16, Set>,
    departures: Departures,
    sockets: Arc<Sockets>,
    memory: Arc<Memory>,
}

impl Ports {
    pub fn new(range: PortRange, sockets: Arc<Sockets>, memory: Arc<Memory>) -> Self {
        Self { range, sets: HashMap::new(), departures: Departures::default(), sockets, memory }
    }

    pub fn occupancy(&self) -> (usize, usize) {
        (self.sets.len(), self.range.sets().into())
    }

    /// Whether the gateway listens on this address.
    pub fn is_ours(&self, address: SocketAddr) -> bool {
        let port = self.memory.ports.at(address.port().into());
        port.role.get() != 0 && port.address.get() == address.ip().into()
    }

    /// Leases a set on which a client's addresses are unambiguous. A leg keeps the
    /// set it `held` if it can. On success that lease is void; on failure it stands.
    pub fn lease(&mut self, wish: &Wish, held: Option<&Lease>, now: Time) -> Result<Lease, Error> {
        let claim = |(channel, address): (usize, &Option<SocketAddr>)| {
            address.map(|address| match wish.latch {
                Latch::Off => Some((address.ip(), Some((address.port(), channel)))),
                Latch::Port => Some((address.ip(), None)),
                Latch::Any => None,
            })
        };
        let claims: Vec<Claim> = wish.client.iter().enumerate().filter_map(claim).collect();
        self.departures.forget_old(now);
        held.inspect(|held| self.withdraw(held));
        let had = wish.had.filter(|&base| self.range.is_in_step_with(base));
        let found = self.find(wish, &claims, held.map(|held| held.base).or(had));
        let lease = found.map(|base| Lease { served: wish.served, base, claims });
        lease.as_ref().ok().or(held).inspect(|lease| self.enter(lease));
        if let Some(held) = held.filter(|&held| lease.as_ref().is_ok_and(|lease| lease != held)) {
            self.leave(held, now);
        }
        lease
    }

    /// Lets a set's sockets send to multicast groups, out of the interface with this index.
    pub fn allow_multicast(&self, lease: &Lease, ifindex: u32) -> Result<(), Error> {
        let local = lease.served.address.local;
        let allow = |offset| self.sockets.allow_multicast(lease.base + offset, local, ifindex);
        let outcome = OFFSETS.into_iter().try_for_each(allow);
        outcome.map_err(|error| Error::Host(format!("cannot send multicast from {local}: {error}")))
    }

    pub fn release(&mut self, lease: &Lease, now: Time) {
        self.withdraw(lease);
        self.leave(lease, now);
    }

    fn leave(&mut self, lease: &Lease, now: Time) {
        lease
            .claims
            .iter()
            .for_each(|claim| self.departures.note(lease.base, claim.map(|(host, _)| host), now));
        self.close_if_unused(lease.base);
    }

    fn find(&mut self, wish: &Wish, claims: &[Claim], held: Option<u16>) -> Result<u16, Error> {
        let (range, local) = (self.range, wish.served.address.local);
        let count = u32::from(range.sets());
        let in_turn =
            (0..count).map(|step| range.base(((wish.call % SPREAD + step) % count) as u16));
        for base in held.into_iter().chain(in_turn) {
            let is_own_port = |client: &SocketAddr| {
                client.ip() == local && usize::from(client.port().wrapping_sub(base)) < ROLES.len()
            };
            let could_be_stolen = |claim: &Claim| {
                wish.latch != Latch::Off
                    && Some(base) != held
                    && self.departures.may_send(base, claim.map(|(host, _)| host))
            };
            if wish.client.iter().flatten().any(is_own_port) || claims.iter().any(could_be_stolen) {
                continue;
            }
            match self.sets.get(&base) {
                Some(set)
                    if set.local == local && !claims.iter().any(|&claim| set.overlaps(claim)) =>
                {
                    return Ok(base);
                }
                Some(_) => {}
                None => match self.open(wish.served, base) {
                    Ok(()) => return Ok(base),
                    Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                    Err(error) => {
                        return Err(Error::Host(format!(
                            "cannot listen on {local}, port {base}: {error}"
                        )));
                    }
                },
            }
        }
        Err(Error::limit("media_ports", range))
    }

    fn open(&mut self, served: Served, base: u16) -> io::Result<()> {
        let local = served.address.local;
        let ports = || (base..).zip(ROLES);
        if let Err(error) = ports().try_for_each(|(port, role)| {
            self.sockets.open(SocketAddr::new(local, port), served.vrf, role)
        }) {
            ports().for_each(|(port, _)| self.sockets.close(port));
            return Err(error);
        }
        for (port, role) in ports() {
            let record = self.memory.ports.at(port.into());
            record.address.set(local.into());
            record.link.set(served.link);
            record.role.set(role);
        }
        self.sets.insert(base, Set { local, leases: 0, claims: BTreeSet::new() });
        Ok(())
    }

    fn close_if_unused(&mut self, base: u16) {
        if self.sets.get(&base).is_some_and(|set| set.leases == 0) {
            self.sets.remove(&base);
            for port in (base..).take(ROLES.len()) {
                self.memory.ports.at(port.into()).role.set(0);
                self.sockets.close(port);
            }
        }
    }

    fn enter(&mut self, lease: &Lease) {
        if let Some(set) = self.sets.get_mut(&lease.base) {
            set.leases += 1;
            set.claims.extend(&lease.claims);
        }
    }

    fn withdraw(&mut self, lease: &Lease) {
        if let Some(set) = self.sets.get_mut(&lease.base) {
            set.leases -= 1;
            lease.claims.iter().for_each(|claim| _ = set.claims.remove(claim));
        }
    }
}
