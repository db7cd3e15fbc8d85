//! The `mcpttinfo` document (TS 24.379, F.1).

use std::fmt::Display;

use floorcast_core::Id;
use floorcast_core::exchange::{Flags, Payload};

use super::{Fault, LONGEST_CLIENT_ID, malformed, payload, xml};

pub const TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";

/// What a request says of the call or the notice that it is for.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Info {
    /// `chat`, `prearranged` or `private`.
    pub session_type: Option<String>,
    /// Whom it is for.
    pub request_uri: Option<Id>,
    /// Whom it is from.
    pub calling_user: Option<Id>,
    /// The user who is called.
    pub called_party: Option<Id>,
    /// The group that it comes through.
    pub calling_group: Option<Id>,
    /// Emergency, imminent peril and alert.
    pub flags: Flags,
    /// It is a broadcast.
    pub broadcast: bool,
    /// The caller's organisation.
    pub organisation: Option<String>,
    /// Whose alert is cancelled, if not the sender's.
    pub originated_by: Option<Id>,
    /// The sender's device.
    pub client_id: Option<String>,
    /// The element for that is there, and is empty.
    pub has_blank_client_id: bool,
    /// It confirms the addressee's own alert, or the cancellation of one.
    pub is_alert_receipt: bool,
}

impl Info {
    pub(super) fn read(bytes: &[u8]) -> Result<Self, Fault> {
        let document = xml::parse(bytes, "mcpttinfo")?;
        let root = document.root_element();
        if root.descendants().any(|node| xml::attribute(node, "type") == Some("Encrypted")) {
            return Err(Fault::Encrypted);
        }
        let id = |name| xml::value(root, name).as_deref().map(xml::id).transpose();
        let flag =
            |name| match xml::value(root, name).map(|own| own.to_ascii_lowercase()).as_deref() {
                None => Ok(None),
                Some("true" | "1") => Ok(Some(true)),
                Some("false" | "0") => Ok(Some(false)),
                Some(_) => Err(malformed(format!("XML: <{name}> must be true or false"))),
            };
        let client_id = xml::value(root, "mcptt-client-id");
        if client_id.as_ref().is_some_and(|id| id.len() > LONGEST_CLIENT_ID) {
            return Err(malformed(format!(
                "a client ID may have {LONGEST_CLIENT_ID} bytes at most"
            )));
        }
        Ok(Self {
            session_type: xml::value(root, "session-type"),
            request_uri: id("mcptt-request-uri")?,
            calling_user: id("mcptt-calling-user-id")?,
            // It decides nothing where another element names the callee, so it spoils no request.
            called_party: id("mcptt-called-party-id").unwrap_or_default(),
            calling_group: id("mcptt-calling-group-id")?,
            flags: Flags {
                emergency: flag("emergency-ind")?,
                imminent_peril: flag("imminentperil-ind")?,
                alert: flag("alert-ind")?,
            },
            broadcast: flag("broadcast-ind")? == Some(true),
            organisation: xml::value(root, "mc-org"),
            originated_by: id("originated-by")?,
            has_blank_client_id: client_id.is_none()
                && xml::all(root, "mcptt-client-id").next().is_some(),
            client_id,
            is_alert_receipt: flag("alert-ind-rcvd")? == Some(true),
        })
    }

    /// The document, with its elements in the schema's order.
    pub fn write(&self) -> Payload {
        let elements = [
            plain("session-type", self.session_type.as_ref()),
            wrapped("mcptt-request-uri", "URI", self.request_uri.as_ref()),
            wrapped("mcptt-calling-user-id", "URI", self.calling_user.as_ref()),
            wrapped("mcptt-called-party-id", "URI", self.called_party.as_ref()),
            wrapped("mcptt-calling-group-id", "URI", self.calling_group.as_ref()),
            wrapped("emergency-ind", "Boolean", self.flags.emergency),
            wrapped("alert-ind", "Boolean", self.flags.alert),
            wrapped("imminentperil-ind", "Boolean", self.flags.imminent_peril),
            plain("broadcast-ind", self.broadcast.then_some(true)),
            plain("mc-org", self.organisation.as_ref()),
            wrapped("originated-by", "URI", self.originated_by.as_ref()),
            wrapped("mcptt-client-id", "String", self.client_id.as_ref()),
            wrapped("alert-ind-rcvd", "Boolean", self.is_alert_receipt.then_some(true)),
        ];
        let root = "<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\">";
        let (declaration, elements) = (xml::DECLARATION, elements.concat());
        payload(
            TYPE,
            format!("{declaration}{root}<mcptt-Params>{elements}</mcptt-Params></mcpttinfo>"),
        )
    }
}

fn plain(name: &str, value: Option<impl Display>) -> String {
    value.map(|value| format!("<{name}>{}</{name}>", xml::escape(value))).unwrap_or_default()
}

fn wrapped(name: &str, kind: &str, value: Option<impl Display>) -> String {
    let inner = value.map(|value| plain(&format!("mcptt{kind}"), Some(value)));
    inner.map(|inner| format!("<{name} type=\"Normal\">{inner}</{name}>")).unwrap_or_default()
}
