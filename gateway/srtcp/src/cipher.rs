//! Key derivation, and the packet (RFC 7714, 9.2):
//!
//! `header (8) | ciphertext | tag (16) | E flag and index (4) | MKI`

use std::fmt;

use aes::cipher::{BlockCipherEncrypt, KeyInit};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use crate::{Error, MasterKey, Mki};

const HEADER_LEN: usize = 8;
const TAG_LEN: usize = 16;
const INDEX_LEN: usize = 4;
const LONGEST_PACKET: usize = u16::MAX as usize;
const ENCRYPTED: u32 = 1 << 31;
/// RFC 3711, 4.3.2.
const KEY_LABEL: u8 = 3;
const SALT_LABEL: u8 = 5;

/// A session key, with its schedule already worked out.
pub struct Cipher {
    key: LessSafeKey,
    salt: [u8; 12],
    mki: Mki,
}

/// An authentic packet.
pub struct Opened {
    pub ssrc: u32,
    pub index: u32,
    pub rtcp: Vec<u8>,
}

impl Cipher {
    /// The AES-CM PRF (RFC 3711, 4.3) at rate 0. It was made for a salt of 14 octets, and RFC 7714
    /// has 12: like libsrtp, this pads on the right, and puts SRTCP's label where SRTP's goes
    /// (erratum 3712).
    pub fn new(master: &MasterKey) -> Self {
        let prf = aes::Aes128::new(&master.key.into());
        let derive = |label: u8| {
            let mut block = aes::Block::default();
            block[..12].copy_from_slice(&master.salt);
            block[7] ^= label;
            prf.encrypt_block(&mut block);
            <[u8; 16]>::from(block)
        };
        let [salt @ .., _, _, _, _] = derive(SALT_LABEL);
        Self::of_session(derive(KEY_LABEL), salt, master.mki.clone())
    }

    fn of_session(key: [u8; 16], salt: [u8; 12], mki: Mki) -> Self {
        let key = UnboundKey::new(&AES_128_GCM, &key).expect("AES-128 takes 16 octets");
        Self { key: LessSafeKey::new(key), salt, mki }
    }

    /// The caller sees to it that `index` has 31 bits and is never given again.
    pub fn seal(&self, rtcp: &[u8], index: u32) -> Result<Vec<u8>, Error> {
        let header = rtcp.first_chunk().ok_or(Error::TooShort)?;
        let len = rtcp.len() + TAG_LEN + INDEX_LEN + self.mki.len();
        if len > LONGEST_PACKET {
            return Err(Error::TooLong);
        }
        let mut packet = Vec::with_capacity(len);
        packet.extend_from_slice(rtcp);
        let (nonce, aad) = self.inputs(header, index);
        let tag = self.key.seal_in_place_separate_tag(nonce, aad, &mut packet[HEADER_LEN..]);
        packet.extend_from_slice(tag.map_err(|_| Error::TooLong)?.as_ref());
        packet.extend_from_slice(&(ENCRYPTED | index).to_be_bytes());
        packet.extend_from_slice(&self.mki);
        Ok(packet)
    }

    pub fn open(&self, packet: &[u8]) -> Result<Opened, Error> {
        if packet.len() < HEADER_LEN + TAG_LEN + INDEX_LEN + self.mki.len() {
            return Err(Error::TooShort);
        }
        let packet = packet.strip_suffix(&*self.mki).ok_or(Error::UnknownMki)?;
        let (sealed, &word) = packet.split_last_chunk().ok_or(Error::TooShort)?;
        let header @ &[_, _, _, _, ssrc @ ..] =
            sealed.first_chunk::<HEADER_LEN>().ok_or(Error::TooShort)?;
        let index = u32::from_be_bytes(word).checked_sub(ENCRYPTED).ok_or(Error::NotEncrypted)?;
        let mut rtcp = sealed.to_vec();
        let (nonce, aad) = self.inputs(header, index);
        self.key
            .open_in_place(nonce, aad, &mut rtcp[HEADER_LEN..])
            .map_err(|_| Error::Authentication)?;
        rtcp.truncate(sealed.len() - TAG_LEN);
        Ok(Opened { ssrc: u32::from_be_bytes(ssrc), index, rtcp })
    }

    /// RFC 7714, 9.1 and 9.2.
    fn inputs(&self, header: &[u8; HEADER_LEN], index: u32) -> (Nonce, Aad<[u8; 12]>) {
        let mut nonce = [0; 12];
        nonce[2..6].copy_from_slice(&header[4..]);
        nonce[8..].copy_from_slice(&index.to_be_bytes());
        nonce.iter_mut().zip(self.salt).for_each(|(octet, salt)| *octet ^= salt);
        let mut aad = [0; 12];
        aad[..HEADER_LEN].copy_from_slice(header);
        aad[HEADER_LEN..].copy_from_slice(&(ENCRYPTED | index).to_be_bytes());
        (Nonce::assume_unique_for_key(nonce), Aad::from(aad))
    }
}

impl fmt::Debug for Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cipher").field("mki", &self.mki).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str = "81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61
                         deadbeef deadbeef deadbeef deadbeef deadbeef";

    fn octets(words: &str) -> Vec<u8> {
        hex::decode(words.split_whitespace().collect::<String>()).unwrap()
    }

    /// The vectors start from the session key.
    fn cipher() -> Cipher {
        Cipher::of_session(std::array::from_fn(|at| at as u8), *b"Quid pro quo", Mki::default())
    }

    #[test]
    fn the_encrypted_packet_of_rfc_7714_is_made_and_opened() {
        let sealed = octets(
            "81c8000d 4d617273 63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d c676a5f1
             730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade 800005d4",
        );
        assert_eq!(cipher().seal(&octets(PLAIN), 0x5d4).unwrap(), sealed);
        let Opened { ssrc, index, rtcp } = cipher().open(&sealed).unwrap();
        assert_eq!((ssrc, index, rtcp), (0x4d61_7273, 0x5d4, octets(PLAIN)));
    }

    #[test]
    fn the_packet_of_rfc_7714_that_is_only_tagged_is_refused() {
        let tagged = octets(&format!("{PLAIN} 841dd968 3dd78ec9 2ae58790 125f62b3 000005d4"));
        assert_eq!(cipher().open(&tagged).err(), Some(Error::NotEncrypted));
    }
}
