//! The name by which the radio network knows a bearer.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const EXPECTED: &str = "expected 6 or 12 hexadecimal digits: a service ID, and perhaps a PLMN";

/// A Temporary Mobile Group Identity: three octets of service ID, and perhaps three of PLMN.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Tmgi {
    octets: [u8; 6],
    has_plmn: bool,
}

impl Tmgi {
    /// Its three or six octets.
    pub fn as_bytes(&self) -> &[u8] {
        if self.has_plmn { &self.octets } else { &self.octets[..3] }
    }

    /// Whether the two may name one bearer. One without a PLMN may be of any.
    pub fn may_be(&self, other: &Self) -> bool {
        self.as_bytes().iter().zip(other.as_bytes()).all(|(ours, theirs)| ours == theirs)
    }
}

impl From<[u8; 6]> for Tmgi {
    fn from(octets: [u8; 6]) -> Self {
        Self { octets, has_plmn: true }
    }
}

impl TryFrom<&[u8]> for Tmgi {
    type Error = &'static str;

    fn try_from(octets: &[u8]) -> Result<Self, Self::Error> {
        match *octets {
            [a, b, c] => Ok(Self { octets: [a, b, c, 0, 0, 0], has_plmn: false }),
            _ => <[u8; 6]>::try_from(octets).map(Self::from).map_err(|_| EXPECTED),
        }
    }
}

impl FromStr for Tmgi {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::decode(text).map_err(|_| EXPECTED)?.as_slice().try_into()
    }
}

impl TryFrom<String> for Tmgi {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Tmgi> for String {
    fn from(tmgi: Tmgi) -> Self {
        hex::encode(tmgi.as_bytes())
    }
}

impl fmt::Display for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from(*self).fmt(f)
    }
}
