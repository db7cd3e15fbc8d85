//! Affiliations in a PIDF document (TS 24.379, 9.3.1).

use floorcast_core::Id;
use floorcast_core::exchange::Payload;

use super::{Fault, malformed, payload, xml};

pub(super) const TYPE: &str = "application/pidf+xml";

/// One user's groups.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Presence {
    /// All of them.
    pub groups: Vec<Id>,
    /// The client that they are for.
    pub client: Option<String>,
    /// Ties a notification to the publication that caused it.
    pub p_id: Option<String>,
}

impl Presence {
    pub(super) fn read(bytes: &[u8]) -> Result<Self, Fault> {
        let document = xml::parse(bytes, "presence")?;
        let root = document.root_element();
        let wanted = xml::all(root, "affiliation")
            .filter(|&element| xml::attribute(element, "status") != Some("deaffiliating"));
        let groups = wanted.map(|element| {
            xml::id(
                xml::attribute(element, "group").ok_or(malformed("an affiliation has no group"))?,
            )
        });
        let short = |text: &String| text.len() <= 255;
        let client = xml::all(root, "tuple").find_map(|tuple| xml::attribute(tuple, "id"));
        Ok(Self {
            groups: groups.collect::<Result<_, _>>()?,
            client: client.map(str::to_owned).filter(short),
            p_id: xml::value(root, "p-id").filter(short),
        })
    }

    /// The document for a user: a wish, or with `are_granted`, how things stand.
    pub fn write(&self, user: &Id, are_granted: bool) -> Payload {
        let status = if are_granted { " status=\"affiliated\"" } else { "" };
        let affiliation =
            |group| format!("<pi:affiliation group=\"{}\"{status}/>", xml::escape(group));
        let p_id =
            self.p_id.as_ref().map(|p_id| format!("<pi:p-id>{}</pi:p-id>", xml::escape(p_id)));
        let text = format!(
            "{}<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" \
             xmlns:pi=\"urn:3gpp:ns:mcpttPresInfo:1.0\" entity=\"{}\">\
             <tuple id=\"{}\"><status>{}</status></tuple>{}</presence>",
            xml::DECLARATION,
            xml::escape(user),
            xml::escape(self.client.as_deref().unwrap_or("any")),
            self.groups.iter().map(affiliation).collect::<String>(),
            p_id.unwrap_or_default(),
        );
        payload(TYPE, text)
    }
}
