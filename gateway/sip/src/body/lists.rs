//! Documents that list users or groups: resource lists (RFC 4826) and regroupings.

use floorcast_core::Id;
use floorcast_core::exchange::Payload;

use super::{Fault, malformed, payload, xml};

pub const RESOURCES: &str = "application/resource-lists+xml";
pub const REGROUP: &str = "application/vnd.3gpp.mcptt-regroup+xml";

pub fn entries(bytes: &[u8]) -> Result<Vec<String>, Fault> {
    let document = xml::parse(bytes, "resource-lists")?;
    let entries = xml::all(document.root_element(), "entry");
    Ok(entries.filter_map(|entry| xml::attribute(entry, "uri")).map(Into::into).collect())
}

/// A temporary group that is made or removed (TS 24.379, clause 16).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Regroup {
    /// Its ID.
    pub group: Id,
    /// The groups that it is made of; none if it is removed.
    pub parts: Vec<Id>,
    /// The group whose settings it takes.
    pub pattern: Option<Id>,
}

impl Regroup {
    pub(super) fn read(bytes: &[u8]) -> Result<Self, Fault> {
        let document = xml::parse(bytes, "mcptt-regroup")?;
        let root = document.root_element();
        let id = |name| xml::value(root, name).as_deref().map(xml::id).transpose();
        let parts = xml::all(root, "group").map(|group| xml::id(&xml::text(group)));
        let parts: Vec<Id> = parts.collect::<Result<_, _>>()?;
        Ok(Self {
            group: id("mcptt-regroup-uri")?.ok_or(malformed("there is no <mcptt-regroup-uri>"))?,
            parts: match xml::value(root, "regroup-action").as_deref() {
                Some("create") if !parts.is_empty() => parts,
                Some("remove") => Vec::new(),
                _ => {
                    return Err(malformed(
                        "<regroup-action> must be remove, or create with groups",
                    ));
                }
            },
            pattern: id("preconfigured-group")?,
        })
    }

    /// The document.
    pub fn write(&self) -> Payload {
        let element = |name, id| format!("<{name}>{}</{name}>", xml::escape(id));
        let parts: String = self.parts.iter().map(|part| element("group", part)).collect();
        let (action, parts) = match parts.len() {
            0 => ("remove", parts),
            _ => ("create", format!("<groups-for-regroup>{parts}</groups-for-regroup>")),
        };
        let text = format!(
            "{}<mcptt-regroup xmlns=\"urn:3gpp:ns:preconfiguredRegroup:1.0\">\
             <regroup-action>{action}</regroup-action>{}{}{parts}</mcptt-regroup>",
            xml::DECLARATION,
            element("mcptt-regroup-uri", &self.group),
            self.pattern
                .as_ref()
                .map(|own| element("preconfigured-group", own))
                .unwrap_or_default(),
        );
        payload(REGROUP, text)
    }
}
