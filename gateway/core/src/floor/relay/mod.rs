//! The floor of a call whose arbiter is upstream (TS 24.380, 6.5).
//!
//! The relay keeps the arbiter's two lists but decides nothing: a request waits in the queue until
//! it is answered from above, and a talker is someone who was granted from above. So gates, late
//! joiners and snapshots work as at an arbiter, and a site that is cut off can take over at once.

mod downward;
mod link;
mod notices;
mod stored;
mod upward;

use std::collections::BTreeMap;
use std::time::Duration;

use floorcast_wire::floor::{Indicator, RevokeCause, TrackInfo};

pub(super) use self::stored::StoredRelay;
use super::{Claimant, Floor, Level, Rank, Timer};
use crate::plane::{Gate, Order};
use crate::trunk::{TrunkState, Upstream};
use crate::value::Uri;
use crate::{LegId, Time};

/// The most talkers that an arbiter may announce or grant at once.
const MOST_TALKERS: usize = 16;
/// Allowance for the arbiter's own timers, which the relay does not know.
const SLACK: Duration = Duration::from_secs(8);

/// How a relay is attached to its upstream.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Uplink {
    /// The leg that stands for the upstream in the data plane. It is not a member.
    pub leg: LegId,
    /// The operator's settings.
    pub spec: Upstream,
    /// Tells this relay from every other, so that it can find itself in a loop.
    pub node: u32,
    /// The floor messages a second that the upstream is expected to accept.
    pub rate: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Relay {
    link: Uplink,
    state: TrunkState,
    /// The upstream answers heartbeats, so its silence means something.
    supervised: bool,
    heard_at: Time,
    /// The relays above this one.
    path: Vec<u32>,
    /// The Floor Indicator bits that describe the call as a whole.
    kind: Indicator,
    /// The talkers that are not behind this gateway.
    remote: Vec<Remote>,
    /// The SSRC of the latest voice from the upstream.
    heard_ssrc: Option<u32>,
    tickets: BTreeMap<LegId, Ticket>,
    /// When the trunk's gate shuts itself; zero while it is closed.
    open_until: Time,
    /// The pace of all members together.
    due: Time,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Remote {
    user: String,
    ssrc: Option<u32>,
    indicator: Indicator,
    since: Time,
}

/// How the upstream knows a member.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Ticket {
    reference: u32,
    /// Ends in `reference`.
    track: TrackInfo,
    user: Uri,
    ssrc: u32,
    progress: Progress,
    /// Its Floor Release asked for an acknowledgement, which is the arbiter's to give.
    wants_ack: bool,
    /// The pace of this member.
    due: Time,
}

/// What the upstream knows of a member's claim.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Progress {
    Nothing,
    Asked(Time),
    Answered,
}

impl Remote {
    pub(super) fn identity(&self) -> (&str, Option<u32>) {
        (&self.user, self.ssrc)
    }

    fn rank(&self) -> Rank {
        Rank { level: Level::of(self.indicator), priority: 0 }
    }
}

impl Floor {
    /// Hands the arbitration to an upstream, changes the upstream, or takes the arbitration back.
    pub fn handle_upstream(&mut self, link: Option<Uplink>, now: Time) {
        let far_end = |link: &Uplink| (link.leg, link.spec.floor);
        if self.relay.as_ref().map(|relay| far_end(&relay.link)) != link.as_ref().map(far_end) {
            self.end_all_claims(RevokeCause::OTHER, now);
            self.settle(now);
            self.timers.stop(Timer::Beat);
            self.relay = link.map(|link| Box::new(Relay::new(link, now)));
            // Not at once, so that a snapshot can be restored before the first probe.
            self.arm(Timer::Beat, self.relay.as_ref().map(|_| now));
        } else if let Some((relay, link)) = self.relay.as_mut().zip(link) {
            relay.link = link;
            if matches!(relay.state, TrunkState::Down | TrunkState::Local) {
                self.lose_upstream(TrunkState::Down, now);
            }
        }
        self.publish_uplink(now);
        self.settle(now);
    }

    /// The leg that stands for the upstream.
    pub fn upstream(&self) -> Option<LegId> {
        self.relay.as_ref().map(|relay| relay.link.leg)
    }

    /// How the trunk to the upstream is doing.
    pub fn upstream_state(&self) -> Option<TrunkState> {
        self.relay.as_ref().map(|relay| relay.state)
    }

    /// Who talks on the far side of the upstream, with the identity if it is known.
    pub fn remote_talkers(&self) -> impl Iterator<Item = (Claimant, Option<Uri>)> {
        self.remote().iter().filter_map(|remote| {
            let claimant =
                Claimant { leg: self.upstream()?, rank: remote.rank(), since: remote.since };
            Some((claimant, remote.user.parse().ok()))
        })
    }

    /// Whether anybody talks, here or elsewhere.
    pub fn is_taken(&self) -> bool {
        !self.talkers.is_empty() || !self.remote().is_empty()
    }

    /// Whether the decisions are someone else's.
    pub(super) fn relays(&self) -> bool {
        self.upstream_state().is_some_and(|state| state != TrunkState::Local)
    }

    pub(super) fn remote(&self) -> &[Remote] {
        self.relay.as_ref().map_or(&[], |relay| &relay.remote)
    }

    /// The kind of call, if that is the upstream's to say.
    pub(super) fn relayed_kind(&self) -> Option<Indicator> {
        self.relay.as_ref().filter(|_| self.relays()).map(|relay| relay.kind)
    }

    /// The relays from the arbiter down to here.
    pub(super) fn path(&self) -> Vec<u32> {
        let relays = self.relay.iter();
        relays.flat_map(|relay| relay.path.iter().copied().chain([relay.link.node])).collect()
    }

    fn progress(&self, leg: LegId) -> Progress {
        let ticket = self.relay.as_ref().and_then(|relay| relay.tickets.get(&leg));
        ticket.map_or(Progress::Nothing, |ticket| ticket.progress)
    }

    fn set_progress(&mut self, leg: LegId, progress: Progress) {
        if let Some(ticket) = self.relay.as_mut().and_then(|relay| relay.tickets.get_mut(&leg)) {
            ticket.progress = progress;
        }
    }

    /// Keeps a talker's gate open until `until`, and ends the burst then if nothing else has.
    fn lease(&mut self, leg: LegId, until: Time) {
        self.amend_gate(leg, |gate| (gate.until, gate.limit) = (until, Gate::UNLIMITED));
        self.timers.start(Timer::EndOfMedia(leg), until);
    }

    pub(super) fn check_lease(&mut self, leg: LegId, now: Time) {
        match self.talker(leg).map(|talker| talker.gate.until) {
            Some(until) if until > now => self.timers.start(Timer::EndOfMedia(leg), until),
            _ => {
                self.revoke(leg, RevokeCause::BURST_TOO_LONG, false, now);
                self.note_idle(now);
            }
        }
    }

    /// An order that concerns the upstream's leg.
    fn order_uplink(&mut self, order: impl FnOnce(LegId) -> Order) {
        if let Some(leg) = self.upstream() {
            self.order(order(leg));
        }
    }
}

impl Relay {
    fn new(link: Uplink, now: Time) -> Self {
        Self {
            link,
            state: TrunkState::Connecting,
            supervised: false,
            heard_at: now,
            path: Vec::new(),
            kind: Indicator::default(),
            remote: Vec::new(),
            heard_ssrc: None,
            tickets: BTreeMap::new(),
            open_until: Time::default(),
            due: Time::default(),
        }
    }

    /// An upstream that has yet to be heard may be one that speaks only when spoken to.
    fn is_usable(&self) -> bool {
        matches!(self.state, TrunkState::Connecting | TrunkState::Up)
    }
}
