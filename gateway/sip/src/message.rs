//! A SIP message, as plain text and bytes.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::NameAddress;

/// A request or a response.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    /// Its first line.
    pub line: Line,
    /// Its headers, under their long names. Content-Length is made when it is sent.
    pub headers: Vec<(String, String)>,
    /// Its body.
    pub body: Vec<u8>,
}

/// A message's first line.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Line {
    /// A method and a Request-URI.
    Request(String, String),
    /// A status code.
    Status(u16),
}

impl Message {
    /// A request with no headers.
    pub fn request(method: &str, uri: impl Into<String>) -> Self {
        Self {
            line: Line::Request(method.into(), uri.into()),
            headers: Vec::new(),
            body: Vec::new(),
        }
    }

    /// A response to this request, with the headers that it must echo (RFC 3261, 8.2.6.2).
    pub fn response(&self, status: u16) -> Self {
        const ECHOED: [&str; 6] = ["Via", "From", "To", "Call-ID", "CSeq", "Record-Route"];
        let is_echoed = |name: &str| ECHOED.iter().any(|echoed| echoed.eq_ignore_ascii_case(name));
        let headers = self.headers.iter().filter(|(name, _)| is_echoed(name)).cloned().collect();
        Self { line: Line::Status(status), headers, body: Vec::new() }
    }

    /// Adds a header. Control characters, which could start another, become spaces.
    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.headers.push((name.into(), value.to_string().replace(char::is_control, " ")));
        self
    }

    /// Adds a header if there is a value for it.
    pub fn with_any(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |message, value| message.with(name, value))
    }

    /// Gives the To header a tag, unless it has one.
    pub fn tagged(mut self, tag: &str) -> Self {
        if self.tag("To").is_none()
            && let Some(to) = self.header_mut("To")
        {
            *to += &format!(";tag={tag}");
        }
        self
    }

    /// The method of a request, or of the request that a response answers.
    pub fn method(&self) -> &str {
        match &self.line {
            Line::Request(method, _) => method,
            Line::Status(_) => self.cseq().map_or("", |(_, method)| method),
        }
    }

    /// The Request-URI; empty in a response.
    pub fn uri(&self) -> &str {
        if let Line::Request(_, uri) = &self.line { uri } else { "" }
    }

    /// The status code; 0 in a request.
    pub fn status(&self) -> u16 {
        if let Line::Status(status) = self.line { status } else { 0 }
    }

    /// The first header of this name, whole.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.lines(name).next()
    }

    /// Every header of this name, whole.
    pub fn lines<'a, 'n>(&'a self, name: &'n str) -> impl Iterator<Item = &'a str> + use<'a, 'n> {
        let named = self.headers.iter().filter(move |(own, _)| own.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str())
    }

    /// The items of a header that is a list, however it is spread over lines.
    pub fn list<'a, 'n>(&'a self, name: &'n str) -> impl Iterator<Item = &'a str> + use<'a, 'n> {
        self.lines(name).flat_map(|line| split(line, ','))
    }

    /// Whether a list has this token, in any case and with any parameters.
    pub fn has(&self, name: &str, token: &str) -> bool {
        self.list(name).any(|item| bare(item).eq_ignore_ascii_case(token))
    }

    /// A header that is a number, less its parameters. One too large to hold is the largest.
    pub fn number(&self, name: &str) -> Option<u32> {
        number(bare(self.header(name)?))
    }

    /// The first address in a header such as From or Contact.
    pub fn address(&self, name: &str) -> Option<NameAddress<'_>> {
        NameAddress::parse(self.list(name).next()?)
    }

    /// The tag of the From or To header.
    pub fn tag(&self, name: &str) -> Option<&str> {
        self.address(name)?.parameter("tag")
    }

    /// The CSeq header.
    pub fn cseq(&self) -> Option<(u32, &str)> {
        let (number, method) = self.header("CSeq")?.split_once([' ', '\t'])?;
        Some((number.parse().ok()?, method.trim()))
    }

    pub(crate) fn header_mut(&mut self, name: &str) -> Option<&mut String> {
        let found = self.headers.iter_mut().find(|(own, _)| own.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value)
    }
}

/// Without the body, which may hold keys.
impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.line)?;
        self.headers.iter().try_for_each(|(name, value)| write!(f, " | {name}: {value}"))
    }
}

/// The characters of a header value that are outside quotes, with their places.
pub(crate) fn unquoted(text: &str) -> impl Iterator<Item = (usize, char)> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    text.char_indices().filter(move |&(_, c)| {
        let was_escaped = std::mem::replace(&mut is_escaped, false);
        match c {
            _ if was_escaped => {}
            '\\' if is_quoted => is_escaped = true,
            '"' => is_quoted = !is_quoted,
            _ => return !is_quoted,
        }
        false
    })
}

/// Splits at each `separator` that is outside quotes and angle brackets.
pub(crate) fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut is_bracketed, mut start) = (false, 0);
    let cuts = unquoted(text).filter_map(move |(at, c)| {
        is_bracketed = c == '<' || (is_bracketed && c != '>');
        (c == separator && !is_bracketed).then_some(at)
    });
    let pieces =
        cuts.chain([text.len()]).map(move |end| &text[std::mem::replace(&mut start, end + 1)..end]);
    pieces.map(str::trim).filter(|piece| !piece.is_empty())
}

/// A value without its parameters.
pub(crate) fn bare(value: &str) -> &str {
    value.split(';').next().unwrap_or_default().trim()
}

/// One of the `;name=value` in `text`, without its quotes. A flag's value is empty.
pub(crate) fn parameter<'a>(text: &'a str, wanted: &str) -> Option<&'a str> {
    split(text, ';').find_map(|pair| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        name.trim().eq_ignore_ascii_case(wanted).then(|| value.trim().trim_matches('"'))
    })
}

pub(crate) fn number(digits: &str) -> Option<u32> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u32::MAX))
}

/// Text as a quoted string (RFC 3261, 25.1).
pub(crate) fn quoted(text: impl Display) -> String {
    format!("\"{}\"", text.to_string().replace('\\', "\\\\").replace('"', "\\\""))
}
