//! Between bytes, our messages and rsipstack's.

use rsipstack::sip::headers::make_header;
use rsipstack::sip::{self, HasHeaders, Host, HostWithPort, SipMessage, Version};

use crate::message::unquoted;
use crate::{Line, Message};

/// The most bytes in a message, head and body together.
pub const LARGEST_MESSAGE: usize = 65_535;
pub const MOST_HEADERS: usize = 256;
/// The compact forms that rsipstack does not know (RFC 3841, 4474, 6665 and 8224).
const COMPACT: [(&str, &str); 6] = [
    ("a", "Accept-Contact"),
    ("d", "Request-Disposition"),
    ("j", "Reject-Contact"),
    ("n", "Identity-Info"),
    ("u", "Allow-Events"),
    ("y", "Identity"),
];

impl Message {
    /// Reads a datagram, whose body is all that follows the head unless Content-Length says less.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (mut message, head_len) = Self::parse_head(bytes.trim_ascii_start())?;
        let rest = &bytes.trim_ascii_start()[head_len..];
        let len =
            message.number("Content-Length").map_or(rest.len(), |len| rest.len().min(len as usize));
        message.body = rest[..len].into();
        Some(message)
    }

    /// The message as it is sent; `None` if SIP has no such method.
    pub fn encode(&self) -> Option<Vec<u8>> {
        Some(to_stack(self)?.to_bytes())
    }

    /// Whether all of a head has come.
    pub(super) fn has_head(bytes: &[u8]) -> bool {
        head_len(bytes).is_some()
    }

    /// Reads a head, and says how long it is.
    pub(super) fn parse_head(bytes: &[u8]) -> Option<(Self, usize)> {
        let len = head_len(bytes)?;
        let head = String::from_utf8_lossy(&bytes[..len]);
        let mut lines = head.lines();
        let is_version = |word: &str| word.eq_ignore_ascii_case("SIP/2.0");
        let line = match lines.next()?.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            [version, status, ..] if is_version(version) => {
                Line::Status(status.parse().ok().filter(|own| (100..700).contains(own))?)
            }
            [method, uri, version] if is_version(version) => {
                Line::Request(method.into(), uri.into())
            }
            _ => return None,
        };
        // Not rsipstack's parser, which needs CRLF, refuses a method that it does not know, though
        // that is owed an answer, and changes the escapes in a URI.
        let mut fields: Vec<(&str, String)> = Vec::new();
        for line in lines {
            if !line.starts_with([' ', '\t']) {
                fields.extend(line.split_once(':').map(|(name, value)| (name, value.into())));
            } else if let Some((_, value)) = fields.last_mut() {
                value.truncate(value.trim_end().len());
                value.push(' ');
                value.push_str(line.trim_start());
            }
        }
        let headers = fields.iter().map(|(name, value)| header(name.trim(), value.trim()));
        Some((Self { line, headers: headers.collect(), body: Vec::new() }, len))
    }
}

/// The length of a head with its blank line. Some phones end lines with a bare LF.
fn head_len(bytes: &[u8]) -> Option<usize> {
    memchr::memchr_iter(b'\n', bytes).find_map(|at| match bytes[at + 1..] {
        [b'\n', ..] => Some(at + 2),
        [b'\r', b'\n', ..] => Some(at + 3),
        _ => None,
    })
}

/// A header under its long name, with no control characters.
fn header(name: &str, value: &str) -> (String, String) {
    let long = COMPACT.iter().find(|(short, _)| short.eq_ignore_ascii_case(name));
    let known = make_header(long.map_or(name, |(_, long)| long), String::new());
    let (name, value) =
        (known.name().replace(char::is_control, " "), value.replace(char::is_control, " "));
    let value = match &*name {
        "Via" => tightened(&value, &['/', ':', ';', '=']),
        "From" | "To" => tightened(&value, &[';', '=']),
        _ => value,
    };
    (name, value)
}

/// Without the spaces that may stand around `separators` (RFC 3261, 25.1). rsipstack would not find
/// the branch or the tag among them.
fn tightened(value: &str, separators: &[char]) -> String {
    let (mut tight, mut start) = (String::new(), 0);
    for (at, separator) in unquoted(value).filter(|(_, own)| separators.contains(own)) {
        tight.push_str(value[start..at].trim());
        tight.push(separator);
        start = at + 1;
    }
    tight + value[start..].trim()
}

pub fn from_stack(message: &SipMessage) -> Message {
    let (line, body) = match message {
        SipMessage::Request(own) => {
            (Line::Request(own.method.to_string(), own.uri.to_string()), &own.body)
        }
        SipMessage::Response(own) => (Line::Status(own.status_code.code()), &own.body),
    };
    let headers = message.headers().iter().map(|own| header(own.name(), own.value()));
    Message { line, headers: headers.collect(), body: body.clone() }
}

pub fn to_stack(message: &Message) -> Option<SipMessage> {
    let given = message.headers.iter().filter(|(name, _)| name != "Content-Length");
    let given = given.map(|(name, value)| make_header(name, value.clone()));
    let length = make_header("Content-Length", message.body.len().to_string());
    let (headers, body) = (sip::Headers(given.chain([length]).collect()), message.body.clone());
    Some(match &message.line {
        Line::Request(method, uri) => {
            // A URI that is all host is written out exactly as it is given.
            let host_with_port =
                HostWithPort { host: Host::Domain(uri.as_str().into()), port: None };
            let uri = sip::Uri { host_with_port, ..sip::Uri::default() };
            sip::Request { method: method.parse().ok()?, uri, version: Version::V2, headers, body }
                .into()
        }
        Line::Status(status) => {
            let status_code = (*status).into();
            sip::Response { status_code, wire_reason: None, version: Version::V2, headers, body }
                .into()
        }
    })
}
