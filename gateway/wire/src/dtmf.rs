//! Telephone events in RTP (RFC 4733).

const KEYS: &[u8; 16] = b"0123456789*#ABCD";

/// A press of a key. Every packet of one press gives the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Press {
    /// The key.
    pub key: char,
    /// The RTP timestamp at which it went down.
    pub timestamp: u32,
}

/// Whether a telephone has this key.
pub fn is_key(key: char) -> bool {
    u8::try_from(key).is_ok_and(|key| KEYS.contains(&key))
}

/// Reads an RTP packet of the `telephone-event` payload type.
pub fn press(packet: &[u8]) -> Option<Press> {
    let (header, rest) = packet.split_first_chunk::<12>()?;
    let mut rest = rest.get(4 * usize::from(header[0] & 0xf)..)?;
    if header[0] & 0x10 != 0 {
        let (&[_, _, high, low], after) = rest.split_first_chunk()?;
        rest = after.get(4 * usize::from(u16::from_be_bytes([high, low]))..)?;
    }
    let [event, _, _, _] = *rest.first_chunk()?;
    let timestamp = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
    Some(Press { key: char::from(*KEYS.get(usize::from(event))?), timestamp })
}
