//! RTP's fixed header (RFC 3550, 5.1).

/// The source of a packet, whose payload may be encrypted.
pub fn ssrc(packet: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(*packet.get(8..)?.first_chunk()?))
}
