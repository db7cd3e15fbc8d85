//! RTCP framing (RFC 3550, 6.4 and 6.7) and the field framing that MCPT, MCPC and MCMC share
//! (TS 24.380, 8.1).

use crate::Error;

/// The packet type of application-defined RTCP.
pub const APP: u8 = 204;

const PADDED: u8 = 0x20;
/// Fields from this id up have a two-octet length.
const FIRST_LONG_FIELD: u8 = 192;

/// One RTCP packet, without its padding.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packet<'a> {
    /// The five low bits of the first octet: a subtype, or a count of reports.
    pub subtype: u8,
    /// The RTCP packet type.
    pub packet_type: u8,
    /// Everything after the length field.
    pub body: &'a [u8],
}

/// The body of an application-defined packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct App<'a> {
    /// The five-bit subtype, acknowledgement bit included.
    pub subtype: u8,
    /// The sender's SSRC.
    pub ssrc: u32,
    /// The protocol, such as `MCPT`.
    pub name: [u8; 4],
    /// The encoded fields.
    pub fields: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Reads the header of an application-defined packet; `None` for any other type.
    pub fn app(self) -> Option<Result<App<'a>, Error>> {
        (self.packet_type == APP).then(|| match *self.body {
            [a, b, c, d, e, f, g, h, ref fields @ ..] => Ok(App {
                subtype: self.subtype,
                ssrc: u32::from_be_bytes([a, b, c, d]),
                name: [e, f, g, h],
                fields,
            }),
            _ => Err(Error::Truncated { needed: 12, present: 4 + self.body.len() }),
        })
    }
}

/// Walks the packets of a datagram. An error ends the walk, as the next packet cannot be found.
pub fn packets(datagram: &[u8]) -> impl Iterator<Item = Result<Packet<'_>, Error>> {
    let mut rest = Some(datagram);
    std::iter::from_fn(move || {
        let split = split_packet(rest.take()?);
        Some(split.map(|(packet, after)| {
            rest = (!is_filler(after)).then_some(after);
            packet
        }))
    })
}

/// Some stacks pad the datagram instead of the packet: zeros, perhaps ending in their count.
fn is_filler(bytes: &[u8]) -> bool {
    bytes.split_last().is_none_or(|(&last, zeros)| {
        zeros.iter().all(|&octet| octet == 0) && (last == 0 || usize::from(last) == bytes.len())
    })
}

fn split_packet(bytes: &[u8]) -> Result<(Packet<'_>, &[u8]), Error> {
    let truncated = |needed| Error::Truncated { needed, present: bytes.len() };
    let (&[first, packet_type, high, low], rest) = bytes.split_first_chunk().ok_or(truncated(4))?;
    if first >> 6 != 2 {
        return Err(Error::Version(first >> 6));
    }
    let length = 4 * usize::from(u16::from_be_bytes([high, low]));
    let (mut body, after) = rest.split_at_checked(length).ok_or(truncated(4 + length))?;
    if first & PADDED != 0 {
        let count = body.last().copied().unwrap_or(0);
        let kept = body.len().checked_sub(count.into()).filter(|_| count > 0);
        body = &body[..kept.ok_or(Error::Padding(count))?];
    }
    Ok((Packet { subtype: first & 0x1f, packet_type, body }, after))
}

/// Walks encoded fields as pairs of id and value. An error ends the walk.
pub fn fields(mut bytes: &[u8]) -> impl Iterator<Item = Result<(u8, &[u8]), Error>> {
    std::iter::from_fn(move || {
        let rest = std::mem::take(&mut bytes);
        if is_filler(rest) {
            return None;
        }
        let id = *rest.first()?;
        let span = match *rest {
            [..FIRST_LONG_FIELD, length, ..] => Some(2..2 + usize::from(length)),
            [_, high, low, ..] => Some(3..3 + usize::from(u16::from_be_bytes([high, low]))),
            _ => None,
        };
        let Some(span) = span.filter(|span| span.end <= rest.len()) else {
            return Some(Err(Error::FieldOverrun(id)));
        };
        bytes = rest.get(span.end.next_multiple_of(4)..).unwrap_or_default();
        Some(Ok((id, &rest[span])))
    })
}

/// Builds one application-defined packet.
#[derive(Debug)]
pub struct AppWriter(Vec<u8>);

impl AppWriter {
    /// The most that the RTCP length field can describe.
    const LONGEST: usize = 4 << 16;

    /// Starts a packet.
    pub fn new(name: [u8; 4], subtype: u8, ssrc: u32) -> Self {
        let mut bytes = Vec::with_capacity(64);
        bytes.extend([0x80 | (subtype & 0x1f), APP, 0, 0]);
        bytes.extend(ssrc.to_be_bytes());
        bytes.extend(name);
        Self(bytes)
    }

    /// Appends a field. One too long for its length is left out, since a cut identity would name
    /// someone else.
    pub fn field(&mut self, id: u8, value: &[u8]) {
        match (id, u16::try_from(value.len()).map(u16::to_be_bytes)) {
            _ if self.0.len() + 3 + value.len() > Self::LONGEST => return,
            (..FIRST_LONG_FIELD, Ok([0, length])) => self.0.extend([id, length]),
            (FIRST_LONG_FIELD.., Ok([high, low])) => self.0.extend([id, high, low]),
            _ => return,
        }
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }

    /// Fills in the length and returns the packet.
    pub fn finish(mut self) -> Vec<u8> {
        let words = (self.0.len() / 4 - 1) as u16;
        self.0[2..4].copy_from_slice(&words.to_be_bytes());
        self.0
    }
}
