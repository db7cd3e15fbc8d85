//! Affiliations in a PIDF document (TS 24.379, 9.3.1).

use std::collections::HashSet;

use floorcast_core::Id;
use floorcast_core::exchange::Payload;

use super::{Fault, client_id, malformed, payload, xml};

pub(super) const TYPE: &str = "application/pidf+xml";
pub(crate) const FILTER: &str = "application/simple-filter+xml";
/// The ID of a tuple whose client is not known.
const ANY_CLIENT: &str = "any";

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
        let mut groups: Vec<Id> = groups.collect::<Result<_, _>>()?;
        // Each client's tuple may list the same group.
        let mut seen = HashSet::new();
        groups.retain(|group| seen.insert(group.clone()));
        Ok(Self {
            groups,
            client: client.filter(|&id| id != ANY_CLIENT).and_then(client_id),
            p_id: xml::value(root, "p-id").filter(short),
        })
    }

    /// The document for a user: a wish, or with `are_granted`, how things stand.
    pub fn write(&self, user: &Id, are_granted: bool) -> Payload {
        self.write_for(user, self.client.as_slice(), are_granted)
    }

    /// The same with a tuple for each of these clients.
    pub(crate) fn write_for(&self, user: &Id, clients: &[String], are_granted: bool) -> Payload {
        let status = if are_granted { " status=\"affiliated\"" } else { "" };
        let affiliation =
            |group| format!("<pi:affiliation group=\"{}\"{status}/>", xml::escape(group));
        let groups: String = self.groups.iter().map(affiliation).collect();
        let tuple =
            |id| format!("<tuple id=\"{}\"><status>{groups}</status></tuple>", xml::escape(id));
        let ids =
            clients.iter().map(String::as_str).chain(clients.is_empty().then_some(ANY_CLIENT));
        let p_id =
            self.p_id.as_ref().map(|p_id| format!("<pi:p-id>{}</pi:p-id>", xml::escape(p_id)));
        let text = format!(
            "{}<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" \
             xmlns:pi=\"urn:3gpp:ns:mcpttPresInfo:1.0\" entity=\"{}\">{}{}</presence>",
            xml::DECLARATION,
            xml::escape(user),
            ids.map(tuple).collect::<String>(),
            p_id.unwrap_or_default(),
        );
        payload(TYPE, text)
    }
}

/// The client to which a subscription's filter restricts it (9.3.2.2), as in
/// `//pidf:presence/pidf:tuple[@id="urn:uuid:..."]`.
pub(crate) fn filtered_client(bytes: &[u8]) -> Result<Option<String>, Fault> {
    let document = xml::parse(bytes, "filter-set")?;
    Ok(xml::all(document.root_element(), "include").map(xml::text).find_map(|path| {
        let (attribute, value) = path.split_once("tuple[")?.1.split_once('=')?;
        let value = value.trim_start();
        let quote = value.chars().next().filter(|c| matches!(c, '"' | '\''))?;
        client_id(value.split(quote).nth(1).filter(|_| attribute.trim().ends_with("id"))?)
    }))
}
