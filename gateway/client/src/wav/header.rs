//! Finding the format and the samples in a RIFF, RIFX, RF64 or Wave64 file.
//!
//! `hound` and Symphonia read only RIFF, and believe its lengths. Those are wrong in a file that
//! was written to a pipe, or whose recorder was switched off.

use anyhow::{Context, ensure};

const EXTENSIBLE: u16 = 0xfffe;

/// The `fmt ` chunk.
#[derive(Debug, Clone, Copy)]
pub struct Format {
    /// The codec, by its `WAVE_FORMAT_` number.
    pub tag: u16,
    pub is_extensible: bool,
    pub is_big_endian: bool,
    pub channels: u16,
    pub rate: u32,
    /// The bytes of one sample of every channel, or of one ADPCM block.
    pub block_len: usize,
    pub bits: u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Container {
    /// And RF64, which has its lengths in a `ds64` chunk.
    Riff,
    /// Big-endian.
    Rifx,
    /// Its names are GUIDs that begin as RIFF's do, and its lengths have 64 bits.
    Wave64,
}

pub fn is_wav(bytes: &[u8]) -> bool {
    Container::of(bytes).is_some()
}

/// The format, and as much of the samples as the file has.
pub fn read(bytes: &[u8]) -> anyhow::Result<(Format, &[u8])> {
    let container = Container::of(bytes).context("it is not a WAV file")?;
    let (name_len, header_len) = container.lengths();
    let kind =
        bytes.get(header_len..header_len + 4).context("it is cut short, within its header")?;
    ensure!(kind.eq_ignore_ascii_case(b"WAVE"), "it is RIFF but not WAV; {}", super::CONVERT);
    let declared_end =
        container.chunk(bytes).map_or(0, |(_, len, _)| len.saturating_add(header_len));
    let mut rest = bytes.get(header_len + name_len..).unwrap_or_default();
    let (mut format, mut samples, mut long_len) = (None, None, None);
    while let Some((name, mut len, body)) = container.chunk(rest) {
        if name == b"data" {
            len = long_len.filter(|_| len == u32::MAX as usize).unwrap_or(len);
            // A writer that never came back to its header leaves it saying that the file is empty.
            let is_unfinished =
                len == 0 && !(bytes.len() - body.len() + 1..=bytes.len()).contains(&declared_end);
            len = if is_unfinished { body.len() } else { len };
        }
        let (content, after) = body.split_at(len.min(body.len()));
        match name {
            b"fmt " => format = format.or(container.format(content)),
            b"ds64" => long_len = content.get(8..16).map(|own| container.number(own)),
            b"data" => samples = samples.or(Some(content)),
            _ => {}
        }
        rest = container.skip_padding(len, after);
    }
    format.zip(samples).context("its header is damaged or cut short, and no sound follows")
}

impl Container {
    fn of(bytes: &[u8]) -> Option<Self> {
        match bytes.first_chunk()? {
            b"RIFF" | b"RF64" | b"BW64" => Some(Self::Riff),
            b"RIFX" => Some(Self::Rifx),
            b"riff" => Some(Self::Wave64),
            _ => None,
        }
    }

    /// Those of a chunk's name, and of its whole header.
    fn lengths(self) -> (usize, usize) {
        if self == Self::Wave64 { (16, 24) } else { (4, 8) }
    }

    /// A chunk's name, the length that it claims, and all that follows its header.
    fn chunk(self, bytes: &[u8]) -> Option<(&[u8; 4], usize, &[u8])> {
        let (name_len, header_len) = self.lengths();
        let (header, body) = bytes.split_at_checked(header_len)?;
        let own = if self == Self::Wave64 { header_len } else { 0 };
        Some((header.first_chunk()?, self.number(&header[name_len..]).saturating_sub(own), body))
    }

    fn skip_padding(self, len: usize, after: &[u8]) -> &[u8] {
        let padding = match (self, after.first()) {
            (Self::Wave64, _) => len.wrapping_neg() % 8,
            // Some writers forget it, and the next name follows at once.
            (_, Some(byte)) if byte.is_ascii_alphabetic() => 0,
            _ => len % 2,
        };
        after.get(padding..).unwrap_or_default()
    }

    fn format(self, chunk: &[u8]) -> Option<Format> {
        let field = |at, len| chunk.get(at..at + len).map(|own| self.number(own));
        let is_extensible = field(0, 2)? == usize::from(EXTENSIBLE);
        Some(Format {
            // The subformat is a GUID that begins with the tag.
            tag: field(if is_extensible { 24 } else { 0 }, 2)? as u16,
            is_extensible,
            is_big_endian: self == Self::Rifx,
            channels: field(2, 2)? as u16,
            rate: field(4, 4)? as u32,
            block_len: field(12, 2)?,
            bits: field(14, 2)? as u16,
        })
    }

    fn number(self, bytes: &[u8]) -> usize {
        unsigned(bytes, self == Self::Rifx).try_into().unwrap_or(usize::MAX)
    }
}

/// A number of up to eight bytes.
pub fn unsigned(bytes: &[u8], is_big_endian: bool) -> u64 {
    let add = |value: u64, &byte: &u8| value << 8 | u64::from(byte);
    if is_big_endian { bytes.iter().fold(0, add) } else { bytes.iter().rfold(0, add) }
}
