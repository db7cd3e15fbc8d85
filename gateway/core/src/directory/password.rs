//! Passwords, which are kept only as H(A1) of digest authentication (RFC 7616, 3.4.2).

use md5::{Digest, Md5};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use super::{Directory, User};
use crate::Id;
use crate::value::{Name, Secret};

/// The hash function of a digest (RFC 8760).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DigestAlgorithm {
    /// Every phone has it.
    #[serde(rename = "md5", alias = "MD5")]
    Md5,
    /// SHA-256.
    #[serde(rename = "sha_256", alias = "sha-256", alias = "SHA-256")]
    Sha256,
}

impl DigestAlgorithm {
    /// In the order of a challenge. Many phones read only the first.
    pub const ALL: [Self; 2] = [Self::Md5, Self::Sha256];

    /// Its name in a challenge.
    pub fn name(self) -> &'static str {
        match self {
            Self::Md5 => "MD5",
            Self::Sha256 => "SHA-256",
        }
    }

    /// The hash of a text, in hexadecimal.
    pub fn hash(self, text: &str) -> String {
        match self {
            Self::Md5 => hex::encode(Md5::digest(text)),
            Self::Sha256 => hex::encode(Sha256::digest(text)),
        }
    }

    /// The algorithm that gives hashes of this length.
    pub fn of(hash: &str) -> Option<Self> {
        match hash.len() {
            32 => Some(Self::Md5),
            64 => Some(Self::Sha256),
            _ => None,
        }
    }
}

impl Directory {
    /// Whether `user` gives a password other than the one that is kept for this name.
    pub fn changes_password(&self, name: &Name, user: &User) -> bool {
        let differs = |own| digests(user.sip_identity(), own).first() != self.digest(name);
        user.password.as_ref().is_some_and(differs)
    }
}

/// H(A1) in each algorithm, for the user names `alice` and `alice@example.org`. MD5 for the short
/// name is first. An empty password has none.
pub(super) fn digests(identity: &Id, password: &Secret) -> Vec<Secret> {
    let (user, realm, password) = (identity.user(), identity.host(), password.reveal());
    if password.is_empty() {
        return Vec::new();
    }
    let texts =
        [format!("{user}:{realm}:{password}"), format!("{user}@{realm}:{realm}:{password}")];
    let hashes = |text| DigestAlgorithm::ALL.map(|algorithm| algorithm.hash(text).into());
    texts.iter().map(String::as_str).flat_map(hashes).collect()
}
