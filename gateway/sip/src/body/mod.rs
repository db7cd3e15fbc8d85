//! What messages contain: SDP, and the XML documents of TS 24.379, alone or in a multipart.

pub(crate) mod encoding;
mod info;
mod lists;
pub mod location;
pub mod mbms;
mod multipart;
pub mod presence;
mod sdp;
pub(crate) mod settings;
pub(crate) mod xml;

use std::borrow::Cow;

use floorcast_core::exchange::Payload;
pub use info::Info;
pub use lists::Regroup;
pub use sdp::{Description, Layout};

use crate::Message;
use crate::message::bare;

const LONGEST_CLIENT_ID: usize = 255;

/// Why a body cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// It does not follow its syntax, or a stated limit.
    #[error("{0}")]
    Malformed(String),
    /// It is sound SDP that describes nothing usable.
    #[error("{0}")]
    Unacceptable(String),
    /// It is XML with encrypted values.
    #[error("unable to decrypt XML content")]
    Encrypted,
}

fn malformed(why: impl ToString) -> Fault {
    Fault::Malformed(why.to_string())
}

/// The parts of a body, in whatever order they came.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Content {
    /// An offer or an answer.
    pub sdp: Option<Description>,
    /// The same with each of its other usable audio lines as the speech, the likeliest first.
    pub alternatives: Vec<Description>,
    /// The `mcpttinfo` document, which is blank if there is none.
    pub info: Info,
    /// The affiliations of a PIDF document.
    pub presence: Option<presence::Presence>,
    /// The URIs of a resource list.
    pub entries: Vec<String>,
    /// A regrouping.
    pub regroup: Option<Regroup>,
    /// Every other part.
    pub others: Vec<Payload>,
}

impl Content {
    /// Reads a message's body.
    pub fn of(message: &Message) -> Result<Self, Fault> {
        let mut content = Self::default();
        if message.body.is_empty() {
            return Ok(content);
        }
        let content_type = message.header("Content-Type").ok_or(malformed("no Content-Type"))?;
        for part in multipart::split(content_type, &message.decoded_body()?)? {
            match &*bare(&part.content_type).to_ascii_lowercase() {
                sdp::TYPE => {
                    let mut all = sdp::descriptions(&part.bytes)?.into_iter();
                    (content.sdp, content.alternatives) = (all.next(), all.collect());
                }
                info::TYPE => content.info = Info::read(&part.bytes)?,
                presence::TYPE => content.presence = Some(presence::Presence::read(&part.bytes)?),
                lists::RESOURCES => content.entries = lists::entries(&part.bytes)?,
                lists::REGROUP => content.regroup = Some(Regroup::read(&part.bytes)?),
                _ => content.others.push(part),
            }
        }
        Ok(content)
    }

    /// The first part of a type that is not read with the rest.
    pub(crate) fn other(&self, content_type: &str) -> Option<&[u8]> {
        let is_it = |part: &&Payload| bare(&part.content_type).eq_ignore_ascii_case(content_type);
        self.others.iter().find(is_it).map(|part| &*part.bytes)
    }
}

impl Message {
    /// Gives the message a body: one part as it is, and several as a multipart.
    pub fn containing(self, parts: impl IntoIterator<Item = Payload>) -> Self {
        match multipart::join(parts.into_iter().collect()) {
            Some(Payload { content_type, bytes }) => {
                Self { body: bytes, ..self.with("Content-Type", content_type) }
            }
            None => self,
        }
    }

    /// The body as it was before it was compressed.
    pub(crate) fn decoded_body(&self) -> Result<Cow<'_, [u8]>, Fault> {
        encoding::decode(self.list("Content-Encoding"), &self.body)
    }
}

/// A client ID, unless it is blank or too long to keep.
fn client_id(text: &str) -> Option<String> {
    (1..=LONGEST_CLIENT_ID).contains(&text.len()).then(|| text.into())
}

pub(crate) fn payload(content_type: &str, text: String) -> Payload {
    Payload { content_type: content_type.into(), bytes: text.into_bytes() }
}
