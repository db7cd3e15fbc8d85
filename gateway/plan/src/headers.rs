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

/// All that the headers of a packet's copies for one row have in common, worked out once.
#[derive(Debug, Clone, Copy)]
#[repr(C)]
pub struct Stencil {
    mac: u64,
    /// The sum of `ip`.
    ip_sum: u64,
    /// The sum of the payload, and of all in the UDP and pseudo-headers but addresses and ports.
    udp_sum: u64,
    /// The IP header up to the addresses, with no checksum. IPv6 uses two words.
    ip: [u32; 3],
    /// The 802.1Q tag's control word, or 0.
    tag: u32,
    udp_len: u32,
    ipv6: u32,
}

impl Stencil {
    /// That of a packet's copies in one shape, on one link.
    #[inline(always)]
    pub fn new(shape: Shape, link: &Link, envelope: &Envelope) -> Self {
        let udp_len = (envelope.len as u16).wrapping_add(8);
        let (tos, ttl, udp) = (u32::from(envelope.tos), link.ttl.get() & 0xff, u32::from(UDP));
        let ip = if shape.ipv6 {
            [6 << 28 | tos << 20, u32::from(udp_len) << 16 | udp << 8 | ttl, 0]
        } else {
            // Routers may fragment, so packets that are in flight together need different ids.
            let id = u32::from((envelope.at >> 10) as u16);
            [
                0x45 << 24 | tos << 16 | u32::from(udp_len.wrapping_add(20)),
                id << 16,
                ttl << 24 | udp << 16,
            ]
        };
        let ip = [ip[0].to_be(), ip[1].to_be(), ip[2].to_be()];
        Self {
            mac: link.mac.get(),
            ip_sum: checksum::of_words(ip),
            udp_sum: checksum::of_protocol_and_length(udp_len)
                + u64::from(udp_len.to_be())
                + u64::from(envelope.sum),
            ip,
            // The priority code point is the class selector of the DSCP.
            tag: if shape.vlan == 0 { 0 } else { (tos >> 5) << 13 | u32::from(shape.vlan) },
            udp_len: udp_len.into(),
            ipv6: shape.ipv6.into(),
        }
    }

    /// Writes the headers of a copy, and `head` over the start of its payload if one is given.
    #[inline(always)]
    pub fn write(
        &self,
        frame: &mut impl FrameMut,
        to: &Destination,
        head: Option<&Head>,
    ) -> Option<()> {
        let ether_type = if self.ipv6 == 0 { IPV4 } else { IPV6 };
        let ethernet: &mut [u8; 18] = frame.bytes(0)?;
        put::<0, 6, _>(ethernet, at::<0, 6, _>(&to.mac.get().to_ne_bytes()));
        put::<6, 6, _>(ethernet, at::<0, 6, _>(&self.mac.to_ne_bytes()));
        let offset = if self.tag == 0 {
            put::<12, 2, _>(ethernet, ether_type.to_be_bytes());
            14
        } else {
            put::<12, 4, _>(ethernet, (u32::from(VLAN) << 16 | self.tag).to_be_bytes());
            put::<16, 2, _>(ethernet, ether_type.to_be_bytes());
            18
        };
        if self.ipv6 == 0 {
            let headers: &mut [u8; 40] = frame.bytes(offset)?;
            let addresses = [to.local.v4(), to.remote.v4()];
            let sum = checksum::of_words(addresses);
            put::<0, 12, _>(headers, bytemuck::cast(self.ip));
            put::<10, 2, _>(headers, (!checksum::fold(self.ip_sum + sum)).to_ne_bytes());
            put::<12, 8, _>(headers, bytemuck::cast(addresses));
            self.udp(headers.last_chunk_mut()?, to, sum, head);
        } else {
            let headers: &mut [u8; 60] = frame.bytes(offset)?;
            let (local, remote) = (to.local.get(), to.remote.get());
            put::<0, 8, _>(headers, bytemuck::cast([self.ip[0], self.ip[1]]));
            put::<8, 32, _>(headers, bytemuck::cast([local, remote]));
            self.udp(
                headers.last_chunk_mut()?,
                to,
                checksum::of_words(local.0) + checksum::of_words(remote.0),
                head,
            );
        }
        Some(())
    }

    #[inline(always)]
    fn udp(&self, bytes: &mut [u8; 20], to: &Destination, address_sum: u64, head: Option<&Head>) {
        let ports = to.ports.get();
        let check = !checksum::fold(
            self.udp_sum + address_sum + u64::from(ports) + head.map_or(0, |head| head.sum_change),
        );
        put::<0, 4, _>(bytes, ports.to_ne_bytes());
        put::<4, 2, _>(bytes, (self.udp_len as u16).to_be_bytes());
        // Zero means "no checksum", so a computed zero is sent as all ones (RFC 768).
        put::<6, 2, _>(bytes, (if check == 0 { 0xffff } else { check }).to_ne_bytes());
        if let Some(head) = head {
            put::<8, 12, _>(bytes, head.bytes);
        }
    }
}
