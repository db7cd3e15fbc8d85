//! Opening packets, each at most once.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::cipher::{Cipher, Opened};
use crate::window::Window;
use crate::{Error, Fingerprint, MasterKey};

/// The highest index accepted from one SSRC under one key. It holds no secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// The key.
    pub key: Fingerprint,
    /// The SSRC in the packets' header.
    pub ssrc: u32,
    /// The index.
    pub index: u32,
}

/// Opens what one peer sends, under its present key or the one before.
#[derive(Debug)]
pub struct Receiver {
    current: Held,
    previous: Option<Held>,
    /// Kept for each key, since some peers start their index again with a new one.
    windows: BTreeMap<(Fingerprint, u32), Window>,
    max_sources: usize,
}

#[derive(Debug)]
struct Held {
    master: MasterKey,
    fingerprint: Fingerprint,
    cipher: Cipher,
}

impl Held {
    fn new(key: &MasterKey) -> Self {
        Self { master: key.clone(), fingerprint: key.fingerprint(), cipher: Cipher::new(key) }
    }

    fn open(&self, packet: &[u8]) -> Result<(Fingerprint, Opened), Error> {
        Ok((self.fingerprint, self.cipher.open(packet)?))
    }
}

impl Receiver {
    /// A receiver for up to `max_sources` SSRCs under each key. Any more are refused, because
    /// forgetting one would let its packets be replayed. Only authentic packets take up room.
    pub fn new(key: &MasterKey, max_sources: usize) -> Self {
        Self { current: Held::new(key), previous: None, windows: BTreeMap::new(), max_sources }
    }

    /// Turns an SRTCP datagram into RTCP. A failure changes nothing.
    pub fn unprotect(&mut self, packet: &[u8]) -> Result<Vec<u8>, Error> {
        // The tag is checked first, so that a forgery is never counted as a replay.
        let (key, Opened { ssrc, index, rtcp }) = self
            .open(packet)
            .map_err(|error| if is_plain_rtcp(packet) { Error::NotEncrypted } else { error })?;
        let window = self.window(key, ssrc).ok_or(Error::TooManySources)?;
        window.admit(index).then_some(rtcp).ok_or(Error::Replay)
    }

    /// Takes a new key and keeps the present one beside it. Giving the present one changes nothing.
    pub fn rekey(&mut self, key: &MasterKey) {
        if *key != self.current.master {
            self.previous = Some(std::mem::replace(&mut self.current, Held::new(key)));
            self.drop_unused_windows();
        }
    }

    /// Stops accepting the key before the present one.
    pub fn retire_previous(&mut self) {
        self.previous = None;
        self.drop_unused_windows();
    }

    /// What a successor needs in order to refuse everything that was accepted here.
    pub fn marks(&self) -> Vec<Mark> {
        let windows = self.windows.iter();
        windows.map(|(&(key, ssrc), window)| Mark { key, ssrc, index: window.highest() }).collect()
    }

    /// Refuses every index up to each mark from now on. Marks of keys that are not held are passed
    /// over, so this comes after any [`Self::rekey`]. Saved marks may exceed `max_sources`.
    pub fn restore(&mut self, marks: &[Mark]) {
        for mark in marks {
            self.windows.entry((mark.key, mark.ssrc)).or_default().close_through(mark.index);
        }
        self.drop_unused_windows();
    }

    /// Both keys may have the same MKI, or none, so a wrong tag does not end the search.
    fn open(&self, packet: &[u8]) -> Result<(Fingerprint, Opened), Error> {
        self.current.open(packet).or_else(|error| {
            let previous = self.previous.as_ref().ok_or(error)?;
            let is_unnamed = matches!(error, Error::UnknownMki | Error::TooShort);
            previous.open(packet).map_err(|other| if is_unnamed { other } else { error })
        })
    }

    fn window(&mut self, key: Fingerprint, ssrc: u32) -> Option<&mut Window> {
        let has_room = self.windows.contains_key(&(key, ssrc))
            || self.windows.range((key, 0)..=(key, u32::MAX)).count() < self.max_sources;
        has_room.then(|| self.windows.entry((key, ssrc)).or_default())
    }

    fn drop_unused_windows(&mut self) {
        let held = [Some(&self.current), self.previous.as_ref()];
        self.windows
            .retain(|(key, _), _| held.iter().flatten().any(|held| held.fingerprint == *key));
    }
}

/// Whether the RTCP lengths add up to the datagram, which leaves no room for a trailer.
fn is_plain_rtcp(mut datagram: &[u8]) -> bool {
    while let &[0x80..0xc0, _, high, low, ..] = datagram {
        match datagram.get(4 + 4 * usize::from(u16::from_be_bytes([high, low]))..) {
            Some([]) => return true,
            Some(rest) => datagram = rest,
            None => break,
        }
    }
    false
}
