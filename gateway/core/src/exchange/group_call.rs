//! Making and joining a group's call (TS 23.179, 10.6.2.3 and 10.6.2.5).

use std::collections::BTreeSet;

use super::call::{Broadcast, Setup, call_of};
use super::negotiation::{choose, liked};
use super::session::{Part, Session, Stage};
use super::transcoding;
use super::{Attempt, Exchange, Kind, Media, Output, Reason, SessionId};
use crate::directory::{Group, Model, Phones, Right};
use crate::floor::Level;
use crate::plane::Plane;
use crate::value::Name;

impl<P: Plane> Exchange<P> {
    pub(super) fn call_group(
        &mut self,
        id: SessionId,
        user: &Name,
        dialled: &Name,
        model: Option<Model>,
        attempt: &Attempt,
    ) -> Result<(), Reason> {
        let (home, media) = self.admit(id, user, dialled, model, attempt)?;
        let serving = self.directory.serving(dialled).clone();
        let name = call_of(&serving);
        let is_new = self.calls.get(&name).is_none();
        let was_calling = self.replace_sessions(id, user, &name);
        self.sessions.get_mut(&id).into_iter().for_each(|own| own.media = Some(media.clone()));
        if is_new {
            self.start_group_call(id, user, &serving, &media, attempt)?;
        } else if let Some(setup) = self.setup_mut(&name).filter(|_| was_calling) {
            setup.caller = id;
        }
        let is_waiting = self.setup_mut(&name).is_some_and(|setup| setup.caller == id);
        // TS 24.380, 14.3.5. Some clients put an implicit request in every INVITE.
        let may_talk = attempt.flags.level(true).is_some() || attempt.broadcast;
        // One who is to take the floor from a talker joins only when the call is ready for that.
        let overrides = !is_new && !is_waiting && may_talk && media.implicit_request;
        let stage = if is_waiting || overrides { Stage::Calling } else { Stage::Connected };
        let part =
            Part { call: name.clone(), home: Some(home.clone()), stage, level: Level::Normal };
        self.attach(id, part)?;

        self.affiliate_implicitly(user, &home);
        self.apply_flags(id, attempt.flags.raising());
        if attempt.broadcast && !is_new {
            self.set_broadcast(
                &name,
                Some(Broadcast { by: id, is_whole_call: false, over_at: None }),
            );
        }
        if is_new && self.invites(&name) {
            self.invite_members(&name);
        }
        if let Some(part) = self.part(id).filter(|_| overrides).cloned() {
            self.implicit_requester = Some(id);
            let outcome = self.attach(id, Part { stage: Stage::Connected, ..part });
            self.implicit_requester = None;
            outcome?;
        }
        if !is_waiting {
            self.answer(id, false, may_talk);
        }
        Ok(())
    }

    /// Starts or ends a broadcast within a running call.
    pub(super) fn set_broadcast(&mut self, name: &Name, broadcast: Option<Broadcast>) {
        let Some(call) = self.calls.get_mut(name) else { return };
        let after = broadcast.as_ref().map(|broadcast| broadcast.by);
        let before = std::mem::replace(&mut call.broadcast, broadcast).map(|earlier| earlier.by);
        before.into_iter().chain(after).for_each(|id| self.reseat(id));
        self.refresh_call(name);
    }

    /// The group through which a user may take part in what `dialled` does.
    pub(super) fn home_of(&self, user: &Name, dialled: &Name) -> Result<Name, Reason> {
        self.check_at_home(dialled)?;
        let serving = self.directory.serving(dialled);
        let member = |group| self.directory.member(group, user);
        let (home, _) = member(dialled).or_else(|| member(serving)).ok_or(Reason::NotMember)?;
        let is_enabled =
            |name| self.directory.group_settings(name).is_some_and(|group| group.enabled);
        (is_enabled(home) && is_enabled(serving)).then(|| home.clone()).ok_or(Reason::GroupDisabled)
    }

    /// Whether a user is in as many other calls as the profile allows.
    pub(super) fn is_at_call_limit(&self, user: &Name, call: &Name) -> bool {
        let parts = self.sessions_of(user).filter_map(|(_, session)| session.part.as_ref());
        let others: BTreeSet<&Name> =
            parts.map(|own| &own.call).filter(|&own| own != call).collect();
        let most = self.directory.user(user).map_or(0, |user| user.max_calls.get() as usize);
        others.len() >= most
    }

    /// Checks all that can be checked before anything changes. Returns the user's home group, and
    /// the offer narrowed to the call's codec.
    fn admit(
        &self,
        id: SessionId,
        user: &Name,
        dialled: &Name,
        model: Option<Model>,
        attempt: &Attempt,
    ) -> Result<(Name, Media), Reason> {
        let home = self.home_of(user, dialled)?;
        let serving = self.directory.serving(dialled);
        let group = self.directory.group_settings(serving).ok_or(Reason::UnknownGroup)?;
        let (name, flags) = (call_of(serving), attempt.flags.raising());
        let running = self.calls.get(&name);
        let session = self.sessions.get(&id).ok_or(Reason::NoSuchCall)?;
        let offer = session.media.as_ref().ok_or(Reason::NoSuchCall)?;
        // A client need not know that its group is regrouped into one of another model.
        match (model, self.directory.group_settings(dialled).map(|own| own.model)) {
            _ if attempt.broadcast => {}
            (Some(Model::Chat), Some(Model::Prearranged)) => return Err(Reason::IsPrearranged),
            (Some(Model::Prearranged), Some(Model::Chat)) => return Err(Reason::IsChat),
            _ => {}
        }
        self.check_group_flags(user, serving, flags)?;
        let asked = flags.level(true).unwrap_or_default();
        let level = asked.max(self.condition(serving).0);
        // Only its answer will show what a client without an offer is.
        let is_phone =
            session.is_phone() && !(session.is_presumed && group.phones == Phones::Refuse);
        let listens_only =
            self.directory.member(&home, user).is_some_and(|(_, member)| member.receive_only)
                || (is_phone && group.phones != Phones::Talk);
        let broadcasts = attempt.broadcast || (group.broadcast && running.is_none());
        let starts = broadcasts || (running.is_none() && group.model == Model::Prearranged);
        // A phone cannot affiliate, and an urgent call does it by the way (10.6.2.6.1.1).
        let may_join_unaffiliated = model.unwrap_or(group.model) == Model::Chat
            || is_phone
            || self.is_partner(user)
            || asked > Level::Normal;
        let is_replaced = |&other: &SessionId| {
            !self.is_ringing(other)
                && self.sessions.get(&other).is_some_and(|own| is_same_client(session, own))
        };
        let others = self.rosters.get(&name).map_or(0, |roster| roster.present.len())
            - self.sessions_in(user, &name).filter(is_replaced).count();
        let refusal = if is_phone && group.phones == Phones::Refuse {
            Reason::GroupForbids("clients without floor control")
        } else if broadcasts && !self.enabled_user(user)?.may(Right::Broadcast) {
            Reason::Lacks(Right::Broadcast)
        } else if !self.is_affiliated(user, serving) && !may_join_unaffiliated {
            Reason::NotAffiliated
        } else if starts && listens_only {
            Reason::MayNotInitiate
        } else if asked == Level::Normal && !self.has_room_to_affiliate(user, serving) {
            Reason::TooManyAffiliations
        } else if asked == Level::Normal && self.is_at_call_limit(user, &name) {
            Reason::TooManyCalls
        } else if asked == Level::Normal && !has_place(group, others) {
            Reason::TooManyParticipants
        } else {
            self.check_room(level, running.is_none())?;
            let media = match running.map(|call| (&name, call)) {
                Some(_) if session.is_presumed => Ok(offer.clone()),
                None if session.is_presumed => liked(group, offer),
                Some(call) if session.kind == Kind::PreEstablished => self.carry(id, offer, call),
                Some(call) => self.negotiate(id, offer, call),
                None => choose(group, offer)
                    .or_else(|why| transcoding::instead(group, offer).ok_or(why)),
            };
            return Ok((home, media?));
        };
        Err(refusal)
    }

    /// Releases the sessions that `id` takes the place of: the same client's, and invitations.
    /// Returns whether one of them was waiting for the call to start.
    fn replace_sessions(&mut self, id: SessionId, user: &Name, call: &Name) -> bool {
        let Some(joiner) = self.sessions.get(&id) else { return false };
        let (replaced, kept): (Vec<SessionId>, Vec<SessionId>) = (self.sessions_in(user, call))
            .partition(|other| {
                self.sessions.get(other).is_some_and(|other| is_same_client(joiner, other))
            });
        // A client that restarts without an ID looks like another device.
        let doubtful = kept.into_iter().filter(|_| joiner.client.is_none());
        self.outputs.extend(doubtful.map(Output::Probe));
        let was_calling = replaced
            .iter()
            .any(|&id| self.part(id).is_some_and(|part| part.stage == Stage::Calling));
        replaced.into_iter().for_each(|id| self.release(id, Reason::Replaced));
        was_calling
    }

    pub(super) fn start_group_call(
        &mut self,
        id: SessionId,
        user: &Name,
        serving: &Name,
        media: &Media,
        attempt: &Attempt,
    ) -> Result<(), Reason> {
        let mut call = self.draft_call(user, Some(serving), media);
        let group = self.directory.group_settings(serving).ok_or(Reason::UnknownGroup)?;
        if attempt.broadcast || group.broadcast {
            call.broadcast = Some(Broadcast { by: id, is_whole_call: true, over_at: None });
        } else {
            call.model = group.model;
        }
        let waits = call.model == Model::Prearranged || self.is_uplink(id);
        call.setup = waits.then(|| Setup {
            caller: id,
            answers: group.min_answers.get() as usize,
            awaited: self.required_members(serving).filter(|member| member != user).collect(),
            until: self.stamp() + group.required_timeout.duration(),
            incomplete: false,
        });
        call.setup = self.setup_for_home(&call, id).or(call.setup);
        self.start_call(&call_of(serving), call)
    }

    pub(super) fn required_members<'a>(&'a self, group: &'a Name) -> impl Iterator<Item = Name> {
        self.directory.required(group).cloned()
    }

    pub(super) fn sessions_in(&self, user: &Name, call: &Name) -> impl Iterator<Item = SessionId> {
        let is_in = move |part: &Part| part.call == *call;
        let own = self
            .sessions_of(user)
            .filter(move |(_, own)| !own.is_uplink && own.part.as_ref().is_some_and(is_in));
        own.map(|(id, _)| id)
    }

    pub(super) fn is_ringing(&self, id: SessionId) -> bool {
        self.part(id).is_some_and(|part| matches!(part.stage, Stage::Invited(_)))
    }
}

pub(super) fn has_place(group: &Group, taken: usize) -> bool {
    group.max_participants.is_none_or(|most| taken < most.get() as usize)
}

/// Client IDs decide, or else devices. Where neither is known, a user has one client.
fn is_same_client(one: &Session, other: &Session) -> bool {
    let clients = one.client.as_ref().zip(other.client.as_ref());
    let devices = one.device.as_ref().zip(other.device.as_ref());
    clients.or(devices).is_none_or(|(one, other)| one == other)
}
