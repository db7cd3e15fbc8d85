//! Watching the trunk to the upstream: heartbeats, loops, and losing and regaining it.

use std::time::Duration;

use floorcast_wire::beat::Beat;
use floorcast_wire::floor::{DenyCause, Indicator, RevokeCause};

use super::{Progress, Remote, SLACK};
use crate::event::Happening;
use crate::floor::burst::Phase;
use crate::floor::trunks::digest;
use crate::floor::{Floor, Hears, Level, Timer};
use crate::plane::{Audience, Gate, Order, Recipients, Refusal, Standing};
use crate::trunk::{MOST_HOPS, TrunkState};
use crate::{LegId, Time};

const BEATS_PER_TIMEOUT: u32 = 6;
/// How long the upstream's voice is still forwarded if the daemon dies.
const GATE_LEASE: Duration = Duration::from_secs(60);

impl Floor {
    pub(in crate::floor) fn beat(&mut self, now: Time) {
        let Some(relay) = &mut self.relay else { return };
        let (timeout, by_adapter) = (relay.link.spec.timeout.duration(), relay.link.spec.adapter);
        let is_unproven = relay.state == TrunkState::Connecting && relay.link.spec.local_fallback;
        let is_dead = !by_adapter
            && (relay.supervised || is_unproven)
            && now.since(relay.heard_at) >= timeout;
        // A request that overrides gets no floor message until the talker's grace is over.
        let is_blind = !relay.supervised && relay.state == TrunkState::Up;
        let patience = if is_blind { timeout + SLACK } else { timeout };
        relay
            .tickets
            .retain(|_, own| own.progress != Progress::Nothing || now < own.due + patience);
        self.timers.start(Timer::Beat, now + timeout / BEATS_PER_TIMEOUT);
        if is_dead {
            self.lose_upstream(TrunkState::Down, now);
        }
        self.publish_uplink(now);
        if !by_adapter {
            let probe = self.probe();
            self.order_uplink(|leg| Order::Transmit(Recipients::Leg(leg), probe));
        }
        for request in self.requests(|progress| matches!(progress, Progress::Asked(_))) {
            match self.progress(request.leg) {
                Progress::Asked(at) if now.since(at) >= patience => {
                    self.refuse(request.leg, DenyCause::NO_RESOURCES);
                    self.revoke(request.leg, RevokeCause::NO_RESOURCES, false, now);
                }
                Progress::Asked(at) if !by_adapter && at < now => self.ask(&request, now),
                _ => {}
            }
        }
    }

    pub(super) fn probe(&self) -> Vec<u8> {
        let Some(relay) = &self.relay else { return Vec::new() };
        let mut probe = Beat {
            timeout_ms: relay.link.spec.timeout.get(),
            others: digest(relay.remote.iter().map(Remote::identity)),
            ..Beat::default()
        };
        for (&leg, ticket) in &relay.tickets {
            match (ticket.progress, self.talker(leg)) {
                (Progress::Nothing, _) => {}
                (_, Some(_)) => probe.talking.push(ticket.reference),
                (_, None) => probe.waiting.push(ticket.reference),
            }
        }
        probe.encode(self.ssrc)
    }

    pub(in crate::floor) fn on_answer(&mut self, answer: &Beat, now: Time) {
        let Some(relay) = self.relay.as_mut().filter(|_| answer.is_answer) else { return };
        (relay.supervised, relay.heard_at) = (true, now);
        // What lies above this relay's own place in a loop is dropped, so the path cannot grow.
        let below = answer.path.iter().rev().take_while(|&&node| node != relay.link.node);
        relay.path = below.take(MOST_HOPS).copied().collect();
        relay.path.reverse();
        if relay.path.len() < answer.path.len() || answer.path.len() >= MOST_HOPS {
            self.lose_upstream(TrunkState::Looped, now);
        } else {
            self.regain_upstream(answer.others != 0, now);
            self.agree_with(answer, now);
        }
        self.settle(now);
    }

    /// Makes good whatever floor messages were lost.
    fn agree_with(&mut self, answer: &Beat, now: Time) {
        let Some(relay) = &self.relay else { return };
        let renew_before = now + relay.link.spec.timeout.duration();
        let tickets = relay.tickets.iter().map(|(&leg, own)| (leg, own.reference, own.progress));
        for (leg, reference, progress) in tickets.collect::<Vec<_>>() {
            let (talks, waits) =
                (answer.talking.contains(&reference), answer.waiting.contains(&reference));
            match (progress, self.talker(leg).map(|talker| talker.gate.until)) {
                (Progress::Answered, Some(_)) if !talks => {
                    self.revoke(leg, RevokeCause::NO_PERMISSION, false, now);
                }
                (Progress::Answered, Some(until)) if until < renew_before => {
                    self.lease(leg, renew_before + SLACK);
                }
                (Progress::Answered, None) if !waits => {
                    self.set_progress(leg, Progress::Asked(now))
                }
                (Progress::Asked(_), None) if waits => self.set_progress(leg, Progress::Answered),
                _ => {}
            }
        }
        if answer.others != digest(self.remote().iter().map(Remote::identity)) {
            // Floor Taken follows the answer, for each that there is.
            self.drop_remote(|_| true);
            if answer.others == 0 {
                self.announce_own_talkers();
            }
        }
        if answer.others == 0 && answer.talking.is_empty() {
            self.note_idle(now);
        }
    }

    pub(in crate::floor) fn lose_upstream(&mut self, why: TrunkState, now: Time) {
        let Some(relay) = &self.relay else { return };
        let takes_over = why == TrunkState::Down && relay.link.spec.local_fallback;
        let state = if takes_over { TrunkState::Local } else { why };
        if relay.state != state {
            self.report_upstream(state);
            self.end_all_claims(RevokeCause::NO_RESOURCES, now);
            if let Some(relay) = &mut self.relay {
                relay.state = state;
                relay.path.retain(|_| state == TrunkState::Looped);
            }
            self.publish_uplink(now);
        }
    }

    /// A talker of the cut-off site gives way if the floor `is_taken` above. If not, it goes on
    /// while the relay asks for it.
    pub(in crate::floor) fn regain_upstream(&mut self, is_taken: bool, now: Time) {
        let Some(relay) = self.relay.as_mut().filter(|relay| relay.state != TrunkState::Up) else {
            return;
        };
        let was_local = std::mem::replace(&mut relay.state, TrunkState::Up) == TrunkState::Local;
        let until = now + relay.link.spec.timeout.duration() + SLACK;
        if !relay.supervised {
            self.timers.start(Timer::Beat, now);
        }
        self.report_upstream(TrunkState::Up);
        let talkers = self.talkers.iter().map(|talker| (talker.request.leg, talker.phase));
        for (leg, phase) in talkers.filter(|_| was_local).collect::<Vec<_>>() {
            if is_taken || phase != Phase::Talking {
                self.revoke(leg, RevokeCause::PRE_EMPTED, false, now);
            } else if let Some(talker) = self.talker_mut(leg) {
                talker.voice_began = true;
                self.stop_supervision(leg);
                self.lease(leg, until);
            }
        }
        self.queue.legs().into_iter().for_each(|leg| self.timers.stop(Timer::QueueWait(leg)));
        self.publish_uplink(now);
    }

    pub(super) fn end_all_claims(&mut self, cause: RevokeCause, now: Time) {
        self.queue.legs().into_iter().for_each(|leg| self.refuse(leg, DenyCause::NO_RESOURCES));
        for talker in self.talkers().collect::<Vec<_>>() {
            self.revoke(talker.leg, cause, false, now);
        }
        self.drop_remote(|_| true);
        let tickets = self.relay.iter().flat_map(|relay| relay.tickets.keys().copied());
        for leg in tickets.collect::<Vec<LegId>>() {
            if self.progress(leg) != Progress::Nothing {
                self.release_above(leg, now);
            }
        }
        self.relay.iter_mut().for_each(|relay| relay.kind = Indicator::default());
        self.note_idle(now);
    }

    fn report_upstream(&mut self, state: TrunkState) {
        self.report(None, Happening::Trunk { state });
    }

    /// The trunk's gate is open whenever the trunk works: the upstream sends only what it has
    /// granted, and a late or lost Floor Taken must not clip a burst.
    pub(super) fn publish_uplink(&mut self, now: Time) {
        let Some(relay) = &mut self.relay else { return };
        let voice = relay.is_usable();
        let levels = relay.remote.iter().map(|remote| remote.rank().level);
        let urgent = levels.max().unwrap_or_default() > Level::Normal;
        let until = if voice { now + GATE_LEASE } else { Time::default() };
        let gate = Gate { until, limit: Gate::UNLIMITED, audience: Audience::Everyone, urgent };
        let was_open = std::mem::replace(&mut relay.open_until, until) > now;
        let standing =
            Standing { voice, notices: false, hears: Hears::Both, refusal: Refusal::Never };
        self.order_uplink(|leg| Order::Standing(leg, standing));
        self.order_uplink(|leg| match (voice, was_open) {
            (true, false) => Order::OpenGate(leg, gate),
            (true, true) => Order::AmendGate(leg, gate),
            (false, _) => Order::CloseGate(leg),
        });
    }
}
