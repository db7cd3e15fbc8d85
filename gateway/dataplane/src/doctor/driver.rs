//! What a driver says about itself.

use std::os::fd::AsRawFd;

use netlink_packet_core::{DefaultNla, Emitable, NLM_F_REQUEST, NlasIterator};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;

use crate::net::interface::Interface;

pub struct XdpFeatures {
    /// Its XDP programs can redirect.
    pub redirects: bool,
    /// It can be redirected to.
    pub transmits: bool,
}

/// Asks the `netdev` generic netlink family, which Linux has from 6.3.
pub fn xdp_features(ifindex: u32) -> Option<XdpFeatures> {
    const DEV_GET: u8 = 1;
    const DEV_IFINDEX: u16 = 1;
    const DEV_XDP_FEATURES: u16 = 3;
    const ACT_REDIRECT: u64 = 2;
    const ACT_NDO_XMIT: u64 = 4;

    let socket = Socket::new(NETLINK_GENERIC).ok()?;
    let name = DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0".to_vec());
    let family = ask(
        &socket,
        libc::GENL_ID_CTRL as u16,
        libc::CTRL_CMD_GETFAMILY as u8,
        &name,
        libc::CTRL_ATTR_FAMILY_ID as u16,
    )?;
    let device = DefaultNla::new(DEV_IFINDEX, ifindex.to_ne_bytes().to_vec());
    let bits = u64::from_ne_bytes(ask(
        &socket,
        u16::from_ne_bytes(family),
        DEV_GET,
        &device,
        DEV_XDP_FEATURES,
    )?);
    Some(XdpFeatures { redirects: bits & ACT_REDIRECT != 0, transmits: bits & ACT_NDO_XMIT != 0 })
}

/// Sends a generic netlink command with one attribute, and returns one attribute of the answer.
fn ask<const N: usize>(
    socket: &Socket,
    family: u16,
    command: u8,
    argument: &DefaultNla,
    wanted: u16,
) -> Option<[u8; N]> {
    const HEADERS: usize = 16 + 4;
    let mut request = vec![0; HEADERS + argument.buffer_len()];
    let len = request.len() as u32;
    request[..4].copy_from_slice(&len.to_ne_bytes());
    request[4..6].copy_from_slice(&family.to_ne_bytes());
    request[6..8].copy_from_slice(&NLM_F_REQUEST.to_ne_bytes());
    request[16..18].copy_from_slice(&[command, 1]);
    argument.emit(&mut request[HEADERS..]);
    socket.send(&request, 0).ok()?;

    let (answer, _) = socket.recv_from_full().ok()?;
    let attributes = answer.get(HEADERS..).filter(|_| answer[4..6] == family.to_ne_bytes())?;
    let found = NlasIterator::new(attributes)
        .map_while(Result::ok)
        .find(|attribute| attribute.kind() == wanted)?;
    found.value().try_into().ok()
}

/// The transmit ring's size, and the largest that it can be set to.
pub fn transmit_ring(device: &Interface) -> Option<(u32, u32)> {
    const GET_RING_PARAMETERS: u32 = 0x10;
    // `struct ethtool_ringparam`: the command, four maxima and four sizes, transmit last in each.
    let mut parameters = [GET_RING_PARAMETERS, 0, 0, 0, 0, 0, 0, 0, 0];
    let mut request = device.request();
    request.ifr_ifru.ifru_data = parameters.as_mut_ptr().cast();
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None).ok()?;
    // SAFETY: for this command the kernel writes one `ethtool_ringparam`, which `parameters` is.
    let status =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    (status == 0).then_some((parameters[8], parameters[4]))
}
