//! Short data, to one user or to a group, and what became of it.

use std::collections::HashMap;
use std::time::Duration;

use super::recipients::Recipients;
use super::{Exchange, Flags, Notice, Output, Reason};
use crate::directory::{Owner, Right};
use crate::plane::Plane;
use crate::timers::Timers;
use crate::value::Name;
use crate::{Id, Stamp};

/// How long the sender waits for the recipients' answers: well within a SIP transaction.
const PATIENCE: Duration = Duration::from_secs(8);
/// The most recipients that are waited for, in all deliveries together.
const MOST_PENDING: usize = 65_536;

/// Content that is passed on unread.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Payload {
    /// Its media type, with any parameters.
    pub content_type: String,
    /// The content.
    pub bytes: Vec<u8>,
}

/// Identifies short data on its way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeliveryId(u64);

/// What became of short data. Those who are in neither count had not answered in time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
pub struct Tally {
    /// How many it was for.
    pub recipients: usize,
    /// How many took it.
    pub delivered: usize,
    /// How many refused it, or could not be reached.
    pub failed: usize,
}

#[derive(Debug, Default)]
pub(super) struct Deliveries {
    tallies: HashMap<DeliveryId, Tally>,
    timers: Timers<DeliveryId, Stamp>,
    recipients: usize,
}

impl Deliveries {
    pub fn next_deadline(&self) -> Option<Stamp> {
        self.timers.next_deadline()
    }
}

impl<P: Plane> Exchange<P> {
    /// A user sends short data to another, or to those affiliated to a group.
    pub fn send_data(
        &mut self,
        user: &Name,
        to: &Id,
        payloads: Vec<Payload>,
    ) -> Result<DeliveryId, Reason> {
        if !self.enabled_user(user)?.may(Right::ShortData) {
            return Err(Reason::Lacks(Right::ShortData));
        }
        let (recipients, group) = match self.directory.owner(to).ok_or(Reason::UnknownCallee)? {
            Owner::User(name) => {
                self.enabled_user(name).map_err(|_| Reason::Unreachable)?;
                (Recipients::of([name.clone()]), None)
            }
            Owner::Group(name) => {
                self.home_of(user, name)?;
                let serving = self.directory.serving(name);
                let group = self.directory.group_settings(serving).filter(|group| group.short_data);
                let recipients = self.recipients(serving).without(Recipients::of([user.clone()]));
                (recipients, Some(group.ok_or(Reason::GroupForbids("short data"))?.id.clone()))
            }
        };
        if recipients.clone().flatten().next().is_none() {
            return Err(Reason::Unreachable);
        }
        if self.deliveries.recipients >= MOST_PENDING {
            return Err(Reason::Overloaded);
        }
        let id = DeliveryId(self.next_id());
        let tally = Tally { recipients: recipients.left(), ..Tally::default() };
        self.deliveries.recipients += tally.recipients;
        self.deliveries.tallies.insert(id, tally);
        self.deliveries.timers.start(id, self.stamp() + PATIENCE);
        let (from, flags) = (Some(user.clone()), Flags::default());
        self.notify(recipients, Notice { from, group, flags, payloads, regroups: None }, Some(id));
        Ok(id)
    }

    /// One recipient has taken short data, or has not.
    pub fn handle_receipt(&mut self, id: DeliveryId, was_taken: bool) {
        let Some(tally) = self.deliveries.tallies.get_mut(&id) else { return };
        *(if was_taken { &mut tally.delivered } else { &mut tally.failed }) += 1;
        if tally.delivered + tally.failed == tally.recipients {
            self.conclude(id);
        }
    }

    /// One who was counted is the sender, or was counted in another group of the family too.
    pub(super) fn discount_recipient(&mut self, id: DeliveryId) {
        let Some(tally) = self.deliveries.tallies.get_mut(&id) else { return };
        tally.recipients -= 1;
        self.deliveries.recipients -= 1;
        if tally.delivered + tally.failed == tally.recipients {
            self.conclude(id);
        }
    }

    pub(super) fn expire_delivery(&mut self) -> bool {
        self.deliveries.timers.pop_due(self.stamp()).map(|id| self.conclude(id)).is_some()
    }

    fn conclude(&mut self, id: DeliveryId) {
        self.deliveries.timers.stop(id);
        if let Some(tally) = self.deliveries.tallies.remove(&id) {
            self.deliveries.recipients -= tally.recipients;
            self.outputs.push_back(Output::Delivered(id, tally));
        }
    }
}
