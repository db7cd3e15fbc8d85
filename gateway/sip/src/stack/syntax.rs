//! Between bytes, our messages and rsipstack's.

use memchr::memmem;
use rsipstack::sip::headers::make_header;
use rsipstack::sip::{self, HasHeaders, Host, HostWithPort, SipMessage, Version};

use crate::{Line, Message};

/// The most bytes in a message, head and body together.
pub const LARGEST_MESSAGE: usize = 65_535;
pub const MOST_HEADERS: usize = 256;
const BLANK_LINE: &[u8] = b"\r\n\r\n";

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
        memmem::find(bytes, BLANK_LINE).is_some()
    }

    /// Reads a head, and says how long it is.
    pub(super) fn parse_head(bytes: &[u8]) -> Option<(Self, usize)> {
        let len = memmem::find(bytes, BLANK_LINE)? + BLANK_LINE.len();
        let head = String::from_utf8_lossy(&bytes[..len]);
        let (first, headers) = head.split_once('\n')?;
        let line = match first.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            ["SIP/2.0", status, ..] => {
                Line::Status(status.parse().ok().filter(|own| (100..700).contains(own))?)
            }
            [method, uri, "SIP/2.0"] => Line::Request(method.into(), uri.into()),
            _ => return None,
        };
        // rsipstack would refuse a method that it does not know, which is owed an answer, and
        // would change the escapes in a URI; so it is given the headers under a line of its liking.
        let parsed =
            SipMessage::try_from(format!("SIP/2.0 200 OK\r\n{headers}").as_bytes()).ok()?;
        Some((Self { line, ..from_stack(&parsed) }, len))
    }
}

pub fn from_stack(message: &SipMessage) -> Message {
    let (line, body) = match message {
        SipMessage::Request(own) => {
            (Line::Request(own.method.to_string(), own.uri.to_string()), &own.body)
        }
        SipMessage::Response(own) => (Line::Status(own.status_code.code()), &own.body),
    };
    let headers = message.headers().iter().map(|header| {
        // The compact forms that rsipstack does not know.
        let name = match header.name() {
            "a" => "Accept-Contact",
            "u" => "Allow-Events",
            name => name,
        };
        (name.replace(char::is_control, " "), header.value().replace(char::is_control, " "))
    });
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
