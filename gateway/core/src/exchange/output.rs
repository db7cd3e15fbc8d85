//! What the exchange wants signalled.

use std::sync::Arc;

use super::{Answer, DeliveryId, Flags, Media, Payload, Reason, SessionId, Tally};
use crate::Id;
use crate::floor::Level;
use crate::value::Name;

/// Something for a signalling adapter to do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Output {
    /// Accept the session's call.
    Answer {
        /// The caller's session.
        session: SessionId,
        /// The gateway's side of it.
        media: Media,
        /// The call goes ahead without a required member.
        incomplete: bool,
    },
    /// Tell the caller that the callee is being alerted.
    Ringing(SessionId),
    /// Invite the user of this new session, and report the outcome.
    Invite(SessionId, Name),
    /// The session's media or its call's level have changed; offer them again.
    Update(SessionId),
    /// The session is gone. Refuse, cancel or end its dialog.
    Release(SessionId, Reason),
    /// Tell a user something. With a delivery, report the outcome.
    Notify(Name, Arc<Notice>, Option<DeliveryId>),
    /// This is what became of some short data.
    Delivered(DeliveryId, Tally),
    /// The user's affiliations have changed.
    Affiliations(Name),
    /// Which of this partner's groups are followed here may have changed.
    Followed(Name),
    /// The session's trunk is silent, or its user has joined again; find out whether the other
    /// side still has it.
    Probe(SessionId),
}

/// Something that a user is told outside any call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notice {
    /// The user whom it is from or about.
    pub from: Option<Name>,
    /// The group that it concerns.
    pub group: Option<Id>,
    /// An alert or a state that is raised or cancelled.
    pub flags: Flags,
    /// Short data, or an alert's location.
    pub payloads: Vec<Payload>,
    /// `group` is temporary, and now regroups these; if there are none, it is torn down.
    pub regroups: Option<Vec<Id>>,
}

/// What kind of call it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[expect(missing_docs, reason = "they are TS 23.179's")]
pub enum CallKind {
    Chat,
    Prearranged,
    Private(Answer),
}

/// A call as its participants are told of it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Context {
    /// The user part of its MCPTT session identity, which no other call has had.
    pub identity: String,
    /// Its kind.
    pub kind: CallKind,
    /// Who made it, or while it is urgent, who made it so.
    pub caller: Name,
    /// The MCPTT ID that `caller` goes by: for a partner, that of the user behind it.
    pub caller_id: Option<Id>,
    /// Its group.
    pub group: Option<Id>,
    /// The group's priority.
    pub priority: u8,
    /// Its level.
    pub level: Level,
    /// `caller` has sent the group an alert.
    pub alert: bool,
    /// Only `caller` talks.
    pub broadcast: bool,
}
