//! VRFs. An address in one can be used only by a socket that is bound to the VRF's device.

use std::io;
use std::net::IpAddr;
use std::num::NonZeroU32;

use socket2::Socket;

use super::interface::Interface;
use super::netlink::Netlink;
use crate::{Doing, Unavailable};

/// The index of a VRF's device, or none for the default VRF.
pub type Vrf = Option<NonZeroU32>;

/// The name of the VRF that one of this host's addresses is in, unless that is the default one.
pub fn vrf_of(address: IpAddr) -> Result<Option<String>, Unavailable> {
    let mut netlink = Netlink::open().doing("open netlink")?;
    let holder = Interface::holding(&mut netlink, address).doing("list this host's addresses")?;
    let Some(vrf) = holder.and_then(|own| own.vrf) else { return Ok(None) };
    Ok(Some(Interface::by_index(&mut netlink, vrf.get()).doing("read an interface")?.name))
}

/// Moves a socket that has no address yet into a VRF.
pub fn enter(socket: &Socket, vrf: Vrf) -> io::Result<()> {
    // Under `ip vrf exec` it is there already, and binding it again would need CAP_NET_RAW. The
    // option is the same for both IP versions.
    if vrf.is_some() && socket.device_index_v4()? != vrf {
        socket.bind_device_by_index_v4(vrf)?;
    }
    Ok(())
}
