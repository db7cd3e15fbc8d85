//! Who a message is from or for, and where it is sent.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use floorcast_core::Id;
use serde::{Deserialize, Serialize};

use crate::message::{parameter, split, unquoted};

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

    /// The header's parameters but one, each after a semicolon.
    pub(crate) fn parameters_without(self, name: &str) -> String {
        let others = split(self.parameters, ';').filter(|own| parameter(own, name).is_none());
        others.flat_map(|own| [";", own]).collect()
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

    /// What stands before a domain in the name of its SRV records.
    pub(crate) fn service(self) -> &'static str {
        match self {
            Self::Udp => "_sip._udp.",
            Self::Tcp => "_sip._tcp.",
            Self::Tls => "_sips._tcp.",
        }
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
    /// The far end of a connection to use, while that is open. Over UDP it is the address that a
    /// NAT has given the peer, if it is behind one.
    pub connection: Option<SocketAddr>,
    /// The host and port to send to, or to connect to, otherwise. Port 0 leaves the choice to SRV
    /// records: those of this name if it begins like `_sip._tcp.`, or else of any transport.
    pub to: Option<(String, u16)>,
}

impl Hop {
    /// The way to a SIP URI, if one of `listeners` has its transport (RFC 3263, 4, less SRV).
    pub fn toward(uri: &str, listeners: &[Listener]) -> Option<Self> {
        let place = Place::of(uri)?;
        Self::leading_to(place.transport(), place.host_and_port(), listeners)
    }

    /// The same, but for a name with no port the stack looks for SRV records.
    pub fn locate(uri: &str, listeners: &[Listener]) -> Option<Self> {
        let place = Place::of(uri)?;
        Self::leading_to(place.transport(), place.name_and_port(), listeners)
    }

    fn leading_to(transport: Transport, to: (String, u16), listeners: &[Listener]) -> Option<Self> {
        let is_ipv6 = to.0.contains(':');
        let suited = listeners.iter().filter(|listener| listener.transport == transport);
        let from = *suited.min_by_key(|listener| listener.address.is_ipv6() != is_ipv6)?;
        Some(Self { from, connection: None, to: Some(to) })
    }

    /// The host of the URI that it leads to.
    pub(crate) fn host(&self) -> Option<&str> {
        self.domain().map(|(domain, _)| domain).or(self.to.as_ref().map(|(host, _)| &**host))
    }

    /// The domain whose SRV records are wanted, and the transport if its URI named one.
    pub(crate) fn domain(&self) -> Option<(&str, Option<Transport>)> {
        let (name, 0) = self.to.as_ref()? else { return None };
        let domain = name.strip_prefix(self.from.transport.service());
        Some((domain.unwrap_or(name), domain.map(|_| self.from.transport)))
    }

    /// Whether it is by TCP or TLS.
    pub(crate) fn is_stream(&self) -> bool {
        self.from.transport != Transport::Udp
    }

    /// Whether it leads by UDP to a port that a NAT has opened.
    pub(crate) fn is_behind_nat(&self) -> bool {
        let mapped = self.connection.filter(|_| self.from.transport == Transport::Udp);
        mapped.is_some_and(|own| self.to == Some((own.ip().to_string(), own.port())))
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
        match Place::of(uri) {
            Some(place) if place.transport() == self.from.transport => {
                Self { to: Some(place.name_and_port()), ..self.clone() }
            }
            _ if self.from.transport != Transport::Udp => self.clone(),
            _ => Self::locate(uri, listeners).unwrap_or_else(|| self.clone()),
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

/// The transport of a SIP URI, short of any look-up.
pub(crate) fn transport_of(uri: &str) -> Option<Transport> {
    Place::of(uri).map(Place::transport)
}

/// What a SIP URI says of where to send.
#[derive(Clone, Copy)]
struct Place<'a> {
    named: Option<Transport>,
    host: &'a str,
    port: Option<u16>,
}

impl<'a> Place<'a> {
    fn of(uri: &'a str) -> Option<Self> {
        let (scheme, rest) = uri.split_once(':')?;
        let place = rest.split_once('@').map_or(rest, |(_, place)| place).split('?').next()?;
        let (address, parameters) = place.split_once(';').unwrap_or((place, ""));
        let named = parameter(parameters, "transport").map(str::to_ascii_lowercase);
        let named = match (&*scheme.to_ascii_lowercase(), named.as_deref()) {
            ("sips", _) | ("sip", Some("tls")) => Some(Transport::Tls),
            ("sip", Some("tcp")) => Some(Transport::Tcp),
            ("sip", Some("udp")) => Some(Transport::Udp),
            ("sip", None) => None,
            _ => return None,
        };
        let (host, port) = host_and_port(address)?;
        Some(Self { named, host, port })
    }

    fn transport(self) -> Transport {
        self.named.unwrap_or(Transport::Udp)
    }

    fn host_and_port(self) -> (String, u16) {
        (self.host.into(), self.port.unwrap_or(self.transport().usual_port()))
    }

    /// The same, unless SRV records are to choose: see [`Hop::to`].
    fn name_and_port(self) -> (String, u16) {
        if self.port.is_some() || self.host.parse::<IpAddr>().is_ok() {
            return self.host_and_port();
        }
        (format!("{}{}", self.named.map_or("", Transport::service), self.host), 0)
    }
}
