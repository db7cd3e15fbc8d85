//! The gateway's own addresses, and which client addresses it will send to.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use floorcast_core::Error;
use floorcast_plan::tables::MAX_LINKS;

use crate::net::interface::Interface;
use crate::net::netlink::Netlink;
use crate::net::route::Route;
use crate::net::vrf::Vrf;
use crate::{Doing, MediaAddress, Prefix, Settings, Unavailable};

/// A media address, found on this host.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Served {
    pub address: MediaAddress,
    /// The place of its interface in [`Addresses::links`].
    pub link: u32,
    pub vrf: Vrf,
}

#[derive(Debug)]
pub struct Addresses {
    pub served: Vec<Served>,
    pub links: Vec<Interface>,
    pub allowed: Vec<Prefix>,
}

impl MediaAddress {
    /// Checks that this host has the address.
    pub fn check(self) -> Result<(), Unavailable> {
        self.interface(&mut Netlink::open().doing("open netlink")?).map(drop)
    }

    fn interface(self, netlink: &mut Netlink) -> Result<Interface, Unavailable> {
        let ip = self.local;
        Interface::holding(netlink, ip).doing("list this host's addresses")?.ok_or_else(|| {
            Unavailable(format!(
                "the media address {ip} is on no interface of this host; name one that `ip address` \
                 lists, or behind a NAT write LOCAL={ip}"
            ))
        })
    }
}

impl Addresses {
    pub fn find(netlink: &mut Netlink, settings: &Settings) -> Result<Self, Unavailable> {
        let mut found = Self {
            served: Vec::new(),
            links: Vec::new(),
            allowed: settings.allowed_destinations.clone(),
        };
        for &address in &settings.addresses {
            let interface = address.interface(netlink)?;
            let vrf = interface.vrf;
            let known = found.links.iter().position(|link| link.index == interface.index);
            let link = known.unwrap_or(found.links.len());
            found.links.extend(known.is_none().then_some(interface));
            found.served.push(Served { address, link: link as u32, vrf });
        }
        match found.links.len() {
            1..=MAX_LINKS => Ok(found),
            _ => Err(Unavailable(format!(
                "the media addresses must be on 1 to {MAX_LINKS} interfaces"
            ))),
        }
    }

    /// The media address that serves a client: the one asked for, or else the one in `current` use,
    /// or else the one that the route to the client leaves by.
    pub fn choose(
        &self,
        netlink: &mut Netlink,
        client: Option<IpAddr>,
        via: Option<IpAddr>,
        current: Option<Served>,
    ) -> Result<Served, Error> {
        let suits = |served: &Served| {
            client.is_none_or(|client| client.is_ipv4() == served.address.local.is_ipv4())
        };
        let mut candidates: Vec<Served> = self.served.iter().copied().filter(suits).collect();
        if let Some(via) = via {
            let named = candidates
                .into_iter()
                .find(|served| [served.address.local, served.address.advertised].contains(&via));
            return named.ok_or_else(|| {
                Error::invalid(
                    "via",
                    format!("{via} is not a media address of the destination's IP version"),
                )
            });
        }
        let mut routes = BTreeMap::new();
        if let Some(client) = client.filter(|_| candidates.len() > 1) {
            for &Served { vrf, .. } in &candidates {
                routes.entry(vrf).or_insert_with(|| Route::to(netlink, vrf, client, None));
            }
        }
        candidates.sort_by_key(|served| {
            let link = &self.links[served.link as usize];
            let (on_route, is_source) = match routes.get(&served.vrf).copied() {
                Some(Route::Out { hop, source, .. }) => {
                    (hop.ifindex == link.index, source == Some(served.address.local))
                }
                Some(Route::Multicast(ifindex)) => (ifindex == link.index, false),
                Some(Route::Local) => (link.is_loopback, false),
                _ => (!link.is_loopback, false),
            };
            (!on_route, Some(*served) != current, !is_source)
        });
        candidates.first().copied().ok_or_else(|| {
            let version = if client.is_some_and(|client| client.is_ipv4()) { 4 } else { 6 };
            Error::invalid("media", format!("the gateway has no IPv{version} media address"))
        })
    }

    /// Whether `allow_destination` lets the gateway send to an address.
    pub fn allows(&self, ip: IpAddr) -> bool {
        self.allowed.is_empty() || self.allowed.iter().any(|prefix| prefix.contains(ip))
    }

    /// Says why the gateway will not send from `local` to `client`, if it will not.
    ///
    /// `is_ours` tells whether the gateway itself listens on an address.
    pub fn vet(
        &self,
        local: IpAddr,
        client: SocketAddr,
        route: Route,
        is_ours: impl Fn(SocketAddr) -> bool,
    ) -> Result<(), &'static str> {
        let ip = client.ip();
        let is_listed = self.allowed.iter().any(|prefix| prefix.contains(ip));
        let own = self.served.iter().find(|served| served.address.advertised == ip);
        let is_this_host = route == Route::Local || ip.is_loopback() || own.is_some();
        let as_bound =
            SocketAddr::new(own.map_or(ip, |served| served.address.local), client.port());
        Err(match ip {
            _ if client.port() == 0 => "port 0 cannot be sent to",
            _ if ip.is_ipv4() != local.is_ipv4() => "media and floor must use the same IP version",
            _ if ip.is_multicast() => "a leg cannot be a multicast address",
            IpAddr::V4(ip) if ip.is_broadcast() || route == Route::Broadcast => {
                "this cannot be a broadcast address"
            }
            IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                "this cannot be an IPv6 link-local address"
            }
            _ if is_ours(as_bound) => "this is a port of the gateway itself",
            _ if !self.allows(ip) => "the address is outside `allow_destination`",
            _ if is_this_host && !local.is_loopback() && !is_listed => {
                "this is the gateway's own host; list it in `allow_destination` to serve clients on it"
            }
            _ if !is_this_host && local.is_loopback() => {
                "a loopback media address cannot reach another host; set `media_address`"
            }
            _ => return Ok(()),
        })
    }
}
