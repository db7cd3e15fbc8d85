//! How strong a claim to the floor is.

use floorcast_wire::floor::Indicator;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A claim's strength: level first, then priority.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, JsonSchema,
)]
pub struct Rank {
    /// How urgent it is.
    pub level: Level,
    /// Its floor priority.
    pub priority: u8,
}

impl Rank {
    /// The rank that nothing exceeds.
    pub const HIGHEST: Self = Self { level: Level::Emergency, priority: u8::MAX };

    /// This rank, held in both respects to what a member is entitled to.
    pub(super) fn capped(self, ceiling: Self) -> Self {
        Self { level: self.level.min(ceiling.level), priority: self.priority.min(ceiling.priority) }
    }
}

/// How urgent a request is.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    /// An ordinary request.
    #[default]
    Normal,
    /// Indicator bit E.
    ImminentPeril,
    /// Indicator bit D.
    Emergency,
}

impl Level {
    /// The level that a Floor Indicator asks for.
    pub fn of(indicator: Indicator) -> Self {
        if indicator.contains(Indicator::EMERGENCY) {
            Self::Emergency
        } else if indicator.contains(Indicator::IMMINENT_PERIL) {
            Self::ImminentPeril
        } else {
            Self::Normal
        }
    }

    /// The level's Floor Indicator bit.
    pub fn indicator(self) -> Indicator {
        match self {
            Self::Normal => Indicator::NORMAL,
            Self::ImminentPeril => Indicator::IMMINENT_PERIL,
            Self::Emergency => Indicator::EMERGENCY,
        }
    }
}
