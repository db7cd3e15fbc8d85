//! What a driver says about itself.

use std::ffi::CStr;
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
    /// Its XDP takes frames that span several buffers.
    pub is_multi_buffer: bool,
}

/// Asks the `netdev` generic netlink family, which Linux has from 6.3.
pub fn xdp_features(ifindex: u32) -> Option<XdpFeatures> {
    const DEV_GET: u8 = 1;
    const DEV_IFINDEX: u16 = 1;
    const DEV_XDP_FEATURES: u16 = 3;
    const ACT_REDIRECT: u64 = 2;
    const ACT_NDO_XMIT: u64 = 4;
    const ACT_RX_SG: u64 = 32;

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
    Some(XdpFeatures {
        redirects: bits & ACT_REDIRECT != 0,
        transmits: bits & ACT_NDO_XMIT != 0,
        is_multi_buffer: bits & ACT_RX_SG != 0,
    })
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
    ethtool(device, GET_RING_PARAMETERS).map(|parameters| (parameters[8], parameters[4]))
}

pub fn name(device: &Interface) -> Option<String> {
    const GET_DRIVER_INFO: u32 = 0x03;
    // `struct ethtool_drvinfo`: the command, and then the name in 32 bytes.
    let info = ethtool(device, GET_DRIVER_INFO)?;
    let name = CStr::from_bytes_until_nul(bytemuck::cast_slice(&info[1..9])).ok()?;
    Some(name.to_string_lossy().into())
}

/// Gives one of the two commands above, and returns its structure.
fn ethtool(device: &Interface, command: u32) -> Option<[u32; 64]> {
    let mut structure = [0; 64];
    structure[0] = command;
    let mut request = device.request();
    request.ifr_ifru.ifru_data = structure.as_mut_ptr().cast();
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None).ok()?;
    // SAFETY: for those commands the kernel writes 36 and 196 bytes, and `structure` has 256.
    let status =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    (status == 0).then_some(structure)
}
