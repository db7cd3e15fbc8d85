//! Work for many users, done a little at a time.
//!
//! A call to 10,000 members must neither hold up the floor of other calls nor overrun the SIP
//! core's socket. Chores take turns, so a small urgent call does not wait for a large one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::recipients::Recipients;
use super::{DeliveryId, Exchange, Flags, Notice, Output, SessionId};
use crate::Time;
use crate::plane::Plane;
use crate::value::Name;

/// This many steps are taken in each `PAUSE`.
const STEPS: usize = 8;
pub(super) const PAUSE: Duration = Duration::from_millis(1);
/// Seating sends no SIP, and those who wait for it miss speech.
const SEATS_A_STEP: usize = 4;

#[derive(Debug)]
pub(super) enum Chore {
    /// Invite those on a call's list.
    Invite(Name),
    /// Tell these sessions of their call's new level.
    Update(Vec<SessionId>),
    /// Move these sessions from the lobby into their call, which has started.
    Seat(Vec<SessionId>),
    /// Release the sessions of a call that is over.
    Release(Name),
    Notify(Recipients, Arc<Notice>, Option<DeliveryId>),
    /// Tell those who are not in this call.
    NotifyAbsent(Recipients, Arc<Notice>, Name),
}

#[derive(Debug, Default)]
pub(super) struct Chores {
    waiting: VecDeque<Chore>,
    rest_until: Time,
}

impl Chores {
    pub fn add(&mut self, chore: Chore) {
        let is_same = |other: &Chore| matches!((&chore, other), (Chore::Invite(a), Chore::Invite(b)) if a == b);
        if !matches!(chore, Chore::Invite(_)) || !self.waiting.iter().any(is_same) {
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
                self.chores.add(chore);
            }
        }
        true
    }

    /// A notice about a group, with nothing but its flags.
    pub(super) fn notice(&self, from: Option<&Name>, group: &Name, flags: Flags) -> Notice {
        let group = self.directory.group_settings(group).map(|group| group.id.clone());
        Notice { from: from.cloned(), group, flags, payloads: Vec::new(), regroups: None }
    }

    pub(super) fn notify(
        &mut self,
        users: Recipients,
        notice: Notice,
        delivery: Option<DeliveryId>,
    ) {
        self.chores.add(Chore::Notify(users, Arc::new(notice), delivery));
    }

    /// Returns whether there is more to do.
    fn step(&mut self, chore: &mut Chore) -> bool {
        match chore {
            Chore::Invite(call) => self.invite_next(call),
            Chore::Release(call) => self.release_next(call),
            Chore::Seat(sessions) => {
                for id in sessions.split_off(sessions.len().saturating_sub(SEATS_A_STEP)) {
                    if self.part(id).is_some() {
                        self.reseat(id);
                    }
                }
                !sessions.is_empty()
            }
            Chore::Update(sessions) => {
                if let Some(id) = sessions.pop().filter(|&id| self.part(id).is_some()) {
                    self.reseat(id);
                    self.outputs.push_back(Output::Update(id));
                }
                !sessions.is_empty()
            }
            Chore::Notify(users, notice, delivery) => {
                match users.next() {
                    Some(Some(user)) => {
                        self.outputs.push_back(Output::Notify(user, notice.clone(), *delivery))
                    }
                    Some(None) => delivery.iter().for_each(|&id| self.discount_recipient(id)),
                    None => {}
                }
                users.left() > 0
            }
            Chore::NotifyAbsent(users, notice, call) => {
                let user = users.next().flatten();
                let absent = user.filter(|user| self.sessions_in(user, call).next().is_none());
                self.outputs.extend(absent.map(|user| Output::Notify(user, notice.clone(), None)));
                users.left() > 0
            }
        }
    }
}
