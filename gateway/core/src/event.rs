//! What happened, for whoever follows the event stream.

use schemars::JsonSchema;
use serde::Serialize;

use crate::floor::{Level, Rank};
use crate::trunk::TrunkState;
use crate::value::{Name, Uri};

/// Something that happened in a call.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
pub struct Event {
    /// What it was.
    #[serde(flatten)]
    pub what: Happening,
    /// The call.
    pub call: Name,
    /// The leg it happened to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leg: Option<Name>,
    /// That leg's MCPTT ID.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<Uri>,
}

/// The kinds of event.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, JsonSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Happening {
    /// The call was made.
    CallStarted,
    /// The call was removed, with all its legs.
    CallEnded,
    /// The leg joined.
    Joined,
    /// The leg left.
    Left,
    /// The leg got the floor at this rank.
    Granted(Rank),
    /// Its request was denied, with this Reject Cause and its meaning.
    Denied { cause: u16, reason: &'static str },
    /// Its request waits at this place.
    Queued { position: u8 },
    /// Its request left the queue without an answer.
    Dequeued { reason: Dequeued },
    /// It was told to stop, with this Reject Cause and its meaning.
    Revoked { cause: u16, reason: &'static str },
    /// It ignored every Floor Revoke.
    Unresponsive,
    /// Its burst is over.
    Released { reason: Ending },
    /// Nobody has the floor.
    Idle,
    /// Nobody has had the floor for T4.
    Inactive,
    /// A trunk is now in this state: the leg's, or with no leg the one to the upstream.
    Trunk { state: TrunkState },
    /// The leg's client answered an MCPC Connect or Disconnect with this Reason Code.
    Acknowledged { code: u16 },
    /// The user has put the group or the private call at this level.
    Condition { level: Level },
    /// The user has sent the group an emergency alert.
    Alert,
    /// That alert is cancelled.
    AlertCancelled,
    /// The user is now affiliated to the group.
    Affiliated,
    /// The user no longer is.
    Deaffiliated,
}

/// Why a request left the queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Dequeued {
    /// Its sender withdrew it, or left.
    Withdrawn,
    /// A dispatcher or the server cancelled it.
    Cancelled,
    /// It waited as long as it may.
    Expired,
}

/// Why a burst ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    /// The talker sent Floor Release.
    Release,
    /// No voice came for T1.
    Silence,
    /// It was revoked, and the grace ran out.
    Revoked,
    /// The talker left the call.
    Left,
}

impl Happening {
    /// The `event` tag.
    pub fn name(self) -> &'static str {
        match self {
            Self::CallStarted => "call_started",
            Self::CallEnded => "call_ended",
            Self::Joined => "joined",
            Self::Left => "left",
            Self::Granted(_) => "granted",
            Self::Denied { .. } => "denied",
            Self::Queued { .. } => "queued",
            Self::Dequeued { .. } => "dequeued",
            Self::Revoked { .. } => "revoked",
            Self::Unresponsive => "unresponsive",
            Self::Released { .. } => "released",
            Self::Idle => "idle",
            Self::Inactive => "inactive",
            Self::Trunk { .. } => "trunk",
            Self::Acknowledged { .. } => "acknowledged",
            Self::Condition { .. } => "condition",
            Self::Alert => "alert",
            Self::AlertCancelled => "alert_cancelled",
            Self::Affiliated => "affiliated",
            Self::Deaffiliated => "deaffiliated",
        }
    }
}
