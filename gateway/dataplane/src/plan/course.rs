//! How a bearer's packets leave the gateway.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use floorcast_core::Error;
use floorcast_core::spec::BearerSpec;
use floorcast_plan::layer::headers_len;

use crate::addresses::{Addresses, Served};
use crate::net::hops::Trip;
use crate::net::netlink::Netlink;

#[derive(Debug, Clone, Copy)]
pub struct Course {
    pub served: Served,
    pub group: IpAddr,
    /// The source address that the group's members see.
    pub source: IpAddr,
    pub bmsc: Option<SocketAddr>,
}

impl Course {
    pub fn plot(
        addresses: &Addresses,
        netlink: &mut Netlink,
        spec: &BearerSpec,
        current: Option<Served>,
    ) -> Result<Self, Error> {
        let bmsc = spec.bmsc.map(|bmsc| SocketAddr::new(bmsc.ip().to_canonical(), bmsc.port()));
        let group = spec.multicast;
        let (field, target) = bmsc.map_or(("multicast", group), |bmsc| ("bmsc", bmsc.ip()));
        let served = addresses.choose(netlink, Some(target), spec.via, current);
        let served = served.map_err(|error| match error {
            Error::Invalid { field: "media", reason } => Error::Invalid { field, reason },
            error => error,
        })?;
        if bmsc.is_some() {
            let source = spec.source.unwrap_or_else(|| inner_source(addresses, served, group));
            return Ok(Self { served, group, source, bmsc });
        }
        for (field, group) in [(field, Some(group)), ("control_multicast", spec.control_multicast)]
        {
            if group.is_some_and(|group| !addresses.allows(group)) {
                return Err(Error::invalid(field, "the address is outside `allow_destination`"));
            }
        }
        if group.is_ipv6() && addresses.links[served.link as usize].is_loopback {
            return Err(Error::invalid(field, "the loopback interface has no IPv6 multicast"));
        }
        Ok(Self { served, group, source: served.address.local, bmsc })
    }

    /// The way to the BM-SC, if there is one.
    pub fn trip(&self) -> Option<Trip> {
        Some(Trip { remote: self.bmsc?.ip(), local: self.served.address.local })
    }

    /// The value of `Row::inner_len`.
    pub fn inner_len(&self) -> u32 {
        self.bmsc.map_or(0, |_| headers_len(self.group.is_ipv6()) as u32)
    }
}

/// A media address of the group's IP version. Nothing is ever sent to it, so a gateway that has
/// none uses its 6to4 address (RFC 3056) or the IPv4 dummy address (RFC 7600).
fn inner_source(addresses: &Addresses, served: Served, group: IpAddr) -> IpAddr {
    let mut own = [&served].into_iter().chain(&addresses.served).map(|own| own.address.advertised);
    own.find(|own| own.is_ipv4() == group.is_ipv4()).unwrap_or(match served.address.advertised {
        IpAddr::V4(ip) => Ipv6Addr::from(0x2002 << 112 | u128::from(ip.to_bits()) << 80 | 1).into(),
        IpAddr::V6(_) => Ipv4Addr::new(192, 0, 0, 8).into(),
    })
}

/// RFC 1112, 6.4, and RFC 2464, 7.
pub fn multicast_mac(group: IpAddr) -> [u8; 6] {
    match group {
        IpAddr::V4(ip) => {
            let [_, b, c, d] = ip.octets();
            [0x01, 0x00, 0x5e, b & 0x7f, c, d]
        }
        IpAddr::V6(ip) => {
            let [.., a, b, c, d] = ip.octets();
            [0x33, 0x33, a, b, c, d]
        }
    }
}
