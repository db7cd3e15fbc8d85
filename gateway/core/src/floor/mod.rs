//! The floor control server of one call (TS 24.380, 6.3.4 to 6.3.6).
//!
//! The specification's states are not stored but follow from two lists: the talkers and the queue.
//! Every input edits those and then *settles* the floor, which grants, overrides and denies until
//! the lists agree with the policy. With an upstream, the relay settles them instead.

mod arbitration;
mod burst;
mod inbound;
mod member;
mod messages;
mod pending;
mod policy;
mod queue;
mod rank;
mod relay;
mod snapshot;
mod sources;
#[cfg(test)]
mod tests;
mod timer;
mod trunks;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use floorcast_wire::floor::{Kind, Message};
pub use member::Profile;
pub use policy::{Hears, Override, Policy, PreEmption};
pub use rank::{Level, Rank};
pub use relay::Uplink;
pub use snapshot::Snapshot;

use self::burst::Talker;
use self::member::Member;
use self::queue::Queue;
use self::relay::Relay;
use self::timer::Timer;
use self::trunks::{Guest, Trunk};
use crate::event::{Dequeued, Ending, Happening};
use crate::plane::{Activity, Bar, Order};
use crate::timers::Timers;
use crate::value::Uri;
use crate::{LegId, Time};

/// One call's arbiter.
///
/// Give it inputs through the `handle_*` methods. After each, take everything from
/// [`poll_output`](Self::poll_output) and carry it out in order: that order opens a gate before
/// its Floor Granted leaves. Call [`handle_timeout`](Self::handle_timeout) at
/// [`next_deadline`](Self::next_deadline).
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Floor {
    policy: Policy,
    ssrc: u32,
    members: BTreeMap<LegId, Member>,
    /// The SSRCs that members have been given for their voices.
    agreed_ssrcs: BTreeSet<u32>,
    /// The members that asked for their unicast voice to stop.
    paused: BTreeSet<LegId>,
    /// Earliest first.
    talkers: Vec<Talker>,
    /// Former talkers whose gates are still open for their last packets, earliest first.
    tails: Vec<LegId>,
    last_talker: Option<LegId>,
    queue: Queue,
    /// A member whose request is being decided, and is not in the queue yet.
    asking: Option<LegId>,
    /// The members that were spared a Floor Taken while their requests were pending.
    uninformed: BTreeSet<LegId>,
    timers: Timers<Timer, Time>,
    /// One counter for the whole call, so that every copy of a notice is the same.
    sequence: u16,
    /// How often Floor Idle has gone out since the last grant; `None` while the members believe
    /// that someone talks.
    idle_sent: Option<u32>,
    bar: Option<Bar>,
    /// The call is over, so every request is denied.
    is_closed: bool,
    /// Present if the call has an upstream.
    relay: Option<Box<Relay>>,
    /// The members that stand for other gateways.
    trunks: BTreeMap<LegId, Trunk>,
    /// The members that are behind those.
    guests: BTreeMap<LegId, Guest>,
    guests_seated: u64,
    /// The snapshot may differ from the one that was last stored.
    changed: bool,
    outputs: VecDeque<Output>,
}

/// Something an arbiter wants done or known.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Output {
    /// For the data plane.
    Order(Order),
    /// For the event stream, with the leg that it concerns.
    Event(Option<LegId>, Happening),
    /// The same of a user behind this trunk, with the identity if it is known.
    Distant(LegId, Option<Uri>, Happening),
    /// For the adapter that carries this trunk.
    Adapter(LegId, Message),
}

/// A leg that talks or waits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Claimant {
    /// The leg, or for a user behind a trunk a number that [`Floor::carrier`] resolves.
    pub leg: LegId,
    /// The rank of its request.
    pub rank: Rank,
    /// When it was granted or queued.
    pub since: Time,
}

impl Floor {
    /// An idle floor with no members. `ssrc` goes in the header of its messages.
    pub fn new(policy: Policy, ssrc: u32, now: Time) -> Self {
        let mut floor = Self {
            policy,
            ssrc,
            members: BTreeMap::new(),
            agreed_ssrcs: BTreeSet::new(),
            paused: BTreeSet::new(),
            talkers: Vec::new(),
            tails: Vec::new(),
            last_talker: None,
            queue: Queue::default(),
            asking: None,
            uninformed: BTreeSet::new(),
            timers: Timers::default(),
            sequence: 0,
            idle_sent: Some(0),
            bar: None,
            is_closed: false,
            relay: None,
            trunks: BTreeMap::new(),
            guests: BTreeMap::new(),
            guests_seated: 0,
            changed: true,
            outputs: VecDeque::new(),
        };
        floor.timers.start(Timer::Inactivity, now + floor.policy.inactivity.duration());
        floor.settle(now);
        floor
    }

    /// Changes the rules. Running timers keep their deadlines.
    pub fn handle_policy(&mut self, policy: Policy, now: Time) {
        if policy == self.policy {
            return;
        }
        let has_new_level = policy.level != self.policy.level;
        self.policy = policy;
        for leg in self.members.keys().copied().collect::<Vec<_>>() {
            self.reconcile(leg, now);
        }
        if self.policy.overriding == Override::CutIn {
            // Otherwise each would cut in on the one before it.
            self.queue.legs().into_iter().for_each(|leg| _ = self.cancel(leg, Dequeued::Cancelled));
        }
        self.shed_talkers(now);
        for talker in self.talkers().filter(|_| has_new_level).collect::<Vec<_>>() {
            self.remark(talker.leg, talker.rank);
        }
        self.settle(now);
    }

    /// Fires the timers that are due. `activity` tells when voice passed a talker's gate.
    pub fn handle_timeout(&mut self, now: Time, activity: impl Fn(LegId) -> Option<Activity>) {
        while let Some(timer) = self.timers.pop_due(now) {
            self.fire(timer, now, &activity);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    /// The next thing to do or to report.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Who holds the floor, earliest first.
    pub fn talkers(&self) -> impl Iterator<Item = Claimant> {
        self.talkers.iter().map(|talker| talker.request.claimant())
    }

    /// Who waits, next first.
    pub fn queue(&self) -> impl Iterator<Item = Claimant> {
        self.queue.iter().map(|waiting| waiting.request.claimant())
    }

    fn fire(&mut self, timer: Timer, now: Time, activity: &impl Fn(LegId) -> Option<Activity>) {
        self.timers.stop(timer);
        match timer {
            Timer::EndOfMedia(leg) if self.relays() => self.check_lease(leg, now),
            Timer::EndOfMedia(leg) => self.check_for_silence(leg, activity(self.carrier(leg)), now),
            Timer::StopTalking(leg) => self.stop_overlong_burst(leg, now),
            Timer::Grace(leg) => self.end_burst(leg, Ending::Revoked, now),
            Timer::Inactivity => self.report(None, Happening::Inactive),
            Timer::IdleRepeat => self.announce_idle(now),
            Timer::RevokeRepeat(leg) => self.repeat_revocation(leg, now),
            Timer::GrantedRepeat(leg) => self.repeat_grant(leg, now),
            Timer::Warning(leg) => self.send_granted(leg, now),
            Timer::Handover(leg) => self.end_burst(leg, Ending::Release, now),
            Timer::Tail(leg) => self.close_tail(leg),
            Timer::RetryAfter(leg) => self.publish_standing(leg),
            Timer::QueueWait(leg) => self.expire(leg, now),
            Timer::Beat => self.beat(now),
            Timer::TrunkSilence(leg) => self.lose_trunk(leg, now),
            Timer::GuestStay(guest) => self.end_stay(guest, now),
        }
        self.settle(now);
    }

    fn order(&mut self, order: Order) {
        self.changed = true;
        match order {
            Order::Send(to, message) if message.kind == Kind::Taken => {
                self.send_taken(to, message.for_any_client());
            }
            Order::Send(to, message) => self.route(Order::Send(to, message.for_any_client())),
            other => self.route(other),
        }
    }

    fn report(&mut self, leg: impl Into<Option<LegId>>, happening: Happening) {
        self.outputs.push_back(match leg.into() {
            Some(guest) if self.guests.contains_key(&guest) => {
                Output::Distant(self.carrier(guest), self.user_of(guest).cloned(), happening)
            }
            leg => Output::Event(leg, happening),
        });
    }
}
