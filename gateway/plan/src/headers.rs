//! Writing the Ethernet, IP and UDP headers of a copy.
//!
//! Checksums are made from the values that go into the frame and the payload's sum, which is taken
//! once for all copies. Nothing is derived from the talker's checksum, which may be zero or partial.

use crate::job::Envelope;
use crate::layer::{Layer, headers_len};
use crate::parse::{IPV4, IPV6, VLAN};
use crate::rewrite::Head;
use crate::tables::{Destination, Link, Row};
use crate::{at, put};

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
    /// For a tunnel, the length of the IP and UDP headers inside it; otherwise 0.
    pub inner_len: u8,
}

impl Shape {
    /// That of a row on its link.
    #[inline(always)]
    pub fn of(row: &Row, link: &Link) -> Self {
        Self {
            vlan: link.vlan.get() as u16,
            ipv6: row.ipv6.get() != 0,
            inner_len: row.inner_len.get() as u8,
        }
    }

    /// Where the payload starts.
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
        headers_len(self.ipv6) + usize::from(self.inner_len)
    }
}

/// All that the headers of a packet's copies for one row have in common, worked out once.
#[derive(Debug, Clone, Copy)]
#[repr(C)]
pub struct Stencil {
    mac: u64,
    /// The 802.1Q tag's control word, or 0.
    tag: u32,
    inner_len: u32,
    outer: Layer,
    /// Used only in a tunnel.
    inner: Layer,
}

impl Stencil {
    /// That of a packet's copies in one shape, on one link.
    #[inline(always)]
    pub fn new(shape: Shape, link: &Link, envelope: &Envelope) -> Self {
        let ttl = link.ttl.get();
        let len = (envelope.len as u16).wrapping_add(shape.inner_len.into());
        let sum = if shape.inner_len == 0 { envelope.sum } else { 0 };
        Self {
            mac: link.mac.get(),
            tag: if shape.vlan == 0 { 0 } else { link.tag(shape.vlan, envelope.tos).into() },
            inner_len: shape.inner_len.into(),
            outer: Layer::around(shape.ipv6, ttl, envelope, len, sum),
            inner: Layer::new(usize::from(shape.inner_len) == headers_len(true), ttl, envelope),
        }
    }

    /// Whether copies need [`Self::write_tunnelled`].
    #[inline(always)]
    pub fn is_tunnel(&self) -> bool {
        self.inner_len != 0
    }

    /// Writes the headers of a copy, and `head` over the start of its payload if one is given.
    #[inline(always)]
    pub fn write(
        &self,
        frame: &mut impl FrameMut,
        to: &Destination,
        head: Option<&Head>,
    ) -> Option<()> {
        let offset = self.ethernet(frame, to)?;
        self.outer.write(frame, offset, to, head, 0)
    }

    /// The same for MB2-U: a whole IP packet for `inner`, as the payload of a datagram for `to`.
    #[inline(always)]
    pub fn write_tunnelled(
        &self,
        frame: &mut impl FrameMut,
        to: &Destination,
        inner: &Destination,
        head: &Head,
    ) -> Option<()> {
        let offset = self.ethernet(frame, to)?;
        self.outer.write(frame, offset, to, None, self.inner.packet_sum(inner))?;
        self.inner.write(frame, offset + headers_len(self.outer.is_ipv6()), inner, Some(head), 0)
    }

    /// Returns the length of the header.
    #[inline(always)]
    fn ethernet(&self, frame: &mut impl FrameMut, to: &Destination) -> Option<usize> {
        let ether_type = if self.outer.is_ipv6() { IPV6 } else { IPV4 };
        let ethernet: &mut [u8; 18] = frame.bytes(0)?;
        put::<0, 6, _>(ethernet, at::<0, 6, _>(&to.mac.get().to_ne_bytes()));
        put::<6, 6, _>(ethernet, at::<0, 6, _>(&self.mac.to_ne_bytes()));
        Some(if self.tag == 0 {
            put::<12, 2, _>(ethernet, ether_type.to_be_bytes());
            14
        } else {
            put::<12, 4, _>(ethernet, (u32::from(VLAN) << 16 | self.tag).to_be_bytes());
            put::<16, 2, _>(ethernet, ether_type.to_be_bytes());
            18
        })
    }
}
