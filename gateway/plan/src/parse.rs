//! Finding the UDP datagram in an Ethernet frame.

use crate::tables::{Address, Link, Port, Source};
use crate::{at, checksum};

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const IPV6: u16 = 0x86dd;
pub(crate) const VLAN: u16 = 0x8100;
pub(crate) const UDP: u8 = 17;

/// A received frame.
pub trait Frame {
    /// Its length.
    fn size(&self) -> usize;
    /// `N` bytes from `offset` on, if the frame has them.
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]>;
}

impl Frame for &[u8] {
    fn size(&self) -> usize {
        self.len()
    }

    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.get(offset..)?.first_chunk().copied()
    }
}

/// The headers of a whole UDP datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Datagram {
    /// Who sent it, and to which port.
    pub source: Source,
    /// The address it was sent to.
    pub destination: Address,
    /// The MAC address it was sent to, as [`pack_mac`](crate::tables::pack_mac) has it.
    pub mac: u64,
    /// The 802.1Q id in the frame, or 0.
    pub vlan: u16,
    /// Where the payload starts.
    pub offset: u16,
    /// Its length, which is safe to use only if `is_sound`.
    pub len: u16,
    /// Whether the lengths agree and any IP header checksum is right.
    pub is_sound: bool,
    ipv6: bool,
    checksum: u16,
    pseudo_header_sum: u16,
    udp_header_sum: u16,
}

impl Datagram {
    /// Whether it is addressed to this port on this link. A NIC may strip the tag before anyone
    /// sees it, so an untagged frame belongs to any link of its device.
    #[inline(always)]
    pub fn is_for(&self, port: &Port, link: &Link) -> bool {
        let ([a, b, c, d], [e, f, g, h]) = (port.address.get().0, self.destination.0);
        (a ^ e) | (b ^ f) | (c ^ g) | (d ^ h) == 0
            && link.mac.get() == self.mac
            && (self.vlan == 0 || u32::from(self.vlan) == link.vlan.get())
    }

    /// Whether the UDP checksum is right for a payload with this sum.
    #[inline(always)]
    pub fn checksum_holds(&self, payload_sum: u16) -> bool {
        let parts = [self.pseudo_header_sum, self.udp_header_sum, payload_sum];
        let total = u64::from(parts[0]) + u64::from(parts[1]) + u64::from(parts[2]);
        if self.checksum == 0 {
            return !self.ipv6;
        }
        // A sender on this host leaves the pseudo-header's sum for a NIC to complete.
        checksum::fold(total) == 0xffff || self.checksum == self.pseudo_header_sum
    }
}

/// Reads the headers of a frame. Anything but plain UDP gives `None`: fragments, IP options and
/// extension headers are left to the host's stack, which delivers them to the daemon's sockets.
#[inline(always)]
pub fn datagram(frame: &impl Frame) -> Option<Datagram> {
    let ethernet: [u8; 18] = frame.read(0)?;
    let (vlan, ether_type, offset) = match u16::from_be_bytes(at::<12, 2, _>(&ethernet)) {
        VLAN => {
            let id = u16::from_be_bytes(at::<14, 2, _>(&ethernet)) & 0xfff;
            (id, u16::from_be_bytes(at::<16, 2, _>(&ethernet)), 18)
        }
        ether_type => (0, ether_type, 14),
    };
    let ip = match ether_type {
        IPV4 => ipv4(&frame.read(offset)?)?,
        IPV6 => ipv6(&frame.read(offset)?)?,
        _ => return None,
    };
    let offset = offset + ip.header_len;
    let udp: [u8; 8] = frame.read(offset)?;
    let udp_len = u16::from_be_bytes(at::<4, 2, _>(&udp));
    let udp_words: [u32; 2] = bytemuck::cast(udp);
    Some(Datagram {
        source: Source {
            address: ip.source,
            port: u16::from_be_bytes(at::<0, 2, _>(&udp)),
            gateway_port: u16::from_be_bytes(at::<2, 2, _>(&udp)),
        },
        destination: ip.destination,
        mac: crate::tables::pack_mac(at::<0, 6, _>(&ethernet)),
        vlan,
        offset: offset as u16 + 8,
        len: udp_len.wrapping_sub(8),
        is_sound: ip.is_sound
            & (udp_len >= 8)
            & (usize::from(udp_len) <= ip.payload_len)
            & (offset + ip.payload_len <= frame.size()),
        ipv6: ether_type == IPV6,
        checksum: u16::from_ne_bytes(at::<6, 2, _>(&udp)),
        pseudo_header_sum: checksum::fold(
            ip.address_sum + checksum::of_protocol_and_length(udp_len),
        ),
        udp_header_sum: checksum::fold(checksum::of_words(udp_words)),
    })
}

struct Ip {
    source: Address,
    destination: Address,
    address_sum: u64,
    header_len: usize,
    payload_len: usize,
    is_sound: bool,
}

#[inline(always)]
fn ipv4(header: &[u8; 20]) -> Option<Ip> {
    const MORE_FRAGMENTS_AND_OFFSET: u16 = 0x3fff;
    let is_fragment = u16::from_be_bytes(at::<6, 2, _>(header)) & MORE_FRAGMENTS_AND_OFFSET != 0;
    if header[0] != 0x45 || header[9] != UDP || is_fragment {
        return None;
    }
    let words: [u32; 5] = bytemuck::cast(*header);
    Some(Ip {
        source: Address::v4(at::<12, 4, _>(header)),
        destination: Address::v4(at::<16, 4, _>(header)),
        address_sum: checksum::of_words([words[3], words[4]]),
        header_len: 20,
        payload_len: usize::from(u16::from_be_bytes(at::<2, 2, _>(header))).saturating_sub(20),
        is_sound: checksum::fold(checksum::of_words(words)) == 0xffff,
    })
}

#[inline(always)]
fn ipv6(header: &[u8; 40]) -> Option<Ip> {
    if header[0] >> 4 != 6 || header[6] != UDP {
        return None;
    }
    let source = Address::v6(at::<8, 16, _>(header));
    let destination = Address::v6(at::<24, 16, _>(header));
    // A mapped address on the wire would pass for the IPv4 client of that name.
    let [a, b, c, _] = source.0;
    Some(Ip {
        source,
        destination,
        address_sum: checksum::of_words(source.0) + checksum::of_words(destination.0),
        header_len: 40,
        payload_len: u16::from_be_bytes(at::<4, 2, _>(header)).into(),
        is_sound: a | b | (c ^ 0xffff_u32.to_be()) != 0,
    })
}
