//! Starting and ending calls, as their state requires.

use std::collections::BTreeSet;
use std::time::Duration;

use super::call::{Call, Roster, Setup};
use super::chores::Chore;
use super::seating::lobby;
use super::session::Stage;
use super::{Exchange, Media, Output, Reason, SessionId};
use crate::Stamp;
use crate::directory::{Model, WithoutRequired};
use crate::event::{Event, Happening};
use crate::floor::{Level, Rank};
use crate::plane::Plane;
use crate::trunk::TrunkState;
use crate::value::Name;

/// How long a broadcast call outlasts its burst, whose last packets may trail.
const BROADCAST_TAIL: Duration = Duration::from_millis(300);
/// How many who have answered are seated as a call starts. The rest follow, as late entries.
const SEATED_AT_ONCE: usize = 64;

impl<P: Plane> Exchange<P> {
    /// Follows what happens on the switchboard, whoever made it happen.
    pub(super) fn observe(&mut self, event: &Event) {
        let (name, now) = (&event.call, self.stamp());
        let session = event.leg.as_ref().and_then(|leg| self.session_of_leg(leg));
        match (event.what, session) {
            (Happening::Acknowledged { code }, Some(id)) => self.on_acknowledge(id, code),
            (Happening::Left, Some(id)) if self.seat_of(id).is_none() => {
                self.release(id, Reason::Removed);
            }
            (Happening::CallEnded, _) if self.board.size_of(name.as_str()).is_none() => {
                self.on_call_removed(name);
            }
            (Happening::Joined | Happening::Left, _) => {}
            (Happening::Trunk { state: TrunkState::Down | TrunkState::Local }, _) => {
                self.retry_trunks(name, true)
            }
            (Happening::Granted(_) | Happening::Idle | Happening::Released { .. }, _) => {
                let Some(call) = self.calls.get_mut(name) else { return };
                match (event.what, &mut call.broadcast) {
                    (Happening::Granted(_), _) => call.idle_since = None,
                    (Happening::Idle, _) => call.idle_since = Some(now),
                    (_, Some(broadcast)) if Some(broadcast.by) == session => {
                        broadcast.over_at.get_or_insert(now + BROADCAST_TAIL);
                    }
                    _ => {}
                }
            }
            _ => return,
        }
        if self.rosters.contains_key(name) {
            self.unreviewed.insert(name.clone());
        }
    }

    pub(super) fn review(&mut self, name: &Name) {
        let retry = match self.tend_trunks(name) {
            Ok(retry) => retry,
            Err(reason) => return self.end_call(name, &reason),
        };
        let (Some(call), Some(roster)) = (self.calls.get(name), self.rosters.get(name)) else {
            return;
        };
        let outcome = match &call.setup {
            Some(setup) => match self.judge_setup(call, setup, roster) {
                Ok(true) => return self.establish(name),
                Ok(false) => Ok(Some(setup.until).filter(|&until| until > self.stamp())),
                Err(reason) => Err(reason),
            },
            None => self.judge_running(name, call, roster),
        };
        match outcome {
            Err(Reason::BroadcastOver) if !is_whole_broadcast(call) => {
                self.set_broadcast(name, None)
            }
            // It is reviewed again when its sessions have all moved.
            Err(Reason::Alone | Reason::Removed) if self.is_regrouping(call) => {}
            Err(reason) => self.end_call(name, &reason),
            Ok(due) => {
                let due = due.into_iter().chain(retry).min();
                if call.due != due {
                    self.calls.get_mut(name).into_iter().for_each(|call| call.due = due);
                }
                self.open_floor(name);
            }
        }
    }

    /// Answers a caller. An implicit request in the offer counts only if it `may_talk`.
    pub(super) fn answer(&mut self, id: SessionId, incomplete: bool, may_talk: bool) {
        let Some(mut media) = self.terms(id) else { return };
        if self.is_pre_established(id) {
            self.connect(id, incomplete);
        }
        let offer = self.sessions.get(&id).and_then(|session| session.media.as_ref());
        if let Some(&Media { implicit_request: true, granted, .. }) = offer.filter(|_| may_talk) {
            self.request_implicitly(id, granted, &mut media);
        }
        if !self.is_pre_established(id) {
            self.outputs.push_back(Output::Answer { session: id, media, incomplete });
        }
    }

    /// Starts a call that was being set up.
    pub(super) fn establish(&mut self, name: &Name) {
        let now = self.stamp();
        let Some(call) = self.calls.get_mut(name) else { return };
        let Some(setup) = call.setup.take() else { return };
        call.idle_since = Some(now);
        let is_prearranged = call.model == Model::Prearranged;
        self.part_mut(setup.caller).into_iter().for_each(|part| part.stage = Stage::Connected);
        let present = self.rosters.get(name).into_iter().flat_map(|roster| &roster.present);
        let (mut first, mut rest) = (Vec::new(), Vec::new());
        for (at, &id) in present.enumerate() {
            if at < SEATED_AT_ONCE || id == setup.caller { &mut first } else { &mut rest }.push(id);
        }
        first.extend(
            self.rosters
                .get(name)
                .and_then(|roster| roster.uplink)
                .filter(|own| rest.contains(own)),
        );
        first.into_iter().for_each(|id| self.reseat(id));
        if !rest.is_empty() {
            self.chores.add(Chore::Seat(rest));
        }
        // A chat is only set up at a partner's, and its first caller joins it like any other.
        let is_urgent = self.part(setup.caller).is_some_and(|part| part.level > Level::Normal);
        let may_talk = is_prearranged || is_urgent;
        self.answer(setup.caller, setup.incomplete || !setup.awaited.is_empty(), may_talk);
        self.unreviewed.insert(name.clone());
    }

    /// Whether the call can start (10.6.2.3.1.1.2). An urgent one waits for nobody in particular.
    fn judge_setup(&self, call: &Call, setup: &Setup, roster: &Roster) -> Result<bool, Reason> {
        if let Some(verdict) = self.judge_for_home(call, setup, roster) {
            return verdict;
        }
        if !roster.present.contains(&setup.caller) {
            return Err(Reason::Alone);
        }
        let group = call.group.as_ref().and_then(|group| self.directory.group_settings(group));
        let is_urgent = self.level_of(call).0 > Level::Normal;
        let awaits = !setup.awaited.is_empty() && !is_urgent;
        let is_late = self.stamp() >= setup.until;
        let needed = if is_urgent { 1 } else { setup.answers };
        let answers = self.count_answers(setup, roster, needed);
        match group {
            Some(group)
                if group.without_required == WithoutRequired::Abandon
                    && ((setup.incomplete && !is_urgent) || (awaits && is_late)) =>
            {
                Err(Reason::RequiredMissing)
            }
            // A partner that calls its group's home may have listeners of its own.
            Some(_)
                if self.is_partner(&call.caller)
                    && roster.uplink.is_none()
                    && (is_late || roster.pending() == 0) =>
            {
                Ok(true)
            }
            Some(_) if self.is_partner(&call.caller) && roster.uplink.is_none() => {
                Ok(answers >= needed && !awaits)
            }
            _ if answers + roster.pending() >= needed => {
                Ok(answers >= needed && (!awaits || is_late))
            }
            Some(_) => Err(Reason::TooFewAnswers),
            None => Err(roster.last_loss.clone().unwrap_or(Reason::Unreachable)),
        }
    }

    /// How many have answered, up to `needed`. A user counts once, however many devices answer.
    fn count_answers(&self, setup: &Setup, roster: &Roster, needed: usize) -> usize {
        let mut users = BTreeSet::from([self.user_of(setup.caller)]);
        let others = roster.present.iter().filter(|&&id| id != setup.caller);
        let users_once = others.filter(|&&id| {
            let user = self.user_of(id);
            users.insert(user) || user.is_some_and(|user| self.is_partner(user))
        });
        users_once.take(needed).count()
    }

    /// When a running call must next be looked at, or why it ends (10.6.2.3.1.1.3).
    fn judge_running(
        &self,
        name: &Name,
        call: &Call,
        roster: &Roster,
    ) -> Result<Option<Stamp>, Reason> {
        let least = if call.model == Model::Chat && self.home_for(call).is_none() { 1 } else { 2 };
        let is_calling_home = roster.uplink.is_some_and(|id| roster.ringing.contains(&id));
        let awaited = roster.pending() - usize::from(is_calling_home) + call.abroad.lost.len();
        if self.parties(name) + awaited < least {
            return Err(Reason::Alone);
        }
        let (hang_time, max_duration) =
            match call.group.as_ref().map(|own| self.directory.group_settings(own)) {
                Some(None) => return Err(Reason::Removed),
                // The system that arbitrates ends it.
                _ if self.is_linked(name) => (None, None),
                Some(Some(group)) => (group.hang_time(), group.max_duration.limit()),
                None if call.media.floor.is_none() => (None, self.rules.private_max_duration),
                None => (self.rules.private_hang_time, self.rules.private_max_duration),
            };
        let over_at = call.broadcast.as_ref().and_then(|broadcast| {
            if roster.present.contains(&broadcast.by) {
                broadcast.over_at
            } else {
                Some(call.started)
            }
        });
        let ends = [
            (over_at, Reason::BroadcastOver),
            (call.idle_since.zip(hang_time).map(|(since, span)| since + span), Reason::HangTime),
            (max_duration.map(|span| call.started + span), Reason::MaxDuration),
        ];
        let ends = ends.into_iter().filter_map(|(at, reason)| Some((at?, reason)));
        match ends.min_by_key(|&(at, _)| at) {
            Some((at, reason)) if at <= self.stamp() => Err(reason),
            first => Ok(first.map(|(at, _)| at)),
        }
    }

    /// Makes the requests that had to wait for a second leg.
    fn open_floor(&mut self, name: &Name) {
        if self.parties(name) < 2 {
            return;
        }
        let is_duplex = self.is_duplex(name);
        let Some(roster) = self.rosters.get_mut(name) else { return };
        let mut claimants: Vec<SessionId> = roster.first_talker.take().into_iter().collect();
        if is_duplex {
            claimants.extend(&roster.present);
            claimants.retain(|id| {
                let media = self.sessions.get(id).and_then(|session| session.media.as_ref());
                media.is_some_and(|media| media.direction == super::Direction::SendRecv)
            });
        }
        for (call, leg) in
            claimants.into_iter().filter_map(|id| self.seat_of(id)).collect::<Vec<_>>()
        {
            if !self.talkers(&call).contains(&leg) {
                _ = self.board.request(call.as_str(), leg.as_str(), Rank::HIGHEST, self.now);
            }
        }
    }

    /// An operator removed a call from the switchboard, with its legs.
    fn on_call_removed(&mut self, name: &Name) {
        if *name != lobby() {
            return self.end_call(name, &Reason::Removed);
        }
        // The exchange closes the lobby itself whenever it is empty, and then this finds nobody.
        for id in std::mem::take(&mut self.lobby) {
            self.drop_session(id, Reason::Removed);
        }
    }
}

fn is_whole_broadcast(call: &Call) -> bool {
    call.broadcast.as_ref().is_some_and(|broadcast| broadcast.is_whole_call)
}
