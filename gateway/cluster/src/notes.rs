//! Notes on the wire: an HMAC-SHA-256 tag, and then JSON.

use std::net::SocketAddr;

use ring::hmac::{self, HMAC_SHA256, Key};

use crate::tenancy::Note;

const TAG_LEN: usize = 32;

#[derive(Debug)]
pub struct Seal(Key);

impl Seal {
    pub fn new(secret: &[u8]) -> Self {
        Self(Key::new(HMAC_SHA256, secret))
    }

    pub fn close(&self, from: SocketAddr, note: Note) -> Vec<u8> {
        let text = serde_json::to_vec(&(from, note)).expect("a note has no map in it");
        [hmac::sign(&self.0, &text).as_ref(), &text].concat()
    }

    /// The sender is the one that the note names, wherever the datagram came from.
    pub fn open(&self, datagram: &[u8]) -> Option<(SocketAddr, Note)> {
        let (tag, text) = datagram.split_at_checked(TAG_LEN)?;
        hmac::verify(&self.0, text, tag).ok()?;
        serde_json::from_slice(text).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_note_under_the_same_secret_is_read() {
        let (seal, from) = (Seal::new(b"ours"), ([192, 0, 2, 1], 7381).into());
        let datagram = seal.close(from, Note::Offer);
        assert_eq!(seal.open(&datagram), Some((from, Note::Offer)));
        assert_eq!(Seal::new(b"theirs").open(&datagram), None);
        for at in 0..datagram.len() {
            let mut altered = datagram.clone();
            altered[at] ^= 1;
            assert_eq!((seal.open(&altered), seal.open(&datagram[..at])), (None, None));
        }
    }
}
