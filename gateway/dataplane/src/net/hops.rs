//! Keeps track of how each client address is reached, as routes and neighbours change.
//!
//! Packets that the kernel programs send never touch the host's neighbour table, so nothing but
//! this module makes the host resolve a next hop or notice that it has moved.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Bound;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use floorcast_core::Time;
use netlink_packet_route::RouteNetlinkMessage as Message;
use socket2::{Domain, Socket, Type};

use super::interface::{Interface, address_in};
use super::netlink::Netlink;
use super::route::{self, Hop, Neighbour, Route};
use super::vrf::{self, Vrf};

/// How long a next hop may go unresolved before it is given up: the host's own three probes.
const RESOLUTION: Duration = Duration::from_secs(3);
const SOLICIT_EVERY: Duration = Duration::from_secs(1);
/// Netlink requests or notifications handled in one go, so that floor control is not held up.
const SLICE: usize = 32;
const DISCARD_PORT: u16 = 9;
/// Sorts before every other address.
const LOWEST: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// A client's address, and the gateway's address that sends to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Trip {
    pub remote: IpAddr,
    pub local: IpAddr,
}

/// How a [`Trip`] can be made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Reach {
    /// It can be made at all.
    pub is_reachable: bool,
    /// The host would hold a packet for it until the next hop answers.
    pub is_resolving: bool,
    /// The interface and MAC address for a plain Ethernet frame.
    pub wire: Option<(u32, [u8; 6])>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct HopState {
    /// Kept while the hop is resolved anew, so that a flushed table interrupts nobody.
    mac: Option<[u8; 6]>,
    unresolved_since: Option<Time>,
    is_given_up: bool,
}

/// Looking up every route again. IPv4 routes come and go with links, addresses and next-hop
/// objects, and no notification says which.
#[derive(Debug, Default)]
struct Sweep {
    /// Another is to start when the present one ends.
    is_wanted: bool,
    /// How far the present one has come.
    after: Option<Trip>,
}

/// What changed in one call of [`Hops::follow`].
#[derive(Debug, Default)]
pub struct Changes {
    pub trips: BTreeSet<Trip>,
    pub interfaces: Vec<Interface>,
}

#[derive(Debug)]
pub struct Hops {
    pub netlink: Netlink,
    /// Of the gateway's addresses.
    pub vrfs: HashMap<IpAddr, Vrf>,
    monitor: Netlink,
    routes: BTreeMap<Trip, Route>,
    /// The last [`Self::preview`], until there may be news of it.
    previewed: Option<(Trip, Route)>,
    hops: HashMap<Hop, HopState>,
    trips_by_hop: BTreeSet<(Hop, Trip)>,
    /// Routes to look up again.
    outdated: BTreeSet<Trip>,
    sweep: Sweep,
    /// When each unresolved hop is next solicited.
    solicitations: BTreeSet<(Time, Hop)>,
    interfaces: HashMap<u32, Interface>,
    /// The host's addresses that there has been news of, by interface.
    addresses: BTreeSet<(u32, Option<IpAddr>)>,
}

impl Hops {
    pub fn open() -> io::Result<Self> {
        let monitor = Netlink::subscribe(&[
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_NEXTHOP,
        ])?;
        let mut netlink = Netlink::open()?;
        let interfaces = Interface::all(&mut netlink)?.into_iter();
        Ok(Self {
            netlink,
            vrfs: HashMap::new(),
            monitor,
            routes: BTreeMap::new(),
            previewed: None,
            hops: HashMap::new(),
            trips_by_hop: BTreeSet::new(),
            outdated: BTreeSet::new(),
            sweep: Sweep::default(),
            addresses: BTreeSet::new(),
            solicitations: BTreeSet::new(),
            interfaces: interfaces.map(|interface| (interface.index, interface)).collect(),
        })
    }

    /// Where a trip would lead. Look-ups are much of a restart's time, so a leg's two channels and
    /// the [`Self::watch`] that follows share one.
    pub fn preview(&mut self, trip: Trip) -> Route {
        let route = self.route(trip);
        self.previewed = Some((trip, route));
        let vrf = self.vrf(trip);
        route.or_from_anywhere(&mut self.netlink, vrf, trip.remote)
    }

    /// Starts to follow a trip, if it is not followed already.
    pub fn watch(&mut self, trip: Trip, now: Time) {
        if !self.routes.contains_key(&trip) {
            self.look_up(trip, now, &mut Changes::default());
        }
    }

    pub fn unwatch(&mut self, trip: Trip) {
        self.outdated.remove(&trip);
        if let Some(hop) = self.routes.remove(&trip).and_then(Route::hop) {
            self.leave_hop(hop, trip);
        }
    }

    pub fn reach(&self, trip: Trip) -> Reach {
        match self.routes.get(&trip) {
            Some(Route::Local) => Reach { is_reachable: true, ..Reach::default() },
            Some(&Route::Out { hop, is_encapsulated, .. }) => {
                let state = self.hops.get(&hop).copied().unwrap_or_default();
                Reach {
                    is_reachable: !state.is_given_up,
                    is_resolving: state.unresolved_since.is_some(),
                    wire: state.mac.filter(|_| !is_encapsulated).map(|mac| (hop.ifindex, mac)),
                }
            }
            _ => Reach::default(),
        }
    }

    /// When [`Self::follow`] has work even if no notification comes.
    pub fn next_deadline(&self) -> Option<Time> {
        let is_behind =
            !self.outdated.is_empty() || self.sweep.is_wanted || self.sweep.after.is_some();
        let at_once = is_behind.then(Time::default);
        at_once.or(self.solicitations.first().map(|&(due, _)| due))
    }

    /// Does a bounded amount of catching up with the host.
    pub fn follow(&mut self, now: Time) -> Changes {
        self.previewed = None;
        let mut changes = Changes::default();
        for _ in 0..SLICE {
            match self.monitor.notifications() {
                Ok(messages) => {
                    messages.into_iter().for_each(|message| self.note(message, now, &mut changes))
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(_) => {
                    self.sweep.is_wanted = true;
                    self.addresses.clear();
                    for interface in Interface::all(&mut self.netlink).unwrap_or_default() {
                        self.note_interface(interface, &mut changes);
                    }
                }
            }
        }
        for _ in 0..SLICE {
            if let Some(trip) = self.next_outdated() {
                self.look_up(trip, now, &mut changes);
            }
            if let Some(&(due, hop)) = self.solicitations.first().filter(|&&(due, _)| due <= now) {
                self.solicitations.remove(&(due, hop));
                self.solicit_again(hop, due, now, &mut changes);
            }
        }
        changes
    }

    fn note(&mut self, message: Option<Message>, now: Time, changes: &mut Changes) {
        let Some(message) = message else { return self.sweep.is_wanted = true };
        match message {
            Message::NewNeighbour(entry) | Message::DelNeighbour(entry) => {
                // The entry is read afresh: this news may be old, and soliciting an entry that
                // has since been made permanent would undo that.
                if let Some(hop) = Hop::of(&entry).filter(|hop| self.hops.contains_key(hop)) {
                    self.refresh_hop(hop, now, changes);
                }
            }
            Message::NewRoute(entry) | Message::DelRoute(entry) => {
                if let Some(prefix) = route::prefix(&entry) {
                    let from =
                        self.routes.range(Trip { remote: prefix.network(), local: LOWEST }..);
                    self.outdated.extend(
                        from.map(|(trip, _)| trip).take_while(|trip| prefix.contains(&trip.remote)),
                    );
                }
            }
            Message::NewAddress(address) => {
                // The same news comes each time that an address's lifetime is renewed.
                self.sweep.is_wanted |= self.addresses.insert(address_in(&address));
            }
            Message::DelAddress(address) => {
                self.addresses.remove(&address_in(&address));
                self.sweep.is_wanted = true;
            }
            Message::NewLink(link) => self.note_interface(link.into(), changes),
            Message::DelLink(link) => {
                self.interfaces.remove(&link.header.index);
                self.sweep.is_wanted = true;
            }
            _ => self.sweep.is_wanted = true,
        }
    }

    fn note_interface(&mut self, interface: Interface, changes: &mut Changes) {
        if self.interfaces.insert(interface.index, interface.clone()).as_ref() != Some(&interface) {
            self.sweep.is_wanted = true;
            changes.interfaces.push(interface);
        }
    }

    /// The next route to look up again.
    fn next_outdated(&mut self) -> Option<Trip> {
        self.outdated.pop_first().or_else(|| {
            let from = match self.sweep.after {
                Some(trip) => Bound::Excluded(trip),
                None => std::mem::take(&mut self.sweep.is_wanted).then_some(Bound::Unbounded)?,
            };
            self.sweep.after =
                self.routes.range((from, Bound::Unbounded)).next().map(|(&trip, _)| trip);
            self.sweep.after
        })
    }

    fn vrf(&self, trip: Trip) -> Vrf {
        self.vrfs.get(&trip.local).copied().flatten()
    }

    fn route(&mut self, trip: Trip) -> Route {
        let vrf = self.vrf(trip);
        match self.previewed {
            Some((own, route)) if own == trip => route,
            _ => Route::to(&mut self.netlink, vrf, trip.remote, Some(trip.local)),
        }
    }

    fn look_up(&mut self, trip: Trip, now: Time, changes: &mut Changes) {
        let route = self.route(trip);
        let before = self.routes.insert(trip, route);
        if let Some(old) = before.and_then(Route::hop).filter(|&old| Some(old) != route.hop()) {
            self.leave_hop(old, trip);
        }
        if before != Some(route) {
            changes.trips.insert(trip);
        }
        if let Some(hop) = route.hop() {
            self.trips_by_hop.insert((hop, trip));
            // A new trip shares what is known of its hop; only a fresh look is to change that.
            if before.is_some() || !self.hops.contains_key(&hop) {
                self.refresh_hop(hop, now, changes);
            }
        }
    }

    fn leave_hop(&mut self, hop: Hop, trip: Trip) {
        self.trips_by_hop.remove(&(hop, trip));
        if self.trips_via(hop).next().is_none() {
            self.hops.remove(&hop);
        }
    }

    fn trips_via(&self, hop: Hop) -> impl Iterator<Item = Trip> {
        let from = self.trips_by_hop.range((hop, Trip { remote: LOWEST, local: LOWEST })..);
        from.take_while(move |&&(via, _)| via == hop).map(|&(_, trip)| trip)
    }

    fn refresh_hop(&mut self, hop: Hop, now: Time, changes: &mut Changes) {
        let has_neighbours =
            self.interfaces.get(&hop.ifindex).is_none_or(|interface| interface.has_neighbours);
        let neighbour =
            if has_neighbours { hop.look_up(&mut self.netlink) } else { Neighbour::Direct };
        let before = self.hops.get(&hop).copied().unwrap_or_default();
        let state = match neighbour {
            Neighbour::At { mac, stale } => {
                if stale {
                    _ = hop.solicit(&mut self.netlink);
                }
                HopState { mac: Some(mac), ..HopState::default() }
            }
            Neighbour::Direct => HopState::default(),
            Neighbour::Unresolved => {
                let since = before.unresolved_since.unwrap_or_else(|| {
                    _ = hop.solicit(&mut self.netlink);
                    self.solicitations.insert((now + SOLICIT_EVERY, hop));
                    now
                });
                HopState {
                    unresolved_since: Some(since),
                    is_given_up: now >= since + RESOLUTION,
                    ..before
                }
            }
        };
        self.hops.insert(hop, state);
        if state != before {
            changes.trips.extend(self.trips_via(hop));
        }
    }

    fn solicit_again(&mut self, hop: Hop, due: Time, now: Time, changes: &mut Changes) {
        // An entry from before the hop was last resolved ends here; a newer one is on its way.
        let is_current = |hops: &Self| {
            let since = hops.hops.get(&hop).and_then(|state| state.unresolved_since);
            since.is_some_and(|since| since + SOLICIT_EVERY <= due)
        };
        if is_current(self) {
            self.refresh_hop(hop, now, changes);
        }
        if is_current(self) {
            if hop.solicit(&mut self.netlink).is_err() {
                // If this fails too, the hop stays unresolved and is tried again.
                _ = self.solicit_with_a_datagram(hop);
            }
            self.solicitations.insert((now + SOLICIT_EVERY, hop));
        }
    }

    /// Without privileges, only a packet makes the host resolve an address.
    fn solicit_with_a_datagram(&self, hop: Hop) -> io::Result<()> {
        let Some(trip) = self.trips_via(hop).next() else { return Ok(()) };
        let local = SocketAddr::new(trip.local, 0);
        let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
        vrf::enter(&socket, self.vrf(trip))?;
        socket.bind(&local.into())?;
        socket.send_to(&[], &SocketAddr::new(trip.remote, DISCARD_PORT).into()).map(drop)
    }
}

impl AsFd for Hops {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.monitor.as_fd()
    }
}
