//! One IP header and the UDP header behind it. A copy has one such layer, or two in a tunnel.

use crate::headers::FrameMut;
use crate::job::Envelope;
use crate::parse::UDP;
use crate::rewrite::Head;
use crate::tables::Destination;
use crate::{checksum, put};

/// The length of an IP header and a UDP header.
#[inline(always)]
pub const fn headers_len(ipv6: bool) -> usize {
    if ipv6 { 48 } else { 28 }
}

/// All of the two headers but addresses, ports and checksums.
#[derive(Debug, Clone, Copy)]
#[repr(C)]
pub struct Layer {
    /// The sum of `ip`.
    ip_sum: u64,
    /// The sum of the payload, and of all in the UDP and pseudo-headers but addresses and ports.
    udp_sum: u64,
    /// The IP header up to the addresses, with no checksum. IPv6 uses two words.
    ip: [u32; 3],
    udp_len: u16,
    ipv6: u16,
}

impl Layer {
    /// The layer around a packet's payload.
    #[inline(always)]
    pub fn new(ipv6: bool, ttl: u32, envelope: &Envelope) -> Self {
        Self::around(ipv6, ttl, envelope, envelope.len as u16, envelope.sum)
    }

    /// The layer around `len` bytes that have this sum.
    #[inline(always)]
    pub(crate) fn around(ipv6: bool, ttl: u32, envelope: &Envelope, len: u16, sum: u32) -> Self {
        let udp_len = len.wrapping_add(8);
        let (tos, ttl, udp) = (u32::from(envelope.tos), ttl & 0xff, u32::from(UDP));
        let ip = if ipv6 {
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
            ip_sum: checksum::of_words(ip),
            udp_sum: checksum::of_protocol_and_length(udp_len)
                + u64::from(udp_len.to_be())
                + u64::from(sum),
            ip,
            udp_len,
            ipv6: ipv6.into(),
        }
    }

    #[inline(always)]
    pub(crate) fn is_ipv6(&self) -> bool {
        self.ipv6 != 0
    }

    /// Writes the headers at `offset`, and `head` behind them if one is given. `more_sum` is what
    /// the payload sums to beyond what the layer was made with.
    #[inline(always)]
    pub fn write(
        &self,
        frame: &mut impl FrameMut,
        offset: usize,
        to: &Destination,
        head: Option<&Head>,
        more_sum: u64,
    ) -> Option<()> {
        if self.is_ipv6() {
            let headers: &mut [u8; 60] = frame.bytes(offset)?;
            let (local, remote) = (to.local.get(), to.remote.get());
            put::<0, 8, _>(headers, bytemuck::cast([self.ip[0], self.ip[1]]));
            put::<8, 32, _>(headers, bytemuck::cast([local, remote]));
            let sum = checksum::of_words(local.0) + checksum::of_words(remote.0);
            self.udp(headers.last_chunk_mut()?, to, sum + more_sum, head);
        } else {
            let headers: &mut [u8; 40] = frame.bytes(offset)?;
            let addresses = [to.local.v4(), to.remote.v4()];
            let sum = checksum::of_words(addresses);
            put::<0, 12, _>(headers, bytemuck::cast(self.ip));
            put::<10, 2, _>(headers, (!checksum::fold(self.ip_sum + sum)).to_ne_bytes());
            put::<12, 8, _>(headers, bytemuck::cast(addresses));
            self.udp(headers.last_chunk_mut()?, to, sum + more_sum, head);
        }
        Some(())
    }

    /// The sum of the whole IP packet once it is written, whatever its payload. Its checksums make
    /// the datagram cancel its pseudo-header, and an IPv4 header cancel itself.
    #[inline(always)]
    pub(crate) fn packet_sum(&self, to: &Destination) -> u64 {
        let rest = checksum::of_protocol_and_length(self.udp_len);
        if self.is_ipv6() {
            self.ip_sum + u64::from(!checksum::fold(rest))
        } else {
            (!checksum::fold(rest + checksum::of_words([to.local.v4(), to.remote.v4()]))).into()
        }
    }

    #[inline(always)]
    fn udp(&self, bytes: &mut [u8; 20], to: &Destination, own_sum: u64, head: Option<&Head>) {
        let ports = to.ports.get();
        let check = !checksum::fold(
            self.udp_sum + own_sum + u64::from(ports) + head.map_or(0, |head| head.sum_change),
        );
        put::<0, 4, _>(bytes, ports.to_ne_bytes());
        put::<4, 2, _>(bytes, self.udp_len.to_be_bytes());
        // Zero means "no checksum", so a computed zero is sent as all ones (RFC 768).
        put::<6, 2, _>(bytes, (if check == 0 { 0xffff } else { check }).to_ne_bytes());
        if let Some(head) = head {
            put::<8, 12, _>(bytes, head.bytes);
        }
    }
}
