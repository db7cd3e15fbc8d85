//! Telling from its SIP that a client needs the Release 13 profile. No header gives a release, so
//! this goes by the habits of the MCOP client, on which the known ones are built.

use crate::Message;
use crate::body::Content;

/// Whether the software that a message names is such a client.
pub fn is_named_in(message: &Message) -> bool {
    let mut software = message.lines("User-Agent").chain(message.lines("Server"));
    software.any(|own| ["mcop", "doubango"].iter().any(|name| own.to_lowercase().contains(name)))
}

/// `None` if the message does not show it either way. A client ID is a UUID (TS 24.379, 4.10),
/// where that client writes none, or a SIP URI.
pub fn is_shown_by(message: &Message, content: &Content) -> Option<bool> {
    let id = content.info.client_id.as_deref();
    let published = content.presence.as_ref().and_then(|presence| presence.client.as_deref());
    let is_uri = id.or(published).is_some_and(|id| id.starts_with("sip:"));
    (is_named_in(message) || is_uri || content.info.has_blank_client_id).then_some(true).or_else(
        || {
            // Behind a core, one user's clients share a record.
            id.filter(|_| message.method() == "INVITE").map(|_| false)
        },
    )
}
