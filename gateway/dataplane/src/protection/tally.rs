//! What is counted of protected packets.

use std::collections::BTreeMap;

use floorcast_core::protection::Rejection;
use schemars::JsonSchema;
use serde::Serialize;

pub const MEDIA_PORT: &str = "media_port";
pub const BACKLOG: &str = "backlog";

/// What has been counted of SRTCP.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct Tally {
    /// The keys in use.
    pub keys: usize,
    /// Packets that were opened.
    pub accepted: u64,
    /// Packets that were made.
    pub protected: u64,
    /// Packets that were refused, by reason.
    pub rejected: BTreeMap<&'static str, u64>,
    /// Messages that were given up, by reason.
    pub unsent: BTreeMap<&'static str, u64>,
    /// How often indices were used that the store had failed to reserve.
    pub unstored_reservations: u64,
}

impl Default for Tally {
    fn default() -> Self {
        let reasons = Rejection::ALL.map(Rejection::label).into_iter().chain([MEDIA_PORT]);
        Self {
            keys: 0,
            accepted: 0,
            protected: 0,
            rejected: reasons.map(|reason| (reason, 0)).collect(),
            unsent: [(BACKLOG, 0), ("exhausted", 0)].into(),
            unstored_reservations: 0,
        }
    }
}

impl Tally {
    pub(super) fn count_rejected(&mut self, reason: &'static str) {
        *self.rejected.entry(reason).or_default() += 1;
    }

    pub(super) fn count_unsent(&mut self, reason: &'static str) {
        *self.unsent.entry(reason).or_default() += 1;
    }
}
