//! What the relay sends to the arbiter.

use std::mem::take;
use std::time::Duration;

use floorcast_wire::floor::{DenyCause, Field, Kind, Message, TrackInfo};

use super::{Progress, Relay, Ticket};
use crate::event::Happening;
use crate::floor::burst::Phase;
use crate::floor::queue::{Request, Waiting};
use crate::floor::{Floor, Output};
use crate::plane::{Order, Recipients};
use crate::trunk::Requests;
use crate::{LegId, Time};

/// The most requests that wait at a relay.
const MOST_WAITING: usize = 200;
/// One member's share of the trunk is ten messages a second.
const MEMBER_INTERVAL: Duration = Duration::from_millis(100);
/// How far ahead of its pace a member, or the trunk, may be.
const BURST: Duration = Duration::from_millis(750);

impl Floor {
    /// Passes on a member's message if the arbiter is to answer it. Returns whether that is all.
    pub(in crate::floor) fn relay_message(
        &mut self,
        leg: LegId,
        message: &Message,
        now: Time,
    ) -> bool {
        let is_known_above = self.progress(leg) != Progress::Nothing;
        let profile = &self.members[&leg].profile;
        let Some(relay) = self.relay.as_mut().filter(|relay| relay.is_usable()) else {
            return false;
        };
        let is_for_the_arbiter = match message.kind {
            Kind::Release if is_known_above => {
                relay.tickets.entry(leg).and_modify(|own| own.wants_ack = message.ack_wanted);
                self.on_release(leg, message, now);
                return true;
            }
            Kind::Ack | Kind::QueuePositionRequest => is_known_above,
            // These name users.
            Kind::RevokeRequest | Kind::QueuedRequests => {
                profile.dispatcher && !profile.shut_out && !relay.link.spec.withhold_identities
            }
            _ => false,
        };
        if is_for_the_arbiter && self.may_send_up(leg, now) {
            let acknowledged = message.acknowledged();
            let mut message = message.clone();
            for field in &mut message.fields {
                if let (Field::MessageType(subtype), Some(kind)) = (field, acknowledged) {
                    *subtype = kind as u8;
                }
            }
            message.fields.retain(|field| {
                matches!(
                    field,
                    Field::Source(_)
                        | Field::MessageType(_)
                        | Field::CancelPurpose(_)
                        | Field::QueuedUsers(_)
                        | Field::RevokeUser(_)
                )
            });
            self.send_up(leg, message);
        }
        is_for_the_arbiter
    }

    /// A request from a member who may talk.
    pub(in crate::floor) fn relay_request(&mut self, request: Request, now: Time) {
        let leg = request.leg;
        match (self.talker(leg).map(|talker| talker.phase), self.queue.get(leg)) {
            (Some(Phase::Talking), _) => _ = self.renew_ssrc(&request),
            (Some(_), _) => return self.send_revocation(leg),
            (None, Some(waiting)) if waiting.request.rank == request.rank => {
                if waiting.accepted && self.progress(leg) == Progress::Nothing {
                    self.send_position(leg, None);
                }
            }
            (None, None) if self.queue.len() >= MOST_WAITING => {
                return self.deny(&request, DenyCause::QUEUE_FULL);
            }
            (None, _) => {
                let accepted = self.queue.remove(leg).is_some_and(|waiting| waiting.accepted);
                self.queue.insert(Waiting { request: request.clone(), accepted, told: None });
            }
        }
        if self.progress(leg) != Progress::Nothing {
            self.ask(&request, now);
        }
    }

    /// Tells the arbiter of the claims that have ended and of those that have begun.
    pub(in crate::floor) fn settle_with_upstream(&mut self, now: Time) {
        let Some(relay) = &self.relay else { return };
        let (is_usable, filters) =
            (relay.is_usable(), relay.link.spec.requests == Requests::Filter);
        let known = relay.tickets.iter().filter(|(_, ticket)| ticket.progress != Progress::Nothing);
        let ended = known.map(|(&leg, _)| leg).filter(|&leg| !self.is_claimant(leg));
        ended.collect::<Vec<_>>().into_iter().for_each(|leg| self.release_above(leg, now));

        for request in self.requests(|progress| progress == Progress::Nothing) {
            let is_waiting = self.talker(request.leg).is_none();
            if !is_usable {
                self.refuse(request.leg, DenyCause::NO_RESOURCES);
            } else if filters && is_waiting && self.loses_locally(&request) {
                self.hold(&request);
            } else {
                self.ask(&request, now);
            }
        }
    }

    /// The requests of talkers and queue that have come so far.
    pub(super) fn requests(&self, is_wanted: impl Fn(Progress) -> bool) -> Vec<Request> {
        let talking = self.talkers.iter().filter(|talker| talker.phase == Phase::Talking);
        let all = talking.map(|own| &own.request).chain(self.queue.iter().map(|own| &own.request));
        all.filter(|request| is_wanted(self.progress(request.leg))).cloned().collect()
    }

    fn loses_locally(&self, request: &Request) -> bool {
        let ahead = self.talkers().chain(self.queue()).filter(|other| {
            self.progress(other.leg) != Progress::Nothing
                && !self.policy.overrides(request.rank, other.rank)
        });
        ahead.take(self.policy.slots()).count() == self.policy.slots()
    }

    /// Keeps a request here until those ahead of it are done (TS 23.179, 10.9.1.4).
    fn hold(&mut self, request: &Request) {
        let leg = request.leg;
        if self.queue.get(leg).is_none_or(|waiting| waiting.accepted) {
            return;
        }
        if !self.members[&leg].profile.may_queue(&self.policy) {
            self.refuse(leg, DenyCause::FLOOR_TAKEN);
        } else if self.queue.len() > self.policy.queue_depth.get() as usize {
            self.refuse(leg, DenyCause::QUEUE_FULL);
        } else {
            self.accept(leg, self.queue.position(leg).0);
            self.send_position(leg, None);
        }
    }

    pub(super) fn accept(&mut self, leg: LegId, position: u8) {
        if self.queue.accept(leg) {
            self.report(leg, Happening::Queued { position });
        }
    }

    pub(super) fn refuse(&mut self, leg: LegId, cause: DenyCause) {
        if let Some(waiting) = self.take_request(leg) {
            self.deny(&waiting.request, cause);
        }
    }

    /// Sends a Floor Request, unless it must wait for the next beat.
    pub(super) fn ask(&mut self, request: &Request, now: Time) {
        let Request { leg, rank, .. } = *request;
        if !self.may_send_up(leg, now) {
            return;
        }
        if self.progress(leg) == Progress::Nothing {
            self.set_progress(leg, Progress::Asked(now));
        }
        // The arbiter names the request's SSRC for the voice.
        let ssrc = match self.talker(leg) {
            Some(talker) => talker.request.ssrc,
            None => self.name_voice(request),
        };
        let message = Message::new(Kind::Request, ssrc.unwrap_or(self.ssrc))
            .with(Field::Priority(rank.priority))
            .with(Field::Indicator(rank.level.indicator()));
        self.send_up(leg, message);
    }

    /// A talker's voice has another SSRC than it was granted with. Another make of server would take
    /// the request for more than that.
    pub(in crate::floor) fn tell_ssrc_above(&mut self, leg: LegId, now: Time) {
        let is_ours = self.relays() && self.relay.as_ref().is_some_and(|relay| relay.supervised);
        let talker = self.talker(leg).filter(|talker| talker.phase == Phase::Talking);
        if let Some(request) = talker.map(|talker| talker.request.clone())
            && is_ours
            && self.progress(leg) == Progress::Answered
        {
            self.ask(&request, now);
        }
    }

    /// A release is never held back, but it counts towards the pace.
    pub(super) fn release_above(&mut self, leg: LegId, now: Time) {
        let Some(relay) = &mut self.relay else { return };
        relay.due = relay.due.max(now) + relay.interval();
        let Some(ticket) = relay.tickets.get_mut(&leg) else { return };
        (ticket.progress, ticket.due) = (Progress::Nothing, ticket.due.max(now));
        let release = Message::new(Kind::Release, ticket.ssrc);
        let release = release.wanting_ack(take(&mut ticket.wants_ack));
        self.send_up(leg, release);
    }

    /// Paces the members, so that the upstream's policing never costs a heartbeat.
    fn may_send_up(&mut self, leg: LegId, now: Time) -> bool {
        self.issue_ticket(leg, None);
        let Some(relay) = &mut self.relay else { return false };
        let interval = relay.interval();
        let Some(ticket) = relay.tickets.get_mut(&leg) else { return false };
        let is_within = ticket.due.max(relay.due) <= now + BURST;
        if is_within {
            ticket.due = ticket.due.max(now) + MEMBER_INTERVAL;
            relay.due = relay.due.max(now) + interval;
        }
        is_within
    }

    /// A member's reference stays the same, so that a penalty sticks to it.
    pub(super) fn issue_ticket(&mut self, leg: LegId, reference: Option<u32>) {
        let (Some(relay), Some(member)) = (&mut self.relay, self.members.get(&leg)) else { return };
        let old = relay.tickets.get(&leg);
        if old.is_some_and(|ticket| ticket.progress != Progress::Nothing) {
            return;
        }
        let reference = reference.or(old.map(|ticket| ticket.reference)).unwrap_or_else(|| {
            let number = (leg.0 ^ leg.0 >> 21) as u32;
            let mut reference = (number ^ relay.link.node).wrapping_mul(0x9e37_79b1);
            while relay.holder(reference).is_some() {
                reference = reference.wrapping_add(1);
            }
            reference
        });
        let below = self.guests.get(&leg).map(|guest| guest.track.clone());
        let mut track = below.unwrap_or(TrackInfo {
            queueing: member.profile.queueing,
            participant_type: "unknown".into(),
            references: Vec::new(),
        });
        track.references.push(reference);
        let ticket = Ticket {
            reference,
            track,
            user: member.profile.user.clone(),
            ssrc: self.ssrc,
            progress: Progress::Nothing,
            wants_ack: false,
            due: old.map(|ticket| ticket.due).unwrap_or_default(),
        };
        relay.tickets.insert(leg, ticket);
    }

    fn send_up(&mut self, leg: LegId, message: Message) {
        let Some(relay) = &mut self.relay else { return };
        let Some(ticket) = relay.tickets.get_mut(&leg) else { return };
        ticket.ssrc = message.ssrc;
        let user = (!relay.link.spec.withhold_identities).then(|| ticket.user.to_string());
        let message = message.with(user.map(Field::UserId));
        let message = message.with(Field::TrackInfo(ticket.track.clone()));
        self.transmit_up(message);
    }

    pub(super) fn transmit_up(&mut self, message: Message) {
        let Some(relay) = &self.relay else { return };
        let leg = relay.link.leg;
        if relay.link.spec.adapter {
            return self.outputs.push_back(Output::Adapter(leg, message));
        }
        if !relay.supervised && message.kind == Kind::Request {
            // The far end may not know yet that this is a trunk.
            self.order(Order::Transmit(Recipients::Leg(leg), self.probe()));
        }
        self.order(Order::Send(Recipients::Leg(leg), message));
    }
}

impl Relay {
    /// A quarter of the rate is left for heartbeats and releases.
    fn interval(&self) -> Duration {
        Duration::from_secs(4) / self.link.rate.saturating_mul(3).max(1)
    }

    pub(super) fn holder(&self, reference: u32) -> Option<LegId> {
        self.tickets.iter().find(|(_, ticket)| ticket.reference == reference).map(|(&leg, _)| leg)
    }
}
