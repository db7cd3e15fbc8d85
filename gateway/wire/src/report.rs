//! Reception reports, as sender and receiver reports carry them (RFC 3550, 6.4).

use crate::rtcp::{self, Packet};

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;

/// What a listener says about one stream it receives.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reception {
    /// The stream reported on.
    pub ssrc: u32,
    /// Loss since the previous report, in 256ths.
    pub fraction_lost: u8,
    /// Packets lost since the stream began; duplicates can make it negative.
    pub cumulative_lost: i32,
    /// Interarrival jitter, in the stream's timestamp units.
    pub jitter: u32,
}

/// Every report block of a datagram, up to its first malformed packet.
pub fn receptions(datagram: &[u8]) -> impl Iterator<Item = Reception> {
    rtcp::packets(datagram).map_while(Result::ok).flat_map(blocks)
}

fn blocks(packet: Packet<'_>) -> impl Iterator<Item = Reception> {
    let blocks = match packet.packet_type {
        SENDER_REPORT => packet.body.get(24..),
        RECEIVER_REPORT => packet.body.get(4..),
        _ => None,
    };
    let (words, _) = blocks.unwrap_or_default().as_chunks::<4>();
    let (blocks, _) = words.as_chunks::<6>();
    blocks.iter().take(packet.subtype.into()).map(|&[ssrc, loss, _, jitter, ..]| Reception {
        ssrc: u32::from_be_bytes(ssrc),
        fraction_lost: loss[0],
        cumulative_lost: i32::from_be_bytes(loss) << 8 >> 8,
        jitter: u32::from_be_bytes(jitter),
    })
}
