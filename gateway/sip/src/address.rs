//! Who a message is from or for, and where it is sent.

use std::fmt;
use std::net::SocketAddr;

use floorcast_core::Id;
use serde::{Deserialize, Serialize};

use crate::message::{parameter, unquoted};

/// The value of a header such as From, Contact or Route.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NameAddress<'a> {
    /// The URI.
    pub uri: &'a str,
    parameters: &'a str,
}

impl<'a> NameAddress<'a> {
    /// Reads one. What a display name holds is never taken for the URI.
    pub fn parse(text: &'a str) -> Option<Self> {
        let (uri, parameters) = match unquoted(text).find(|&(_, c)| c == '<') {
            Some((at, _)) => text[at + 1..].split_once('>')?,
            None => text.split_once(';').unwrap_or((text, "")),
        };
        let uri =
            Some(uri.trim()).filter(|uri| !uri.is_empty() && !uri.contains([' ', '\t', '"']))?;
        Some(Self { uri, parameters })
    }

    /// A parameter of the header, as against one of the URI.
    pub fn parameter(self, name: &str) -> Option<&'a str> {
        parameter(self.parameters, name)
    }

    /// Whom the URI names.
    pub fn id(self) -> Option<Id> {
        self.uri.parse().ok()
    }
}

/// What carries SIP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "the names say it")]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    pub(crate) fn usual_port(self) -> u16 {
        if self == Self::Tls { 5061 } else { 5060 }
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        })
    }
}

/// Where the gateway takes SIP, as others reach it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Listener {
    /// Its transport.
    pub transport: Transport,
    /// Its address.
    pub address: SocketAddr,
}

impl Listener {
    /// A URI that reaches it.
    pub fn uri(self, user: &str) -> String {
        match self.transport {
            Transport::Udp => format!("sip:{user}@{}", self.address),
            other => format!("sip:{user}@{};transport={other}", self.address),
        }
    }
}

/// The next place that a message goes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hop {
    /// What it leaves by.
    pub from: Listener,
    /// The far end of a connection to use, while that is open.
    pub connection: Option<SocketAddr>,
    /// The host and port to send to, or to connect to, otherwise.
    pub to: Option<(String, u16)>,
}

impl Hop {
    /// The way to a SIP URI, if one of `listeners` has its transport (RFC 3263, 4, less SRV).
    pub fn toward(uri: &str, listeners: &[Listener]) -> Option<Self> {
        let (transport, to) = locate(uri)?;
        let is_ipv6 = to.0.contains(':');
        let suited = listeners.iter().filter(|listener| listener.transport == transport);
        let from = *suited.min_by_key(|listener| listener.address.is_ipv6() != is_ipv6)?;
        Some(Self { from, connection: None, to: Some(to) })
    }

    /// The same way from one of `listeners`, if it was learnt on one that this gateway lacks.
    pub(crate) fn by(&self, listeners: &[Listener]) -> Self {
        let suited = listeners.iter().filter(|own| own.transport == self.from.transport);
        let unlikeness = |own: &&Listener| {
            (**own != self.from, own.address.is_ipv6() != self.from.address.is_ipv6())
        };
        Self { from: *suited.min_by_key(unlikeness).unwrap_or(&self.from), ..self.clone() }
    }

    /// The way on to `uri`, for a dialog that began on this hop. A connection is kept.
    pub(crate) fn onward(&self, uri: &str, listeners: &[Listener]) -> Self {
        match locate(uri) {
            Some((transport, to)) if transport == self.from.transport => {
                Self { to: Some(to), ..self.clone() }
            }
            _ if self.from.transport != Transport::Udp => self.clone(),
            _ => Self::toward(uri, listeners).unwrap_or_else(|| self.clone()),
        }
    }
}

/// Splits `host[:port]`, and takes the brackets off an IPv6 address.
pub(crate) fn host_and_port(text: &str) -> Option<(&str, Option<u16>)> {
    let (host, port) = match text.rsplit_once(':').filter(|(_, port)| !port.contains(']')) {
        Some((host, port)) => (host, Some(port.trim().parse().ok()?)),
        None => (text, None),
    };
    let host = host.trim().trim_matches(['[', ']']);
    (!host.is_empty()).then_some((host, port))
}

fn locate(uri: &str) -> Option<(Transport, (String, u16))> {
    let (scheme, rest) = uri.split_once(':')?;
    let place = rest.split_once('@').map_or(rest, |(_, place)| place).split('?').next()?;
    let (address, parameters) = place.split_once(';').unwrap_or((place, ""));
    let named = parameter(parameters, "transport").map(str::to_ascii_lowercase);
    let transport = match (&*scheme.to_ascii_lowercase(), named.as_deref()) {
        ("sips", _) | ("sip", Some("tls")) => Transport::Tls,
        ("sip", Some("tcp")) => Transport::Tcp,
        ("sip", None | Some("udp")) => Transport::Udp,
        _ => return None,
    };
    let (host, port) = host_and_port(address)?;
    Some((transport, (host.into(), port.unwrap_or(transport.usual_port()))))
}
