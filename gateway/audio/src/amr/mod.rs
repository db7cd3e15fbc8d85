//! AMR-WB frames, and their RTP payloads (RFC 4867).

#[cfg_attr(not(feature = "amr-wb"), path = "absent.rs")]
pub(crate) mod library;
mod packing;

pub use packing::{Packing, Payload};

/// The samples of a frame.
pub(crate) const SAMPLES: usize = 320;
/// The longest frame in the storage format, with its header.
const STORED_LEN: usize = 61;
/// The bits of each speech mode, and then of comfort noise (TS 26.201).
const BITS: [usize; 10] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40];
const HIGHEST_MODE: u8 = 8;
const SPEECH_LOST: u8 = 14;
const NO_DATA: u8 = 15;
/// The Q bit of a header.
const INTACT: u8 = 0b100;

/// Some of the speech modes, from 0 (6.6 kbit/s) to 8 (23.85 kbit/s). Never none.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Modes(u16);

impl Modes {
    /// What the lack of a `mode-set` means.
    pub const ALL: Self = Self(0x1ff);

    /// `None` if the list is empty or has a mode that does not exist.
    pub fn new(modes: &[u8]) -> Option<Self> {
        let add = |set: u16, &mode: &u8| (mode <= HIGHEST_MODE).then(|| set | 1 << mode);
        modes.iter().try_fold(0, add).filter(|&set| set != 0).map(Self)
    }

    /// The modes, lowest first.
    pub fn iter(self) -> impl Iterator<Item = u8> {
        (0..=HIGHEST_MODE).filter(move |mode| self.0 & 1 << mode != 0)
    }

    /// The modes that both have, if there are any.
    pub fn shared_with(self, other: Self) -> Option<Self> {
        Some(Self(self.0 & other.0)).filter(|shared| shared.0 != 0)
    }

    /// The mode with the best sound.
    pub fn highest(self) -> u8 {
        self.0.ilog2() as u8
    }
}

/// 20 ms of speech, of comfort noise or of nothing. Its type is always one that exists, and all its
/// bits are there; the C decoder relies on both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Frame([u8; STORED_LEN]);

impl Frame {
    /// What stands in a payload where nothing is sent.
    pub const NO_DATA: Self = {
        let mut stored = [0; STORED_LEN];
        stored[0] = NO_DATA << 3 | INTACT;
        Self(stored)
    };

    /// Reads one frame in the storage format (5.3). `None` if its type or length is wrong.
    pub fn from_stored(stored: &[u8]) -> Option<Self> {
        let (&header, octets) = stored.split_first()?;
        let mut frame = Self::blank(header)?;
        let bits = frame.bits();
        if octets.len() != bits.div_ceil(8) {
            return None;
        }
        frame.0[1..stored.len()].copy_from_slice(octets);
        frame.0[1 + bits / 8] &= !(0xff >> (bits % 8));
        Some(frame)
    }

    /// The frame as an `.awb` file holds it.
    pub fn stored(&self) -> &[u8] {
        &self.0[..=self.bits().div_ceil(8)]
    }

    /// 0 to 8 for a speech mode, 9 for comfort noise, 14 for lost speech and 15 for no data.
    pub fn frame_type(&self) -> u8 {
        self.0[0] >> 3
    }

    /// False if it was damaged on the radio link.
    pub fn is_intact(&self) -> bool {
        self.0[0] & INTACT != 0
    }

    /// A frame of zeros, from a header or an entry in a table of contents, which are laid out alike.
    fn blank(header: u8) -> Option<Self> {
        let mut frame = Self([0; STORED_LEN]);
        frame.0[0] = header & 0b0111_1100;
        let is_reserved = (BITS.len() as u8..SPEECH_LOST).contains(&frame.frame_type());
        (!is_reserved).then_some(frame)
    }

    fn bits(&self) -> usize {
        BITS.get(usize::from(self.frame_type())).copied().unwrap_or(0)
    }
}
