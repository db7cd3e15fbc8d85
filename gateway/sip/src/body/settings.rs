//! A client's service settings (TS 24.379, 7.4.1; RFC 4354).

use super::{Fault, malformed, xml};

pub const TYPE: &str = "application/poc-settings+xml";

/// What a `poc-settings` document says.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Settings {
    /// The client that it is about.
    pub client: Option<String>,
    /// The user answers calls, and not the client.
    pub answers_manually: bool,
}

impl Settings {
    pub fn read(bytes: &[u8]) -> Result<Self, Fault> {
        let document = xml::parse(bytes, "poc-settings")?;
        let root = document.root_element();
        let mode = xml::value(root, "answer-mode").map(|mode| mode.to_ascii_lowercase());
        let client = xml::all(root, "entity").find_map(|entity| xml::attribute(entity, "id"));
        Ok(Self {
            client: client.and_then(super::client_id),
            answers_manually: match mode.as_deref() {
                None | Some("automatic" | "auto" | "auto-answer") => false,
                Some("manual" | "manual-answer") => true,
                Some(_) => return Err(malformed("<answer-mode> must be automatic or manual")),
            },
        })
    }
}
