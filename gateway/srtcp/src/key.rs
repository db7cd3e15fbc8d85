//! Master keys and their names.

use std::fmt;

use ring::digest::{SHA256, digest};
use ring::rand::SystemRandom;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};

/// What session keys are derived from. Serialising it writes the secrets, in hex; `Debug` does not.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MasterKey {
    /// The master key.
    #[serde(serialize_with = "hex::serialize", deserialize_with = "secret")]
    pub key: [u8; 16],
    /// The master salt.
    #[serde(serialize_with = "hex::serialize", deserialize_with = "secret")]
    pub salt: [u8; 12],
    /// What names the key in each packet.
    #[serde(default, skip_serializing_if = "<[u8]>::is_empty")]
    pub mki: Mki,
}

impl MasterKey {
    /// A fresh key, as an SDES offer or answer needs. `None` if the host gives no randomness.
    pub fn generate(mki: Mki) -> Option<Self> {
        let random = SystemRandom::new();
        let key = ring::rand::generate(&random).ok()?.expose();
        let salt = ring::rand::generate(&random).ok()?.expose();
        Some(Self { key, salt, mki })
    }

    /// Names the secrets without giving them away. The MKI has no part in it, because it has none
    /// in the nonce or the tag: under another MKI, a key is still the same key.
    pub fn fingerprint(&self) -> Fingerprint {
        let hash = digest(&SHA256, &[b"floorcast srtcp", &self.key[..], &self.salt].concat());
        Fingerprint(std::array::from_fn(|at| hash.as_ref()[at]))
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MasterKey").field("mki", &hex::encode(&*self.mki)).finish_non_exhaustive()
    }
}

/// The usual errors quote what they could not read, and errors get logged.
fn secret<'de, D: Deserializer<'de>, const N: usize>(source: D) -> Result<[u8; N], D::Error> {
    let mut octets = [0; N];
    String::deserialize(source)
        .ok()
        .and_then(|text| hex::decode_to_slice(text, &mut octets).ok())
        .ok_or_else(|| D::Error::custom(format_args!("expected {} hex digits", 2 * N)))?;
    Ok(octets)
}

/// What to store a key's indices and [`Mark`](crate::Mark)s under.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Fingerprint(#[serde(with = "hex")] [u8; 16]);

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl std::str::FromStr for Fingerprint {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

/// A master key identifier. When it is empty, packets carry none.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Mki(#[serde(serialize_with = "hex::serialize")] Vec<u8>);

impl Mki {
    /// In octets. TS 33.180 uses 4 and 8.
    pub const MAX_LEN: usize = 16;

    /// `None` if there are more than [`Self::MAX_LEN`] octets.
    pub fn new(octets: &[u8]) -> Option<Self> {
        (octets.len() <= Self::MAX_LEN).then(|| Self(octets.to_vec()))
    }
}

impl std::ops::Deref for Mki {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl<'de> Deserialize<'de> for Mki {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let octets: Vec<u8> = hex::deserialize(source)?;
        Self::new(&octets).ok_or_else(|| {
            D::Error::custom(format_args!("an MKI has at most {} octets", Self::MAX_LEN))
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json, to_value};

    use super::*;

    const KEY: &str = "cc8b19f831d29ca809e4571918e91efa";
    const SALT: &str = "043ac01787e3e6661a0a63b4";

    #[test]
    fn keys_are_written_as_they_were_read() {
        for body in [
            json!({"key": KEY, "salt": SALT, "mki": "20000001"}),
            json!({"key": KEY, "salt": SALT}),
        ] {
            let key: MasterKey = from_value(body.clone()).unwrap();
            assert_eq!((key.key[0], key.salt[11]), (0xcc, 0xb4));
            assert_eq!(to_value(key).unwrap(), body);
        }
    }

    #[test]
    fn neither_debug_nor_errors_show_a_secret() {
        let read =
            |key, mki| from_value::<MasterKey>(json!({"key": key, "salt": SALT, "mki": mki}));
        let key = read(json!(KEY), "20000001").unwrap();
        assert_eq!(format!("{key:?}"), r#"MasterKey { mki: "20000001", .. }"#);
        for bad in [json!(KEY[2..]), json!(KEY.replace('c', "x")), json!(123_456)] {
            assert_eq!(read(bad, "").unwrap_err().to_string(), "expected 32 hex digits");
        }
        assert!(read(json!(KEY), &"00".repeat(17)).is_err());
    }

    #[test]
    fn a_fingerprint_follows_the_secrets_and_not_the_mki() {
        let [one, other] = [(); 2].map(|()| MasterKey::generate(Mki::default()).unwrap());
        let like = |key: MasterKey| key.fingerprint() == one.fingerprint();
        assert!(like(MasterKey { mki: Mki::new(&[1]).unwrap(), ..one.clone() }));
        assert!(!like(MasterKey { key: other.key, ..one.clone() }));
        assert!(!like(MasterKey { salt: other.salt, ..one.clone() }));
    }
}
