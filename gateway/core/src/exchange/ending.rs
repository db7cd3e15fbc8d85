//! Ending a call. A large one is over at once, and its sessions are then released a few at a time.
//!
//! Its group may have a new call meanwhile, under the same name on the switchboard. The legs
//! that are left have no part in that.

use super::call::{Call, Roster};
use super::chores::Chore;
use super::{AlarmAction, Exchange, Reason, SessionId};
use crate::Error;
use crate::plane::Plane;
use crate::value::Name;

/// A call with more sessions than this is not released in one step.
const RELEASED_AT_ONCE: usize = 32;

/// A call that is over, with the sessions that have yet to be released.
#[derive(Debug)]
pub(super) struct Ending {
    name: Name,
    call: Call,
    roster: Roster,
    reason: Reason,
}

impl Ending {
    fn has(&self, id: SessionId) -> bool {
        self.roster.present.contains(&id) || self.roster.ringing.contains(&id)
    }
}

fn is_large(roster: &Roster) -> bool {
    roster.present.len() + roster.ringing.len() > RELEASED_AT_ONCE
}

impl<P: Plane> Exchange<P> {
    /// Removes a call, as an operator does. A large one that was made here stays on the switchboard
    /// for as long as it [is ending](Self::is_ending).
    pub fn remove_call(&mut self, name: &Name) -> Result<(), Error> {
        if !self.rosters.get(name).is_some_and(is_large) && !self.is_ending(name) {
            return self.board.remove_call(name.as_str());
        }
        self.end_call(name, &Reason::Removed);
        Ok(())
    }

    /// Whether a call of this name is over, and still has sessions to release.
    pub fn is_ending(&self, name: &Name) -> bool {
        self.endings.iter().any(|own| own.name == *name)
    }

    pub(super) fn end_call(&mut self, name: &Name, reason: &Reason) {
        self.end_private_emergency(name, AlarmAction::CallEnded, None);
        let Some(roster) = self.rosters.get(name) else { return };
        if is_large(roster) || self.is_ending(name) {
            return self.begin_ending(name, reason);
        }
        // Those that outlive the call leave first. The others' legs go with it, all at once.
        let (lasting, passing): (Vec<_>, Vec<_>) =
            roster.sessions().into_iter().partition(|&id| self.is_pre_established(id));
        lasting.into_iter().for_each(|id| self.release(id, reason.clone()));
        _ = self.board.remove_call(name.as_str());
        passing.into_iter().for_each(|id| self.release(id, reason.clone()));
        self.calls.remove(name);
        self.rosters.remove(name);
    }

    fn begin_ending(&mut self, name: &Name, reason: &Reason) {
        // The voice stops now, and nobody who was waiting gets the floor.
        let floor = self.board.call(name.as_str(), self.now).map(|call| call.floor);
        let claims = floor.into_iter().flat_map(|own| own.queue.into_iter().chain(own.talkers));
        let mut first: Vec<_> = claims.filter_map(|own| self.session_of_leg(&own.leg)).collect();
        first.extend(self.rosters.get(name).and_then(|roster| roster.uplink));
        let Some((call, roster)) = self.calls.remove(name).zip(self.rosters.remove(name)) else {
            return;
        };
        self.board.close_floor(name.as_str());
        self.endings.push(Ending { name: name.clone(), call, roster, reason: reason.clone() });
        first.into_iter().for_each(|id| self.release_if_ending(id));
        self.chores.add(Chore::Release(name.clone()));
    }

    /// Releases one session of a call that is over. Returns whether there may be more.
    pub(super) fn release_next(&mut self, name: &Name) -> bool {
        let Some(at) = self.endings.iter().position(|own| own.name == *name) else { return false };
        let Roster { present, ringing, .. } = &self.endings[at].roster;
        if let Some(&id) = ringing.first().or(present.first()) {
            self.release_if_ending(id);
            return true;
        }
        self.endings.remove(at);
        if !self.rosters.contains_key(name) && !self.is_ending(name) {
            _ = self.board.remove_call(name.as_str());
        }
        false
    }

    /// Releases a user's sessions in calls that are over, ahead of their turn.
    pub(super) fn release_ended(&mut self, user: &Name) {
        if !self.endings.is_empty() {
            self.sessions_of_user(user).into_iter().for_each(|id| self.release_if_ending(id));
        }
    }

    /// The same for all of a call's.
    pub(super) fn release_all_ended(&mut self, name: &Name) {
        while self.is_ending(name) {
            self.release_next(name);
        }
    }

    pub(super) fn release_if_ending(&mut self, id: SessionId) {
        let Some(reason) = self.ending_of(id).map(|own| own.reason.clone()) else { return };
        self.release(id, reason);
        self.leave_ending(id);
    }

    /// Returns whether the session was in a call that is over.
    pub(super) fn leave_ending(&mut self, id: SessionId) -> bool {
        let mut rosters = self.endings.iter_mut().map(|own| &mut own.roster);
        rosters.any(|own| own.present.remove(&id) || own.ringing.remove(&id))
    }

    /// The call that a session is in, even if that is over.
    pub(super) fn call_of_session(&self, id: SessionId) -> Option<&Call> {
        self.ending_of(id).map(|own| &own.call).or_else(|| self.calls.get(&self.part(id)?.call))
    }

    pub(super) fn ending_of(&self, id: SessionId) -> Option<&Ending> {
        self.endings.iter().find(|own| own.has(id))
    }
}
