//! Which of the gateway's ports each leg uses.
//!
//! A sender is known by its own address together with the port it sends to. So legs share a set of
//! ports wherever their addresses tell them apart, and 100,000 legs need only a few.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use floorcast_core::Error;
use floorcast_core::spec::Latch;
use floorcast_plan::tables::Port;

use super::Memory;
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
    sockets: Arc<Sockets>,
    memory: Arc<Memory>,
}

impl Ports {
    pub fn new(range: PortRange, sockets: Arc<Sockets>, memory: Arc<Memory>) -> Self {
        Self { range, sets: HashMap::new(), sockets, memory }
    }

    pub fn sets_in_use(&self) -> usize {
        self.sets.len()
    }

    /// Whether the gateway listens on this address.
    pub fn is_ours(&self, address: SocketAddr) -> bool {
        let port = self.memory.ports.at(address.port().into());
        port.role.get() != 0 && port.address.get() == address.ip().into()
    }

    /// Leases a set on which a client's addresses, by channel, are unambiguous. A leg keeps the
    /// set it `held` if it can. On success that lease is void; on failure it stands.
    pub fn lease(
        &mut self,
        served: Served,
        call: u32,
        client: [Option<SocketAddr>; 2],
        latch: Latch,
        held: Option<&Lease>,
    ) -> Result<Lease, Error> {
        let claim = |(channel, address): (usize, &Option<SocketAddr>)| {
            address.map(|address| match latch {
                Latch::Off => Some((address.ip(), Some((address.port(), channel)))),
                Latch::Port => Some((address.ip(), None)),
                Latch::Any => None,
            })
        };
        let claims: Vec<Claim> = client.iter().enumerate().filter_map(claim).collect();
        held.inspect(|held| self.withdraw(held));
        let found = self.find(served, call, &claims, held.map(|held| held.base));
        let lease = found.map(|base| Lease { served, base, claims });
        lease.as_ref().ok().or(held).inspect(|lease| self.enter(lease));
        held.inspect(|held| self.close_if_unused(held.base));
        lease
    }

    pub fn release(&mut self, lease: &Lease) {
        self.withdraw(lease);
        self.close_if_unused(lease.base);
    }

    fn find(
        &mut self,
        served: Served,
        call: u32,
        claims: &[Claim],
        preferred: Option<u16>,
    ) -> Result<u16, Error> {
        let (range, local) = (self.range, served.address.local);
        let count = u32::from(range.sets());
        let in_turn = (0..count).map(|step| range.base(((call % SPREAD + step) % count) as u16));
        for base in preferred.into_iter().chain(in_turn) {
            match self.sets.get(&base) {
                Some(set)
                    if set.local == local && !claims.iter().any(|&claim| set.overlaps(claim)) =>
                {
                    return Ok(base);
                }
                Some(_) => {}
                None => match self.open(served, base) {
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
        if let Err(error) = ports()
            .try_for_each(|(port, role)| self.sockets.open(SocketAddr::new(local, port), role))
        {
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
