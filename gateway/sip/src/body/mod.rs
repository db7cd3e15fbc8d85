//! What messages contain: SDP, and the XML documents of TS 24.379, alone or in a multipart.

mod info;
mod lists;
pub mod location;
pub mod mbms;
mod multipart;
pub mod presence;
mod sdp;
pub(crate) mod xml;

use floorcast_core::exchange::Payload;
pub use info::Info;
pub use lists::Regroup;
pub use sdp::{Description, Layout};

use crate::Message;
use crate::message::bare;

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
        if message
            .header("Content-Encoding")
            .is_some_and(|own| !own.eq_ignore_ascii_case("identity"))
        {
            return Err(malformed("a body cannot be compressed"));
        }
        if message.body.is_empty() {
            return Ok(content);
        }
        let content_type = message.header("Content-Type").ok_or(malformed("no Content-Type"))?;
        for part in multipart::split(content_type, &message.body)? {
            match &*bare(&part.content_type).to_ascii_lowercase() {
                sdp::TYPE => content.sdp = Some(Description::read(&part.bytes)?),
                info::TYPE => content.info = Info::read(&part.bytes)?,
                presence::TYPE => content.presence = Some(presence::Presence::read(&part.bytes)?),
                lists::RESOURCES => content.entries = lists::entries(&part.bytes)?,
                lists::REGROUP => content.regroup = Some(Regroup::read(&part.bytes)?),
                _ => content.others.push(part),
            }
        }
        Ok(content)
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
}

pub(crate) fn payload(content_type: &str, text: String) -> Payload {
    Payload { content_type: content_type.into(), bytes: text.into_bytes() }
}
