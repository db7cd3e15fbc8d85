//! The two forms of a payload: a mode request, a table of contents, and the frames' bits.

use std::io;

use bitstream_io::{BigEndian, BitRead, BitReader, BitWrite, BitWriter};

use super::{Frame, HIGHEST_MODE};
use crate::{Error, MAX_FRAMES};

const NO_REQUEST: u8 = 15;
/// The F bit of an entry in the table of contents.
const MORE: u8 = 0x80;

/// How frames lie in a payload. The forms differ only in padding.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Packing {
    /// Only the whole is padded to an octet (RFC 4867, 4.3).
    BandwidthEfficient,
    /// Each part is (4.4).
    OctetAligned,
}

/// What an RTP packet carries.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Payload {
    /// The highest mode that its sender wants to receive.
    pub mode_request: Option<u8>,
    /// Consecutive frames.
    pub frames: Vec<Frame>,
}

impl Payload {
    /// Reads a payload. A reserved frame type (4.3.2) or a wrong length (4.5.1) refuses it whole.
    pub fn unpack(octets: &[u8], packing: Packing) -> Result<Self, Error> {
        Self::read(octets, packing).ok_or(Error::Payload)
    }

    /// Writes a payload. One without frames gets [`Frame::NO_DATA`], as a table cannot be empty.
    pub fn pack(&self, packing: Packing) -> Vec<u8> {
        self.write(packing).expect("every value fits its field, and a vector takes any length")
    }

    fn read(octets: &[u8], packing: Packing) -> Option<Self> {
        let mut reader = BitReader::endian(octets, BigEndian);
        // Up to eight bits, at the top of an octet. Every part ends with such a read.
        let end_of_part = |reader: &mut BitReader<_, _>, bits: usize| {
            let value: u8 = reader.read_var(bits as u32).ok()?;
            if packing == Packing::OctetAligned {
                reader.byte_align();
            }
            Some(value.unbounded_shl(8 - bits as u32))
        };
        let request = end_of_part(&mut reader, 4)? >> 4;
        let mut frames = Vec::new();
        loop {
            let entry = end_of_part(&mut reader, 6).filter(|_| frames.len() < MAX_FRAMES)?;
            frames.push(Frame::blank(entry)?);
            if entry & MORE == 0 {
                break;
            }
        }
        for frame in &mut frames {
            let bits = frame.bits();
            reader.read_bytes(&mut frame.0[1..1 + bits / 8]).ok()?;
            frame.0[1 + bits / 8] = end_of_part(&mut reader, bits % 8)?;
        }
        let mode_request = (request <= HIGHEST_MODE).then_some(request);
        reader.into_reader().is_empty().then_some(Self { mode_request, frames })
    }

    fn write(&self, packing: Packing) -> io::Result<Vec<u8>> {
        let mut writer = BitWriter::endian(Vec::new(), BigEndian);
        let end_of_part = |writer: &mut BitWriter<_, _>, bits: usize, octet: u8| {
            writer.write_var(bits as u32, octet.unbounded_shr(8 - bits as u32))?;
            if packing == Packing::OctetAligned { writer.byte_align() } else { Ok(()) }
        };
        let request = self.mode_request.filter(|&mode| mode <= HIGHEST_MODE).unwrap_or(NO_REQUEST);
        end_of_part(&mut writer, 4, request << 4)?;
        let frames = if self.frames.is_empty() { &[Frame::NO_DATA] } else { &self.frames[..] };
        for (at, frame) in frames.iter().enumerate() {
            let more = if at + 1 < frames.len() { MORE } else { 0 };
            end_of_part(&mut writer, 6, more | frame.0[0])?;
        }
        for frame in frames {
            let bits = frame.bits();
            writer.write_bytes(&frame.0[1..1 + bits / 8])?;
            end_of_part(&mut writer, bits % 8, frame.0[1 + bits / 8])?;
        }
        writer.byte_align()?;
        Ok(writer.into_writer())
    }
}

#[cfg(test)]
mod tests {
    use super::Packing::{BandwidthEfficient, OctetAligned};
    use super::*;
    use crate::amr::BITS;

    fn frame(frame_type: u8, filling: u8) -> Frame {
        let len = BITS.get(usize::from(frame_type)).map_or(0, |bits| bits.div_ceil(8));
        Frame::from_stored(&[vec![frame_type << 3 | 4], vec![filling; len]].concat()).unwrap()
    }

    fn bits(octets: &[u8]) -> String {
        octets.iter().map(|octet| format!("{octet:08b}")).collect()
    }

    #[test]
    fn speech_noise_and_no_data_lie_where_the_rfc_draws_them() {
        // The packet of 4.3.5.2.
        let frames = vec![frame(0, 0xff), frame(9, 0), Frame::NO_DATA, frame(1, 0xff)];
        let payload = Payload { mode_request: Some(1), frames };
        let (speech, noise, more) = ("1".repeat(132), "0".repeat(40), "1".repeat(177));
        let parts = ["0001", "100001", "110011", "111111", "000011", &speech, &noise, &more];
        let padded = |part: &str| format!("{part:0<0$}", part.len().next_multiple_of(8));
        for (packing, expected) in [
            (BandwidthEfficient, padded(&parts.concat())),
            (OctetAligned, parts.map(padded).concat()),
        ] {
            let packed = payload.pack(packing);
            assert_eq!(bits(&packed), expected);
            assert_eq!(Payload::unpack(&packed, packing).unwrap(), payload);
        }
    }

    #[test]
    fn every_frame_type_has_one_right_length() {
        let lengths = [18, 24, 33, 37, 41, 47, 51, 59, 61, 7, 2, 2];
        for (frame_type, len) in (0..10).chain(14..16).zip(lengths) {
            let payload = Payload { mode_request: None, frames: vec![frame(frame_type, 0x9d)] };
            assert_eq!(payload.pack(BandwidthEfficient).len(), len);
            for packing in [BandwidthEfficient, OctetAligned] {
                let mut packed = payload.pack(packing);
                assert_eq!(Payload::unpack(&packed, packing).unwrap(), payload);
                assert!(
                    (0..packed.len()).all(|len| Payload::unpack(&packed[..len], packing).is_err())
                );
                packed.push(0);
                assert_eq!(Payload::unpack(&packed, packing), Err(Error::Payload));
            }
        }
    }

    #[test]
    fn reserved_types_and_endless_tables_are_refused() {
        for frame_type in 10..14 {
            assert!(Payload::unpack(&[0xf0, frame_type << 3 | 4], OctetAligned).is_err());
            assert_eq!(Frame::from_stored(&[frame_type << 3 | 4]), None);
        }
        for (count, is_read) in [(0, true), (12, true), (13, false)] {
            let payload = Payload { mode_request: None, frames: vec![Frame::NO_DATA; count] };
            assert_eq!(Payload::unpack(&payload.pack(OctetAligned), OctetAligned).is_ok(), is_read);
        }
    }
}
