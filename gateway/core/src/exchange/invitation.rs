//! Bringing users into a call: at its start, and by late entry (TS 23.179, 10.6.2.3.1.1.4).

use super::call::call_of;
use super::chores::Chore;
use super::group_call::has_place;
use super::recipients::Recipients;
use super::session::{Part, Stage};
use super::{Answer, Exchange, Kind, Media, Output, Reason, SessionId};
use crate::directory::Model;
use crate::floor::Level;
use crate::plane::Plane;
use crate::value::Name;

/// How many affiliated users are looked at for a call's list at a time.
const LISTED_AT_ONCE: usize = 32;

impl<P: Plane> Exchange<P> {
    /// An invited client is alerting its user.
    pub fn handle_ringing(&mut self, id: SessionId) {
        let call = self.part(id).and_then(|part| self.calls.get(&part.call));
        let caller = call.and_then(|call| call.setup.as_ref().filter(|_| call.group.is_none()));
        self.outputs.extend(caller.map(|setup| Output::Ringing(setup.caller)));
    }

    /// A client has answered the gateway's offer, in an invitation or later.
    pub fn handle_answer(&mut self, id: SessionId, answer: Media) {
        let invitation = self.part(id).filter(|part| matches!(part.stage, Stage::Invited(_)));
        let invitation = invitation.filter(|_| !self.is_pre_established(id)).cloned();
        let is_presumed = self.sessions.get(&id).is_some_and(|session| session.is_presumed);
        let first = self.part(id).filter(|_| is_presumed || invitation.is_some()).cloned();
        if let Some(part) = first.filter(|own| own.home.is_none() && answer.floor.is_none()) {
            self.drop_floor_control(&part.call);
        }
        let outcome = self.change_media(id, answer).and_then(|()| {
            invitation
                .map_or(Ok(()), |part| self.attach(id, Part { stage: Stage::Connected, ..part }))
        });
        match outcome {
            Ok(()) => self.cancel_other_devices(id),
            Err(reason) => self.drop_session(id, reason),
        }
    }

    /// Makes one more session of an invitation, for another of the user's devices. In a group
    /// call each that answers takes part, and in a private call the first.
    pub fn fork_invitation(&mut self, id: SessionId) -> Option<SessionId> {
        let (user, part) = (self.user_of(id)?.clone(), self.part(id)?.clone());
        self.check_place(&part.call).ok()?;
        self.check_room(self.level_of(self.calls.get(&part.call)?).0, false).ok()?;
        let fork = self.add_session(&user, None, Kind::OnDemand, None);
        self.attach(fork, part).inspect_err(|_| self.discard(fork)).ok().map(|()| fork)
    }

    /// One device has answered a private call, or its user has declined it, so the rest stop ringing.
    pub fn cancel_other_devices(&mut self, id: SessionId) {
        let part = self.part(id).filter(|part| part.home.is_none() && part.stage != Stage::Calling);
        let Some(roster) = part.and_then(|part| self.rosters.get(&part.call)) else { return };
        let is_sibling =
            |other: &SessionId| *other != id && self.user_of(*other) == self.user_of(id);
        for other in roster.ringing.iter().copied().filter(is_sibling).collect::<Vec<_>>() {
            self.release(other, Reason::Replaced);
        }
    }

    /// A user has shown signs of life, and is invited to the calls that could not reach them.
    pub fn handle_presence(&mut self, user: &Name) {
        for group in self.affiliations_of(user).cloned().collect::<Vec<_>>() {
            self.invite_late(user, &group);
        }
    }

    /// Whether a call brings in those who are affiliated. A chat does only while it is urgent.
    pub(super) fn invites(&self, name: &Name) -> bool {
        self.calls.get(name).is_some_and(|call| {
            call.model == Model::Prearranged || self.level_of(call).0 > Level::Normal
        })
    }

    /// Has a group's call invite the required members, and then the affiliated ones.
    pub(super) fn invite_members(&mut self, name: &Name) {
        let Some(group) = self.calls.get(name).and_then(|call| call.group.as_ref()) else { return };
        let required: Vec<Name> = self.required_members(group).collect();
        let others = self.recipients(group).without(Recipients::of(required.iter().cloned()));
        let Some(roster) = self.rosters.get_mut(name) else { return };
        (roster.to_invite, roster.enlisted) = Default::default();
        roster.unlisted = others;
        self.enlist(name, required);
        self.enlist_more(name);
    }

    pub(super) fn invite_late(&mut self, user: &Name, group: &Name) {
        let name = call_of(self.directory.serving(group));
        if self.invites(&name) {
            self.enlist(&name, vec![user.clone()]);
        }
    }

    /// Invites the next user of a call's list. Returns whether there are more.
    pub(super) fn invite_next(&mut self, name: &Name) -> bool {
        if self.rosters.get(name).is_some_and(|roster| roster.to_invite.is_empty()) {
            self.enlist_more(name);
        }
        let next = self.rosters.get_mut(name).and_then(|roster| {
            roster.to_invite.pop_front().inspect(|user| _ = roster.enlisted.remove(user))
        });
        next.inspect(|user| self.invite(name, user));
        self.unreviewed.insert(name.clone());
        self.rosters.get(name).is_some_and(|own| own.uninvited() > 0)
    }

    pub(super) fn invite(&mut self, name: &Name, user: &Name) {
        self.release_ended(user);
        let group = self.calls.get(name).and_then(|call| call.group.as_ref());
        if let Some(group) = group.filter(|_| self.is_partner(user)).cloned() {
            self.invite_partner(name, &group, user);
        } else if self.sessions_in(user, name).next().is_none()
            && let Err(reason) = self.try_invite(name, user, None)
        {
            self.give_up(name, user, &reason);
        }
    }

    /// A partner may be in a call for one of its groups, and not for another.
    fn may_be_absent(&self, user: &Name, call: &Name) -> bool {
        self.is_partner(user) || self.sessions_in(user, call).all(|id| self.ending_of(id).is_some())
    }

    fn enlist_more(&mut self, name: &Name) {
        let Some(roster) = self.rosters.get_mut(name) else { return };
        let users = roster.unlisted.by_ref().take(LISTED_AT_ONCE).flatten().collect();
        self.enlist(name, users);
    }

    fn enlist(&mut self, name: &Name, mut users: Vec<Name>) {
        users.retain(|user| self.may_be_absent(user, name));
        let Some(roster) = self.rosters.get_mut(name) else { return };
        users
            .retain(|user| !roster.declined.contains(user) && roster.enlisted.insert(user.clone()));
        roster.to_invite.extend(users);
        if roster.uninvited() > 0 {
            self.chores.add(Chore::Invite(name.clone()));
        }
    }

    /// A partner is invited `through` one group of the family.
    pub(super) fn try_invite(
        &mut self,
        name: &Name,
        user: &Name,
        through: Option<&Name>,
    ) -> Result<(), Reason> {
        self.enabled_user(user).map_err(|_| Reason::Unreachable)?;
        let call = self.calls.get(name).ok_or(Reason::NoSuchCall)?;
        let level = self.level_of(call).0;
        let home = through
            .or(call.group.as_ref())
            .map(|group| self.invited_through(user, group))
            .transpose()?;
        if level == Level::Normal && self.is_at_call_limit(user, name) {
            return Err(Reason::Busy);
        }
        self.check_place(name)?;
        let stage = Stage::Invited(self.stamp() + self.rules.ring_time);
        let part = Part { call: name.clone(), home, stage, level: Level::Normal };
        let is_automatic =
            |&id: &SessionId| call.answer == Answer::Forced || !self.answers_manually(id);
        if let Some(id) = self.idle_session(user, call).filter(is_automatic) {
            self.attach(id, part)?;
            self.connect(id, false);
            return Ok(());
        }
        self.check_room(level, false)?;
        let id = self.add_session(user, through.map(Name::to_string), Kind::OnDemand, None);
        self.attach(id, part).inspect_err(|_| self.discard(id))?;
        self.outputs.push_back(Output::Invite(id, user.clone()));
        Ok(())
    }

    /// Whether a call may invite one more.
    fn check_place(&self, name: &Name) -> Result<(), Reason> {
        let (call, roster) =
            self.calls.get(name).zip(self.rosters.get(name)).ok_or(Reason::NoSuchCall)?;
        let group = call.group.as_ref().and_then(|group| self.directory.group_settings(group));
        let taken = roster.present.len() + roster.ringing.len();
        group
            .is_none_or(|own| has_place(own, taken))
            .then_some(())
            .ok_or(Reason::TooManyParticipants)
    }

    /// The group of the family that the user is affiliated to, or else is required in.
    fn invited_through(&self, user: &Name, group: &Name) -> Result<Name, Reason> {
        let mut family = self.directory.family(group);
        let is_own = |group: &&Name| self.affiliations_of(user).any(|own| own == *group);
        let chosen = if self.is_partner(user) { Some(group) } else { family.find(is_own) };
        let home = self.home_of(user, chosen.unwrap_or(group))?;
        let is_required = self.directory.member(&home, user).is_some_and(|(_, own)| own.required);
        (chosen.is_some() || is_required).then_some(home).ok_or(Reason::NotAffiliated)
    }
}
