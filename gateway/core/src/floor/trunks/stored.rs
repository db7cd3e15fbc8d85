//! The trunks' part of a snapshot.

use serde::{Deserialize, Serialize};

use super::guests::FIRST_GUEST;
use crate::floor::snapshot::Track;
use crate::floor::{Floor, Timer};
use crate::trunk::{Timeout, TrunkState, Trunking};
use crate::value::Uri;
use crate::{LegId, Time};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::floor) struct StoredTrunk {
    pub(in crate::floor) leg: u64,
    state: TrunkState,
    timeout_ms: Option<u32>,
    /// Those who talk, wait or serve a penalty.
    guests: Vec<StoredGuest>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct StoredGuest {
    id: u64,
    user: Option<Uri>,
    track: Track,
}

impl StoredTrunk {
    pub(in crate::floor) fn has_guest(&self, leg: LegId) -> bool {
        self.guests.iter().any(|guest| guest.id == leg.0)
    }
}

impl Floor {
    pub(in crate::floor) fn stored_trunks(&self) -> Vec<StoredTrunk> {
        let guest = |id: &LegId| StoredGuest {
            id: id.0,
            user: self.user_of(*id).filter(|_| self.guests[id].named).cloned(),
            track: self.guests[id].track.clone().into(),
        };
        let trunks = self.trunks.iter().map(|(leg, trunk)| StoredTrunk {
            leg: leg.0,
            state: trunk.state,
            timeout_ms: trunk.timeout.map(|timeout| timeout.as_millis() as u32),
            guests: trunk.guests.values().filter(|&&id| self.is_of_note(id)).map(guest).collect(),
        });
        trunks.collect()
    }

    pub(in crate::floor) fn rejoin_trunk(&mut self, leg: LegId) {
        if matches!(self.members[&leg].profile.trunk, Trunking::On | Trunking::Adapter) {
            self.make_trunk(leg);
        }
    }

    /// A trunk is given its whole timeout to be heard from again.
    pub(in crate::floor) fn restore_trunk(&mut self, stored: StoredTrunk, now: Time) {
        let leg = LegId(stored.leg);
        let timeout = stored.timeout_ms.map(|ms| Timeout::clamped(ms).duration());
        self.make_trunk(leg);
        self.trunks.entry(leg).and_modify(|own| (own.state, own.timeout) = (stored.state, timeout));
        self.arm(Timer::TrunkSilence(leg), timeout.map(|timeout| now + timeout));
        for StoredGuest { id, user, track } in stored.guests {
            self.guests_seated = self.guests_seated.max(id.saturating_sub(FIRST_GUEST));
            self.admit_guest(leg, LegId(id), track.into(), user);
            self.extend_stay(LegId(id), now);
        }
    }
}
