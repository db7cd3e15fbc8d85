//! What users ask of the exchange.

use serde::{Deserialize, Serialize};

use crate::Id;
use crate::directory::Model;
use crate::floor::Level;

/// A wish to make or join a call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attempt {
    /// Which call.
    pub target: Target,
    /// How urgent it is.
    pub flags: Flags,
    /// Only the caller is to talk, once.
    pub broadcast: bool,
}

/// Whom a call is for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    /// A group, with the model that the client takes it to have.
    Group(Id, Option<Model>),
    /// The caller's configured emergency group.
    EmergencyGroup,
    /// One user.
    User(Id, Answer),
    /// The running call with this [`Context::identity`](super::Context::identity).
    Rejoin(String),
}

/// How the callee of a private call is to answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    /// The client does, unless it is set not to.
    Automatic,
    /// The user does.
    Manual,
    /// The client does, whatever it is set to.
    Forced,
}

/// The indications of a request. Each raises its state, cancels it, or says nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags {
    /// The call's emergency.
    pub emergency: Option<bool>,
    /// Its imminent peril.
    pub imminent_peril: Option<bool>,
    /// The user's emergency alert.
    pub alert: Option<bool>,
}

impl Flags {
    /// The highest level whose indication has this value.
    pub fn level(self, value: bool) -> Option<Level> {
        [(self.emergency, Level::Emergency), (self.imminent_peril, Level::ImminentPeril)]
            .into_iter()
            .find_map(|(flag, level)| (flag == Some(value)).then_some(level))
    }

    /// The indications that take a client from one level to another.
    pub fn between(before: Level, after: Level) -> Self {
        let flag = |level| (before == level || after == level).then_some(after == level);
        Self {
            emergency: flag(Level::Emergency),
            imminent_peril: flag(Level::ImminentPeril),
            alert: None,
        }
    }
}
