//! Values that are checked as they are read, so that an error points at its place in the input.

use std::borrow::{Borrow, Cow};
use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::de::{self, Deserializer, Unexpected};
use serde::{Deserialize, Serialize};

pub use crate::bearer::Tmgi;
use crate::invisible;

/// A whole number from `MIN` to `MAX`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Bounded<const MIN: u32, const MAX: u32>(u32);

/// Eighteen hours: what the Duration field can count.
pub const MOST_MS: u32 = 65_535_000;

/// Milliseconds, from `MIN` to [`MOST_MS`].
pub type Millis<const MIN: u32> = Bounded<MIN, MOST_MS>;

impl<const MIN: u32, const MAX: u32> Bounded<MIN, MAX> {
    /// The allowed value nearest to `value`.
    pub fn clamped(value: u32) -> Self {
        Self(value.clamp(MIN, MAX))
    }

    /// The number.
    pub fn get(self) -> u32 {
        self.0
    }

    /// The number, taken as milliseconds.
    pub fn duration(self) -> Duration {
        Duration::from_millis(self.0.into())
    }

    /// The same, where 0 means that there is no limit.
    pub fn limit(self) -> Option<Duration> {
        (self.0 != 0).then(|| self.duration())
    }
}

impl<const MIN: u32, const MAX: u32> FromStr for Bounded<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let value = text.parse().ok().filter(|value| (MIN..=MAX).contains(value));
        value.map(Self).ok_or_else(|| format!("expected a whole number from {MIN} to {MAX}"))
    }
}

impl<'de, const MIN: u32, const MAX: u32> Deserialize<'de> for Bounded<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Within(u32, u32);

        impl de::Visitor<'_> for Within {
            type Value = u32;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "a whole number from {} to {}", self.0, self.1)
            }

            fn visit_u64<E: de::Error>(self, value: u64) -> Result<u32, E> {
                let within =
                    value.try_into().ok().filter(|value| (self.0..=self.1).contains(value));
                within.ok_or_else(|| E::invalid_value(Unexpected::Unsigned(value), &self))
            }

            fn visit_i64<E: de::Error>(self, value: i64) -> Result<u32, E> {
                match value.try_into() {
                    Ok(value) => self.visit_u64(value),
                    Err(_) => Err(E::invalid_value(Unexpected::Signed(value), &self)),
                }
            }
        }

        deserializer.deserialize_u32(Within(MIN, MAX)).map(Self)
    }
}

/// Reads a struct from an object only. By itself serde also takes a list, field by field.
pub(crate) fn object<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<T, D::Error> {
    struct Object<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> de::Visitor<'de> for Object<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object with named fields")
        }

        fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
            T::deserialize(de::value::MapAccessDeserializer::new(map))
        }
    }

    deserializer.deserialize_map(Object(PhantomData))
}

/// The default of a setting that is on.
pub(crate) fn yes() -> bool {
    true
}

/// Text that stays out of logs.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(String);

impl Secret {
    /// The text.
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

/// A key of a telephone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Key(char);

impl Default for Key {
    fn default() -> Self {
        Self('*')
    }
}

impl PartialEq<char> for Key {
    fn eq(&self, other: &char) -> bool {
        self.0 == *other
    }
}

impl TryFrom<String> for Key {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let key = text.parse().ok().filter(|&key| floorcast_wire::dtmf::is_key(key));
        key.map(Self).ok_or("expected one of 0 to 9, *, # and A to D")
    }
}

/// Defines cheaply cloned text that has passed a check.
macro_rules! checked_text {
    ($(#[$doc:meta])* $name:ident, $check:ident $(, $clean:ident)?) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(Arc<str>);

        impl $name {
            /// The text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $(let text = &*$clean(text);)?
                $check(text).map(|()| Self(text.into()))
            }
        }

        impl TryFrom<String> for $name {
            type Error = &'static str;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

checked_text! {
    /// The operator's name for a call, a leg, a user or a group.
    Name, check_name
}

checked_text! {
    /// An MCPTT ID or group ID, short enough for a floor control field. Invisible characters are
    /// dropped from it.
    Uri, check_uri, visible_uri
}

checked_text! {
    /// A few words that people read.
    Label, check_label
}

impl Uri {
    /// The same text, without another copy of it.
    pub(crate) fn shared(&self) -> Arc<str> {
        self.0.clone()
    }
}

fn check_label(text: &str) -> Result<(), &'static str> {
    // The last two are not characters of XML.
    let plain = !text.contains(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'));
    (text.len() <= 128 && plain)
        .then_some(())
        .ok_or("expected up to 128 bytes of text, without control characters")
}

fn check_name(text: &str) -> Result<(), &'static str> {
    let fits = (1..=128).contains(&text.len()) && !matches!(text, "." | "..");
    let plain = !text.contains(|c: char| c.is_control() || c == '/');
    (fits && plain)
        .then_some(())
        .ok_or("expected a name of 1 to 128 bytes, without `/` or control characters")
}

/// One that is nothing without them stays as it is, since it may have been stored.
fn visible_uri(text: &str) -> Cow<'_, str> {
    match invisible::strip(text) {
        Cow::Owned(visible) if check_uri(&visible).is_ok() => visible.into(),
        _ => text.into(),
    }
}

pub(crate) fn check_uri(text: &str) -> Result<(), &'static str> {
    let (scheme, rest) = text.split_once(':').unwrap_or_default();
    let sound = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
        && !rest.is_empty()
        && !rest.contains(|c: char| c.is_control() || c.is_whitespace());
    match (sound, text.len()) {
        (true, ..=255) => Ok(()),
        (true, _) => Err("a URI may have 255 bytes at most"),
        (false, _) => Err("expected a URI, such as sip:alice@example.org"),
    }
}
