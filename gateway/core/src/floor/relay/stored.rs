//! The relay's part of a snapshot.

use floorcast_wire::floor::Indicator;
use serde::{Deserialize, Serialize};

use super::{Progress, Remote};
use crate::floor::Floor;
use crate::trunk::TrunkState;
use crate::{LegId, Time};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::floor) struct StoredRelay {
    state: TrunkState,
    supervised: bool,
    /// The Floor Indicator bits of the call.
    kind: u16,
    remote: Vec<StoredRemote>,
    tickets: Vec<StoredTicket>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct StoredRemote {
    user: String,
    ssrc: Option<u32>,
    indicator: u16,
    since: Time,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct StoredTicket {
    leg: u64,
    reference: u32,
    answered: bool,
}

impl StoredRelay {
    pub(in crate::floor) fn translate(
        mut self,
        leg: impl Fn(LegId) -> Option<LegId>,
        time: impl Fn(Time) -> Time,
    ) -> Self {
        self.remote.iter_mut().for_each(|remote| remote.since = time(remote.since));
        self.tickets.retain_mut(|own| leg(LegId(own.leg)).map(|new| own.leg = new.0).is_some());
        self
    }
}

impl Floor {
    pub(in crate::floor) fn stored_relay(&self) -> Option<StoredRelay> {
        let relay = self.relay.as_ref()?;
        let remote = relay.remote.iter().cloned().map(|Remote { user, ssrc, indicator, since }| {
            StoredRemote { user, ssrc, indicator: indicator.0, since }
        });
        let known = relay.tickets.iter().filter(|(_, ticket)| ticket.progress != Progress::Nothing);
        let tickets = known.map(|(leg, ticket)| StoredTicket {
            leg: leg.0,
            reference: ticket.reference,
            answered: ticket.progress == Progress::Answered,
        });
        Some(StoredRelay {
            state: relay.state,
            supervised: relay.supervised,
            kind: relay.kind.0,
            remote: remote.collect(),
            tickets: tickets.collect(),
        })
    }

    /// The upstream is given its whole timeout to be heard from again.
    pub(in crate::floor) fn restore_relay(&mut self, stored: StoredRelay, now: Time) {
        let Some(relay) = &mut self.relay else { return };
        let remote = |StoredRemote { user, ssrc, indicator, since }| Remote {
            user,
            ssrc,
            indicator: Indicator(indicator),
            since,
        };
        (relay.state, relay.supervised, relay.heard_at) = (stored.state, stored.supervised, now);
        relay.kind = Indicator(stored.kind);
        relay.remote = stored.remote.into_iter().map(remote).collect();
        for StoredTicket { leg, reference, answered } in stored.tickets {
            let progress = if answered { Progress::Answered } else { Progress::Asked(now) };
            self.issue_ticket(LegId(leg), Some(reference));
            self.set_progress(LegId(leg), progress);
        }
        self.publish_uplink(now);
    }
}
