//! Writing the Ethernet, IP and UDP headers of a copy.
//!
//! Checksums are made from the values that go into the frame and the payload's sum, which is taken
//! once for all copies. Nothing is derived from the talker's checksum, which may be zero or partial.

use crate::job::Envelope;
use crate::parse::{IPV4, IPV6, UDP, VLAN};
use crate::rewrite::Head;
use crate::tables::{Destination, Link, Row};
use crate::{at, checksum, put};

/// A frame being made.
pub trait FrameMut {
    /// `N` bytes from `offset` on, if the frame has them.
    fn bytes<const N: usize>(&mut self, offset: usize) -> Option<&mut [u8; N]>;
}

impl FrameMut for &mut [u8] {
    #[inline(always)]
    fn bytes<const N: usize>(&mut self, offset: usize) -> Option<&mut [u8; N]> {
        self.get_mut(offset..)?.first_chunk_mut()
    }
}

/// Which headers the copies for one row have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    /// The 802.1Q id, or 0 for no tag.
    pub vlan: u16,
    /// IPv6, not IPv4.
    pub ipv6: bool,
}

impl Shape {
    /// That of a row on its link.
    #[inline(always)]
    pub fn of(row: &Row, link: &Link) -> Self {
        Self { vlan: link.vlan.get() as u16, ipv6: row.ipv6.get() != 0 }
    }

    /// Where the UDP payload starts.
    #[inline(always)]
    pub fn payload_offset(self) -> usize {
        (if self.vlan == 0 { 14 } else { 18 }) + self.ip_and_udp_len()
    }

    /// Whether a payload can leave whole. IPv6 routers do not fragment, so beyond the MTU that
    /// every path has, the host's stack must send it, which knows the path's.
    #[inline(always)]
    pub fn fits(self, len: u32, link_mtu: u32) -> bool {
        let mtu = if self.ipv6 { link_mtu.min(1280) } else { link_mtu };
        len + self.ip_and_udp_len() as u32 <= mtu
    }

    #[inline(always)]
    fn ip_and_udp_len(self) -> usize {
        if self.ipv6 { 48 } else { 28 }
    }
}

/// Writes the headers of a copy, and the first bytes of its payload, which may be the listener's own.
#[inline(always)]
pub fn write(
    frame: &mut impl FrameMut,
    shape: Shape,
    link: &Link,
    to: &Destination,
    envelope: &Envelope,
    head: &Head,
) -> Option<()> {
    let ether_type = if shape.ipv6 { IPV6 } else { IPV4 };
    let ethernet: &mut [u8; 18] = frame.bytes(0)?;
    put::<0, 6, _>(ethernet, at::<0, 6, _>(&to.mac.get().to_ne_bytes()));
    put::<6, 6, _>(ethernet, at::<0, 6, _>(&link.mac.get().to_ne_bytes()));
    let offset = if shape.vlan == 0 {
        put::<12, 2, _>(ethernet, ether_type.to_be_bytes());
        14
    } else {
        // The priority code point is the class selector of the DSCP.
        let control = u16::from(envelope.tos >> 5) << 13 | shape.vlan;
        put::<12, 2, _>(ethernet, VLAN.to_be_bytes());
        put::<14, 2, _>(ethernet, control.to_be_bytes());
        put::<16, 2, _>(ethernet, ether_type.to_be_bytes());
        18
    };
    let udp_len = (envelope.len as u16).wrapping_add(8);
    let ttl = link.ttl.get() as u8;
    let (address_sum, offset) = if shape.ipv6 {
        (ipv6(frame.bytes(offset)?, to, envelope.tos, ttl, udp_len), offset + 40)
    } else {
        // Routers may fragment, so packets that are in flight together need different ids.
        let id = (envelope.at >> 10) as u16;
        (ipv4(frame.bytes(offset)?, to, envelope.tos, ttl, udp_len, id), offset + 20)
    };

    let ports = to.ports.get();
    let sum = address_sum
        + checksum::of_protocol_and_length(udp_len)
        + u64::from(ports)
        + u64::from(udp_len.to_be())
        + head.payload_sum;
    let udp: &mut [u8; 20] = frame.bytes(offset)?;
    put::<0, 4, _>(udp, ports.to_ne_bytes());
    put::<4, 2, _>(udp, udp_len.to_be_bytes());
    // Zero means "no checksum", so a computed zero is sent as all ones (RFC 768).
    let check = !checksum::fold(sum);
    put::<6, 2, _>(udp, (if check == 0 { 0xffff } else { check }).to_ne_bytes());
    put::<8, 12, _>(udp, head.bytes);
    Some(())
}

/// Returns the sum of the two addresses.
#[inline(always)]
fn ipv4(header: &mut [u8; 20], to: &Destination, tos: u8, ttl: u8, udp_len: u16, id: u16) -> u64 {
    let (local, remote) = (to.local.v4(), to.remote.v4());
    let first = (0x45 << 24 | u32::from(tos) << 16 | u32::from(udp_len.wrapping_add(20))).to_be();
    let second = (u32::from(id) << 16).to_be();
    let third = (u32::from(ttl) << 24 | u32::from(UDP) << 16).to_be();
    let words = [first, second, third, local, remote];
    *header = bytemuck::cast(words);
    put::<10, 2, _>(header, (!checksum::fold(checksum::of_words(words))).to_ne_bytes());
    checksum::of_words([local, remote])
}

/// Returns the sum of the two addresses.
#[inline(always)]
fn ipv6(header: &mut [u8; 40], to: &Destination, tos: u8, ttl: u8, udp_len: u16) -> u64 {
    let (local, remote) = (to.local.get(), to.remote.get());
    put::<0, 4, _>(header, (6 << 28 | u32::from(tos) << 20).to_be_bytes());
    put::<4, 2, _>(header, udp_len.to_be_bytes());
    put::<6, 2, _>(header, [UDP, ttl]);
    put::<8, 16, _>(header, bytemuck::cast(local));
    put::<24, 16, _>(header, bytemuck::cast(remote));
    checksum::of_words(local.0) + checksum::of_words(remote.0)
}
