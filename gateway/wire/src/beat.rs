//! The heartbeat of a trunk: an RTCP APP packet of our own, which other stacks pass over.
//!
//! The lower end sends a probe and the upper end answers it. Each says what it believes, so that
//! a lost floor message is made good within one beat.

use crate::rtcp::{self, AppWriter};

/// The RTCP APP name.
pub const NAME: [u8; 4] = *b"FCTK";

const TIMEOUT: u8 = 0;
const OTHERS: u8 = 1;
const TALKING: u8 = 2;
const WAITING: u8 = 3;
const PATH: u8 = 4;
/// A longer list goes on in another field of the same id.
const WORDS_PER_FIELD: usize = 63;

/// A probe or its answer.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Beat {
    /// It comes from the upper end.
    pub is_answer: bool,
    /// The silence after which the trunk counts as dead.
    pub timeout_ms: u32,
    /// A digest of the talkers that are not behind this trunk; 0 if there is none.
    pub others: u32,
    /// The Track Info references of those behind it who talk.
    pub talking: Vec<u32>,
    /// The references of those who wait.
    pub waiting: Vec<u32>,
    /// In an answer: the relays between the arbiter and this trunk, the nearest last.
    pub path: Vec<u32>,
}

impl Beat {
    /// The first sound beat of a datagram.
    pub fn find(datagram: &[u8]) -> Option<Self> {
        let mut apps = rtcp::packets(datagram).filter_map(|packet| packet.ok()?.app()?.ok());
        apps.find(|app| app.name == NAME && app.subtype <= 1).and_then(Self::read)
    }

    pub(crate) fn read(app: rtcp::App<'_>) -> Option<Self> {
        if app.subtype > 1 {
            return None;
        }
        let mut beat = Self { is_answer: app.subtype == 1, ..Self::default() };
        for field in rtcp::fields(app.fields) {
            let (id, value) = field.ok()?;
            let mut words = value.as_chunks().0.iter().copied().map(u32::from_be_bytes);
            match id {
                TIMEOUT => beat.timeout_ms = words.next()?,
                OTHERS => beat.others = words.next()?,
                TALKING => beat.talking.extend(words),
                WAITING => beat.waiting.extend(words),
                PATH => beat.path.extend(words),
                _ => {}
            }
        }
        Some(beat)
    }

    /// The beat as a datagram.
    pub fn encode(&self, ssrc: u32) -> Vec<u8> {
        let mut writer = AppWriter::new(NAME, self.is_answer.into(), ssrc);
        let lists: [(u8, &[u32]); 5] = [
            (TIMEOUT, &[self.timeout_ms]),
            (OTHERS, &[self.others]),
            (TALKING, &self.talking),
            (WAITING, &self.waiting),
            (PATH, &self.path),
        ];
        for (id, list) in lists {
            for words in list.chunks(WORDS_PER_FIELD) {
                let value: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
                writer.field(id, &value);
            }
        }
        writer.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_beat_fits_a_packet_and_no_part_of_it_passes_for_one() {
        let (talking, waiting, path) = ((0..16).collect(), (0..200).collect(), (0..8).collect());
        let beat = Beat { is_answer: true, timeout_ms: 3000, others: 7, talking, waiting, path };
        let datagram = beat.encode(1);
        assert!(datagram.len() < 1200);
        assert_eq!(Beat::find(&datagram), Some(beat));
        assert!((0..datagram.len()).all(|len| Beat::find(&datagram[..len]).is_none()));
    }
}
