//! Keys in SDP: the `a=crypto` attribute (RFC 4568).

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

use crate::{MasterKey, Mki};

const SUITE: &str = "AEAD_AES_128_GCM";

/// One attribute. It has no `Display`, so that the key cannot slip into a log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Crypto {
    /// The number by which an answer names the line that it accepts.
    pub tag: u32,
    /// The key that the attribute's author sends with.
    pub key: MasterKey,
    /// How many packets the key may protect.
    pub lifetime: Option<u64>,
}

/// Why an attribute cannot be accepted. It quotes nothing of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The named part breaks the grammar.
    #[error("the crypto attribute has a malformed {0}")]
    Malformed(&'static str),
    /// The attribute is sound, and asks for the named thing. The offer may have another that fits.
    #[error("the crypto attribute asks for {0}, which is not supported")]
    Unsupported(&'static str),
}

impl Crypto {
    /// Reads what follows `a=crypto:`.
    pub fn parse(value: &str) -> Result<Self, Error> {
        let mut words = value.split_ascii_whitespace();
        let tag = words.next().filter(|tag| tag.len() <= 9).and_then(decimal);
        let tag = tag.ok_or(Error::Malformed("tag"))?;
        if !words.next().ok_or(Error::Malformed("suite"))?.eq_ignore_ascii_case(SUITE) {
            return Err(Error::Unsupported("a suite other than AEAD_AES_128_GCM"));
        }
        let (method, info) =
            words.next().and_then(|key| key.split_once(':')).ok_or(Error::Malformed("key"))?;
        if !method.eq_ignore_ascii_case("inline") {
            return Err(Error::Unsupported("a key that is not inline"));
        }
        if info.contains(';') {
            return Err(Error::Unsupported("several keys"));
        }
        if !words.all(is_harmless) {
            return Err(Error::Unsupported("a session parameter"));
        }

        let mut parts = info.split('|').peekable();
        let (key, salt) = parts.next().and_then(secrets).ok_or(Error::Malformed("key"))?;
        let lifetime = parts.next_if(|part| !part.contains(':'));
        let lifetime = lifetime.map(|text| packets(text).ok_or(Error::Malformed("lifetime")));
        let lifetime = lifetime.transpose()?;
        let mki = parts.next().map(mki).transpose()?.unwrap_or_default();
        if parts.next().is_some() {
            return Err(Error::Malformed("key"));
        }
        Ok(Self { tag, key: MasterKey { key, salt, mki }, lifetime })
    }

    /// What follows `a=crypto:`, with the key in it.
    pub fn format(&self) -> String {
        let MasterKey { key, salt, mki } = &self.key;
        let secrets = STANDARD.encode([&key[..], salt].concat());
        let mut value = format!("{} {SUITE} inline:{secrets}", self.tag);
        match self.lifetime {
            Some(packets) if packets.is_power_of_two() => {
                value += &format!("|2^{}", packets.ilog2())
            }
            Some(packets) => value += &format!("|{packets}"),
            None => {}
        }
        if !mki.is_empty() {
            let number = mki.iter().fold(0, |number, &octet| number << 8 | u128::from(octet));
            value += &format!("|{number}:{}", mki.len());
        }
        value
    }
}

/// The window size is only a hint, and a dash marks a parameter as optional (6.3.6, 6.3.7).
fn is_harmless(parameter: &str) -> bool {
    parameter.starts_with('-')
        || parameter.split_once('=').is_some_and(|(name, _)| name.eq_ignore_ascii_case("WSH"))
}

/// Some peers leave out the padding.
fn secrets(text: &str) -> Option<([u8; 16], [u8; 12])> {
    let octets = STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok()?;
    let (key, salt) = octets.split_first_chunk()?;
    Some((*key, salt.try_into().ok()?))
}

fn packets(lifetime: &str) -> Option<u64> {
    match lifetime.strip_prefix("2^") {
        Some(power) => 1_u64.checked_shl(decimal(power)?),
        None => decimal(lifetime).filter(|&packets| packets > 0),
    }
}

fn mki(text: &str) -> Result<Mki, Error> {
    const MALFORMED: Error = Error::Malformed("MKI");
    let (number, len) = text.split_once(':').ok_or(MALFORMED)?;
    let len: usize = decimal(len).filter(|len| (1..=128).contains(len)).ok_or(MALFORMED)?;
    let spare = Mki::MAX_LEN.checked_sub(len).ok_or(Error::Unsupported("an MKI over 16 octets"))?;
    let octets = decimal::<u128>(number).ok_or(MALFORMED)?.to_be_bytes();
    octets.strip_prefix(&[0; Mki::MAX_LEN][..spare]).and_then(Mki::new).ok_or(MALFORMED)
}

/// `parse` alone would allow a sign.
fn decimal<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.parse().ok().filter(|_| text.bytes().all(|digit| digit.is_ascii_digit()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The octets 0 to 27.
    const LINE: &str = "7 AEAD_AES_128_GCM inline:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGw==";

    #[test]
    fn attributes_are_written_as_they_were_read() {
        for (rest, lifetime, mki) in [
            ("", None, &[][..]),
            ("|2^20", Some(1 << 20), &[]),
            ("|258:4", None, &[0, 0, 1, 2]),
            ("|1000|255:1", Some(1000), &[255]),
        ] {
            let line = format!("{LINE}{rest}");
            let crypto = Crypto::parse(&line).unwrap();
            assert_eq!((crypto.tag, crypto.lifetime, &*crypto.key.mki), (7, lifetime, mki));
            assert_eq!((crypto.key.key[15], crypto.key.salt[0], crypto.key.salt[11]), (15, 16, 27));
            assert_eq!(crypto.format(), line);
        }
    }

    #[test]
    fn harmless_differences_are_accepted() {
        let loose = LINE.replace("AEAD", "\taead").replace("==", "  WSH=128 -VENDOR=1");
        assert_eq!(Crypto::parse(&loose).unwrap().format(), LINE);
    }

    #[test]
    fn what_is_malformed_is_told_from_what_is_unsupported() {
        let changed = |from, to| Crypto::parse(&LINE.replacen(from, to, 1)).unwrap_err();
        for (from, to, part) in [
            ("7", "+7", "tag"),
            ("Gw==", "", "key"),
            ("Gw==", "GxwA", "key"),
            ("==", "|1:4|2^20", "key"),
            ("==", "|2^64", "lifetime"),
            ("==", "|256:1", "MKI"),
            ("==", "|0:0", "MKI"),
        ] {
            assert_eq!(changed(from, to), Error::Malformed(part), "{to}");
        }
        for (from, to) in [
            ("128", "256"),
            ("inline", "uri"),
            ("==", "|1:4;inline:AA|2:4"),
            ("==", "|1:32"),
            ("==", " UNENCRYPTED_SRTCP"),
            ("==", " KDR=4"),
        ] {
            assert!(matches!(changed(from, to), Error::Unsupported(_)), "{to}");
        }
    }
}
