//! Work for many users, done a little at a time.
//!
//! A call to 10,000 members must neither hold up the floor of other calls nor overrun the SIP
//! core's socket. Chores take turns, so a small urgent call does not wait for a large one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::{DeliveryId, Exchange, Flags, Notice, Output, SessionId};
use crate::Time;
use crate::plane::Plane;
use crate::value::Name;

/// This many steps are taken in each `PAUSE`.
const STEPS: usize = 8;
const PAUSE: Duration = Duration::from_millis(1);

#[derive(Debug, PartialEq)]
pub(super) enum Chore {
    /// Invite those on a call's list.
    Invite(Name),
    /// Tell these sessions of their call's new level.
    Update(Vec<SessionId>),
    Notify(Vec<Name>, Arc<Notice>, Option<DeliveryId>),
}

#[derive(Debug, Default)]
pub(super) struct Chores {
    waiting: VecDeque<Chore>,
    rest_until: Time,
}

impl Chores {
    pub fn add(&mut self, chore: Chore) {
        if !matches!(chore, Chore::Invite(_)) || !self.waiting.contains(&chore) {
            self.waiting.push_back(chore);
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        (!self.waiting.is_empty()).then_some(self.rest_until)
    }
}

impl<P: Plane> Exchange<P> {
    pub(super) fn do_chores(&mut self) -> bool {
        if self.chores.next_deadline().is_none_or(|due| due > self.now) {
            return false;
        }
        self.chores.rest_until = self.now + PAUSE;
        for _ in 0..STEPS {
            let Some(mut chore) = self.chores.waiting.pop_front() else { break };
            if self.step(&mut chore) {
                self.chores.waiting.push_back(chore);
            }
        }
        true
    }

    /// A notice about a group, with nothing but its flags.
    pub(super) fn notice(&self, from: Option<&Name>, group: &Name, flags: Flags) -> Notice {
        let group = self.directory.group(group).map(|group| group.id.clone());
        Notice { from: from.cloned(), group, flags, payloads: Vec::new(), regroups: None }
    }

    pub(super) fn notify(
        &mut self,
        users: impl IntoIterator<Item = Name>,
        notice: Notice,
        delivery: Option<DeliveryId>,
    ) {
        self.chores.add(Chore::Notify(users.into_iter().collect(), Arc::new(notice), delivery));
    }

    /// Returns whether there is more to do.
    fn step(&mut self, chore: &mut Chore) -> bool {
        match chore {
            Chore::Invite(call) => self.invite_next(call),
            Chore::Update(sessions) => {
                if let Some(id) = sessions.pop().filter(|&id| self.part(id).is_some()) {
                    self.reseat(id);
                    self.outputs.push_back(Output::Update(id));
                }
                !sessions.is_empty()
            }
            Chore::Notify(users, notice, delivery) => {
                let output =
                    users.pop().map(|user| Output::Notify(user, notice.clone(), *delivery));
                self.outputs.extend(output);
                !users.is_empty()
            }
        }
    }
}
