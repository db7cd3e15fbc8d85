//! Documents that list users or groups: resource lists (RFC 4826) and regroupings.

use floorcast_core::Id;
use floorcast_core::exchange::Payload;

use super::{Fault, malformed, payload, xml};

pub const RESOURCES: &str = "application/resource-lists+xml";
pub const REGROUP: &str = "application/vnd.3gpp.mcptt-regroup+xml";
const ROOT: &str = "mcpttregroup";
/// What clients written against floorcast 0.1.0 send.
const FORMER_ROOT: &str = "mcptt-regroup";

pub fn entries(bytes: &[u8]) -> Result<Vec<String>, Fault> {
    let document = xml::parse(bytes, "resource-lists")?;
    let entries = xml::all(document.root_element(), "entry");
    Ok(entries.filter_map(|entry| xml::attribute(entry, "uri")).map(Into::into).collect())
}

/// A temporary group that is made or removed (TS 24.379, clause 16 and annex F.7).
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
        let document = xml::parse(bytes, FORMER_ROOT).or_else(|_| xml::parse(bytes, ROOT))?;
        let root = document.root_element();
        let action = xml::value(root, "regroup-action");
        if action.as_deref() == Some("create") && xml::value(root, "users-for-regroup").is_some() {
            return Err(malformed("only groups can be regrouped, not <users-for-regroup>"));
        }
        let id = |name| xml::value(root, name).as_deref().map(xml::id).transpose();
        let parts = xml::all(root, "group").map(|group| xml::id(&xml::text(group)));
        let parts: Vec<Id> = parts.collect::<Result<_, _>>()?;
        Ok(Self {
            group: id("mcptt-regroup-uri")?.ok_or(malformed("there is no <mcptt-regroup-uri>"))?,
            parts: match action.as_deref() {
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

    /// The document, with its elements in the schema's order.
    pub fn write(&self) -> Payload {
        let element = |name, id| format!("<{name}>{}</{name}>", xml::escape(id));
        let parts: String = self.parts.iter().map(|part| element("group", part)).collect();
        let (action, parts) = match parts.len() {
            0 => ("remove", parts),
            _ => ("create", format!("<groups-for-regroup>{parts}</groups-for-regroup>")),
        };
        let pattern = self.pattern.as_ref().map(|own| element("preconfigured-group", own));
        // The schema wraps the URI in an element of the same name.
        let text = format!(
            "{}<{ROOT} xmlns=\"urn:3gpp:ns:preconfiguredRegroup:1.0\"><{ROOT}-Params>\
             <preconfig-group-id>{}</preconfig-group-id>\
             <mcptt-regroup-uri>{}</mcptt-regroup-uri>{parts}\
             <regroup-action>{action}</regroup-action></{ROOT}-Params></{ROOT}>",
            xml::DECLARATION,
            pattern.unwrap_or_default(),
            element("mcptt-regroup-uri", &self.group),
        );
        payload(REGROUP, text)
    }
}
