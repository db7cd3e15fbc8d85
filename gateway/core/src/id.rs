//! The identity of a user or a group.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize, Serializer};

use crate::invisible;
use crate::value::{Uri, check_uri};

/// A URI that names somebody. It keeps its spelling, and equals another that differs only in what
/// clients and proxies change on the way: `sips` for `sip`, escapes, the case of the host, a port,
/// and parameters. Invisible characters do not count either, and are never sent.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Id {
    spelling: Uri,
    essence: Arc<str>,
    /// The spelling with its invisible characters, if it had any. Only JSON has this, so that two
    /// stored IDs that differ by nothing else can still be told apart.
    original: Option<Arc<String>>,
}

impl Id {
    /// As it was written, less any invisible characters.
    pub fn uri(&self) -> &Uri {
        &self.spelling
    }

    /// The text that is stored.
    pub(crate) fn as_written(&self) -> &str {
        self.original.as_ref().map_or(self.spelling.as_str(), |own| own)
    }

    /// Whether it was written with invisible characters, plain or escaped.
    pub fn has_invisible(&self) -> bool {
        let decoded = percent_decode_str(self.spelling.as_str()).decode_utf8_lossy();
        self.original.is_some() || decoded.contains(invisible::is_invisible)
    }

    /// As it may stand in a SIP header.
    pub fn escaped(&self) -> String {
        const UNSAFE: &AsciiSet = &CONTROLS.add(b'#').add(b'\\').add(b'^').add(b'`').add(b'|');
        utf8_percent_encode(self.spelling.as_str(), UNSAFE).to_string()
    }

    /// What stands before the `@`, or all after the scheme if there is none.
    pub fn user(&self) -> &str {
        let rest = self.essence.split_once(':').unwrap_or_default().1;
        rest.rsplit_once('@').map_or(rest, |(user, _)| user)
    }

    /// What stands after it.
    pub fn host(&self) -> &str {
        self.essence.rsplit_once('@').unwrap_or_default().1
    }

    /// The same user at another host, with the same parameters.
    pub fn at(&self, host: &str) -> Option<Self> {
        let (user, place) = self.spelling.as_str().split_once('@')?;
        let parameters = place.find(';').map_or("", |at| &place[at..]);
        format!("{user}@{host}{parameters}").parse().ok()
    }
}

impl FromStr for Id {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let spelling: Uri = text.parse()?;
        let is_kept = text != spelling.as_str() && check_uri(text).is_ok();
        let (original, text) = (is_kept.then(|| Arc::new(text.to_owned())), spelling.as_str());
        if text.contains(['<', '>', '"']) {
            return Err("a URI cannot hold `<`, `>` or `\"`");
        }
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        let essence = if matches!(&*scheme, "sip" | "sips" | "tel") {
            let (user, host) = rest.split_once('@').unwrap_or(("", rest));
            let host = host.split([';', '?']).next().unwrap_or_default();
            let port_at = host.rfind(':').filter(|&colon| !host[colon..].contains(']'));
            let host = host[..port_at.unwrap_or(host.len())].to_lowercase();
            // In one that was stored, dropping them may have joined the halves of an escape.
            let decoded = percent_decode_str(user).decode_utf8().ok();
            let user = decoded.or(is_kept.then(|| user.into())).ok_or("a URI must be UTF-8")?;
            let user = invisible::strip(&user);
            let at = if user.is_empty() { "" } else { "@" };
            format!("{}:{user}{at}{host}", &scheme[..3])
        } else {
            format!("{scheme}:{rest}")
        };
        let essence = if essence == text { spelling.shared() } else { essence.into() };
        Ok(Self { spelling, essence, original })
    }
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_written())
    }
}

impl TryFrom<String> for Id {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Id> for Uri {
    fn from(id: Id) -> Self {
        id.spelling
    }
}

impl PartialEq for Id {
    fn eq(&self, other: &Self) -> bool {
        self.essence == other.essence
    }
}

impl Eq for Id {}

impl Ord for Id {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.essence.cmp(&other.essence)
    }
}

impl PartialOrd for Id {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Id {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.essence.hash(state);
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.spelling.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(text: &str) -> Id {
        text.parse().unwrap()
    }

    #[test]
    fn what_changes_on_the_way_does_not_count() {
        for other in ["SIPS:j%C3%B6rg@Example.ORG:5061;transport=tls", "sip:jörg@example.org?a=b"]
        {
            assert_eq!(id(other), id("sip:jörg@example.org"));
        }
        assert_eq!(id("sip:a@[2001:db8::1]:5060").host(), "[2001:db8::1]");
        assert_eq!(id("sip:a@[2001:db8::1]").host(), "[2001:db8::1]");
        assert_eq!(id("sip:jörg@example.org").escaped(), "sip:j%C3%B6rg@example.org");
        assert_ne!(id("sip:Alice@example.org"), id("sip:alice@example.org"));
    }

    #[test]
    fn invisible_characters_do_not_count_and_are_stored_as_they_were() {
        let plain = id("sip:ann@test");
        for text in ["sip:a\u{200b}nn@test", "sip:ann@te\u{ad}st\u{202e}", "sip:ann\u{e0041}@test"]
        {
            assert!(id(text) == plain && id(text).has_invisible());
            assert_eq!(id(text).escaped(), "sip:ann@test");
            assert_eq!(text.parse::<Uri>().as_ref(), Ok(plain.uri()));
            assert_eq!(serde_json::to_value(id(text)).unwrap(), text);
        }
        assert_eq!(id("\u{feff}sip:ann@test"), plain);
        assert_eq!(id("sip:a%E2%80%8Bnn@test"), plain);
        assert_eq!(serde_json::to_value(id("sip:\u{200b}")).unwrap(), "sip:\u{200b}");
    }
}
