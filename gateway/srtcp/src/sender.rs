//! Protecting packets, each under an index of its own.

use crate::cipher::Cipher;
use crate::{Error, INDEX_LIMIT, MasterKey};

/// Protects packets with the indices that it was given, and with no others.
///
/// Two packets under one key, SSRC and index give away GCM's authentication key. So the owner
/// stores a ceiling durably before handing it over, and a successor starts at the stored ceiling.
/// The count is shared by all SSRCs, and belongs to the key: whatever shares a key must share its
/// sender, or have a range of its own. For the same reason a sender cannot be cloned.
#[derive(Debug)]
pub struct Sender {
    cipher: Cipher,
    next: u32,
    ceiling: u32,
}

impl Sender {
    /// A sender that may use the indices from `next` up to, but not including, `ceiling`.
    pub fn new(key: &MasterKey, next: u32, ceiling: u32) -> Self {
        Self { cipher: Cipher::new(key), next, ceiling: ceiling.min(INDEX_LIMIT) }
    }

    /// Turns an RTCP datagram into SRTCP. A failure uses no index.
    pub fn protect(&mut self, rtcp: &[u8]) -> Result<Vec<u8>, Error> {
        if self.remaining() == 0 {
            return Err(if self.next < INDEX_LIMIT { Error::Ceiling } else { Error::Exhausted });
        }
        let packet = self.cipher.seal(rtcp, self.next)?;
        self.next += 1;
        Ok(packet)
    }

    /// Allows the indices below `ceiling`. A lower one than before changes nothing.
    pub fn raise_ceiling(&mut self, ceiling: u32) {
        self.ceiling = self.ceiling.max(ceiling.min(INDEX_LIMIT));
    }

    /// Changes the key. The index runs on (RFC 3711, 3.4), so going back to a key is safe too.
    pub fn rekey(&mut self, key: &MasterKey) {
        self.cipher = Cipher::new(key);
    }

    /// The index that the next packet gets.
    pub fn next_index(&self) -> u32 {
        self.next
    }

    /// How many more packets fit under the ceiling.
    pub fn remaining(&self) -> u32 {
        self.ceiling.saturating_sub(self.next)
    }
}
