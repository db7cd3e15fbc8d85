//! The requests that wait: highest rank first, and first come within a rank.

use std::time::Duration;

use floorcast_wire::floor::{QueuePosition, TrackInfo};

use super::{Claimant, Floor, Rank, Timer};
use crate::event::{Dequeued, Happening};
use crate::{LegId, Time};

/// A request for the floor.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Request {
    pub(super) leg: LegId,
    pub(super) rank: Rank,
    /// The SSRC it came with; a request made by call control has none. For a talker, that of its
    /// voice.
    pub(super) ssrc: Option<u32>,
    /// Echoed in every answer.
    pub(super) track: Option<TrackInfo>,
    /// When it arrived; for a talker, when it was granted.
    pub(super) since: Time,
}

impl Request {
    pub(super) fn claimant(&self) -> Claimant {
        Claimant { leg: self.leg, rank: self.rank, since: self.since }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Waiting {
    pub(super) request: Request,
    /// It has been let into the queue, and was not merely passing through.
    pub(super) accepted: bool,
    /// The place that its sender was last told.
    pub(super) told: Option<QueuePosition>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Queue(Vec<Waiting>);

impl Queue {
    pub(super) fn iter(&self) -> impl Iterator<Item = &Waiting> {
        self.0.iter()
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn get(&self, leg: LegId) -> Option<&Waiting> {
        self.iter().find(|waiting| waiting.request.leg == leg)
    }

    pub(super) fn position(&self, leg: LegId) -> QueuePosition {
        let index = self.iter().position(|waiting| waiting.request.leg == leg);
        index.map_or(QueuePosition::NOT_QUEUED, Self::position_at)
    }

    pub(super) fn next_position(&self) -> QueuePosition {
        Self::position_at(self.len())
    }

    fn position_at(index: usize) -> QueuePosition {
        let numbered = u8::try_from(index + 1).ok().filter(|&place| place <= QueuePosition::LAST.0);
        numbered.map_or(QueuePosition::UNKNOWN, QueuePosition)
    }

    pub(super) fn legs(&self) -> Vec<LegId> {
        self.iter().map(|waiting| waiting.request.leg).collect()
    }

    pub(super) fn insert(&mut self, waiting: Waiting) {
        let place = self.0.partition_point(|ahead| ahead.request.rank >= waiting.request.rank);
        self.0.insert(place, waiting);
    }

    pub(super) fn remove(&mut self, leg: LegId) -> Option<Waiting> {
        let place = self.iter().position(|waiting| waiting.request.leg == leg)?;
        Some(self.0.remove(place))
    }

    /// Lets a request into the queue for good. Returns whether it was not before.
    pub(super) fn accept(&mut self, leg: LegId) -> bool {
        let waiting = self.0.iter_mut().find(|waiting| waiting.request.leg == leg);
        waiting.is_some_and(|waiting| !std::mem::replace(&mut waiting.accepted, true))
    }

    /// Moves a request back if its leg's ceiling has come down below it.
    pub(super) fn cap(&mut self, leg: LegId, ceiling: Rank) {
        let too_high =
            |waiting: &Waiting| waiting.request.rank.capped(ceiling) != waiting.request.rank;
        if self.get(leg).is_some_and(too_high)
            && let Some(mut waiting) = self.remove(leg)
        {
            waiting.request.rank = waiting.request.rank.capped(ceiling);
            self.insert(waiting);
        }
    }
}

impl Floor {
    /// Cancels the queued requests of `legs`, with notice to each. Returns how many there were.
    pub fn handle_cancel(&mut self, legs: &[LegId], now: Time) -> usize {
        let cancelled = legs.iter().filter(|&&leg| self.cancel(leg, Dequeued::Cancelled)).count();
        self.settle(now);
        cancelled
    }

    pub(super) fn take_request(&mut self, leg: LegId) -> Option<Waiting> {
        self.timers.stop(Timer::QueueWait(leg));
        self.queue.remove(leg)
    }

    pub(super) fn dequeue(&mut self, leg: LegId, reason: Dequeued) -> Option<Request> {
        let waiting = self.take_request(leg)?;
        self.report(leg, Happening::Dequeued { reason });
        Some(waiting.request)
    }

    /// Dequeues a request and tells its sender (TS 23.179, 10.9.1.3.4).
    pub(super) fn cancel(&mut self, leg: LegId, reason: Dequeued) -> bool {
        self.dequeue(leg, reason).map(|request| self.send_cancelled(&request)).is_some()
    }

    /// The longest wait. A request for which a slot is being cleared is given time to get it.
    pub(super) fn expire(&mut self, leg: LegId, now: Time) {
        if usize::from(self.queue.position(leg).0) <= self.slots_coming_free() {
            self.timers.start(Timer::QueueWait(leg), now + Duration::from_secs(1));
        } else {
            self.cancel(leg, Dequeued::Expired);
        }
    }

    /// Starts the wait of new requests, and tells members whose place has changed.
    pub(super) fn publish_positions(&mut self, now: Time) {
        for index in 0..self.queue.len() {
            let position = Queue::position_at(index);
            let waiting = &mut self.queue.0[index];
            let leg = waiting.request.leg;
            let told = waiting.told.replace(position);
            if !std::mem::replace(&mut waiting.accepted, true) {
                self.report(leg, Happening::Queued { position: position.0 });
                if self.policy.queue_wait.get() > 0 {
                    self.timers
                        .start(Timer::QueueWait(leg), now + self.policy.queue_wait.duration());
                }
            }
            let is_news = told.is_none_or(|told| told != position && self.policy.queue_updates);
            if is_news && self.members[&leg].profile.may_queue(&self.policy) {
                self.send_position(leg, None);
            }
        }
    }
}
