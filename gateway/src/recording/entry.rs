//! What is said of calls, bursts and recordings. These are permanent formats.

use std::fmt;

use floorcast_core::event::Ending;
use floorcast_core::exchange::AlarmChange;
use floorcast_core::floor::Rank;
use floorcast_core::value::{Name, Uri};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The millisecond in which a recording began, and three more digits. It alone names its files.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(try_from = "String", into = "String")]
pub struct RecordingId(pub u64);

impl TryFrom<String> for RecordingId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self).map_err(|_| "a recording's id is a whole number")
    }
}

impl From<RecordingId> for String {
    fn from(id: RecordingId) -> Self {
        id.to_string()
    }
}

impl fmt::Display for RecordingId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Why a burst, a recording or a call's line ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "RecordingEnd")]
pub enum Reason {
    Release,
    Silence,
    Revoked,
    Left,
    CallEnded,
    /// The burst goes on in the next recording.
    Continued,
    /// The daemon stopped, or lost its post.
    Stopped,
}

impl From<Ending> for Reason {
    fn from(ending: Ending) -> Self {
        match ending {
            Ending::Release => Self::Release,
            Ending::Silence => Self::Silence,
            Ending::Revoked => Self::Revoked,
            Ending::Left => Self::Left,
        }
    }
}

/// Who talked and when.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Talk {
    pub call: Name,
    pub group: Option<Uri>,
    pub leg: Option<Name>,
    pub user: Option<Uri>,
    pub started_ms: u64,
    pub duration_ms: u64,
    pub reason: Reason,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Recording {
    pub id: RecordingId,
    #[serde(flatten)]
    pub talk: Talk,
    pub wav: bool,
}

/// A line of the call log.
#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Line {
    Alarm(AlarmChange),
    Burst {
        #[serde(flatten)]
        talk: Talk,
        #[serde(flatten)]
        rank: Rank,
        recordings: Vec<RecordingId>,
    },
    Call {
        call: Name,
        group: Option<Uri>,
        started_ms: u64,
        duration_ms: u64,
        reason: Reason,
        joins: u64,
        bursts: u64,
        talk_ms: u64,
    },
}
