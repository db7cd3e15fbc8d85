//! Temporary groups (TS 23.179, 10.4.4). Running calls are merged and split by moving legs, so
//! their clients keep their ports and need no signalling.

use super::call::call_of;
use super::session::{Part, Stage};
use super::{Exchange, Output, Reason, SessionId};
use crate::Id;
use crate::directory::{Batch, Group, Right};
use crate::plane::Plane;
use crate::spec::with_defaults;
use crate::value::Name;

impl<P: Plane> Exchange<P> {
    /// Whether a user may make and tear down temporary groups, and here.
    pub fn check_regroup(&self, user: &Name) -> Result<(), Reason> {
        if !self.enabled_user(user)?.may(Right::Regroup) {
            return Err(Reason::Lacks(Right::Regroup));
        }
        self.rules.homes.of_directory().map_or(Ok(()), |post| Err(Reason::Elsewhere(post)))
    }

    /// A user makes a temporary group out of `parts`, with the settings of `pattern` or else of the
    /// first of them. With no parts, the user tears one down.
    pub fn regroup(
        &mut self,
        user: &Name,
        id: &Id,
        parts: Vec<Id>,
        pattern: Option<&Id>,
    ) -> Result<(), Reason> {
        self.check_regroup(user)?;
        let find = |id: &Id| {
            let name = self.directory.group_named_by(id).ok_or(Reason::UnknownGroup)?;
            self.directory
                .group_settings(name)
                .map(|group| (name, group))
                .ok_or(Reason::UnknownGroup)
        };
        let entry = match pattern.or(parts.first()).filter(|_| !parts.is_empty()) {
            None => match find(id)? {
                (name, group) if !group.regroups.is_empty() => (name.clone(), None),
                _ => return Err(Reason::Invalid(format!("{id} is not a temporary group"))),
            },
            Some(pattern) => {
                let name: Name =
                    id.user().parse().map_err(|why: &str| Reason::Invalid(why.into()))?;
                if self.directory.group_settings(&name).is_some() {
                    return Err(Reason::Invalid(format!("there is a group `{name}` already")));
                }
                let bare: Group = with_defaults(serde_json::json!({"id": id, "regroups": parts}));
                let Group { id, regroups, members, aliases, priority, security_level, .. } = bare;
                let settings = find(pattern)?.1.clone();
                (
                    name,
                    Some(Group {
                        id,
                        regroups,
                        members,
                        aliases,
                        priority,
                        security_level,
                        home: None,
                        ..settings
                    }),
                )
            }
        };
        let outcome = self.begin_provision(Batch { groups: vec![entry], ..Batch::default() });
        outcome.map(drop).map_err(|fault| Reason::Invalid(fault.error.to_string()))
    }

    /// Moves some sessions of a call to the calls that now serve their groups. Returns the call
    /// that each was to go to.
    pub(super) fn rehome(&mut self, from: &Name, sessions: Vec<SessionId>) -> Vec<Name> {
        let talkers = self.talkers(from);
        let mut moves: Vec<(SessionId, Name, bool)> = (sessions.into_iter())
            .filter_map(|id| {
                let session = self.sessions.get(&id)?;
                let part = session
                    .part
                    .as_ref()
                    .filter(|part| part.call == *from && self.ending_of(id).is_none())?;
                let group = self.directory.serving(part.home.as_ref()?);
                let is_moving =
                    call_of(group) != *from && self.directory.group_settings(group).is_some();
                is_moving.then(|| (id, group.clone(), talkers.contains(&session.leg(id))))
            })
            .collect();
        // Talkers go last, so that no listener is left behind to be told that the floor is idle.
        moves.sort_by_key(|&(.., talks)| talks);
        for (id, group, talks) in &moves {
            self.implicit_requester = talks.then_some(*id);
            let outcome = self.transfer(*id, from, group);
            self.implicit_requester = None;
            match outcome {
                // A talker goes on in the new call, if nobody stronger talks there.
                Ok(()) if *talks => self.request_floor(*id),
                Ok(()) => {}
                Err(reason) => self.release(*id, reason),
            }
        }
        moves.iter().map(|(_, group, _)| call_of(group)).collect()
    }

    fn transfer(&mut self, id: SessionId, from: &Name, group: &Name) -> Result<(), Reason> {
        self.check_at_home(group)?;
        let to = call_of(group);
        self.user_of(id).cloned().inspect(|user| self.release_ended(user));
        let source = self.calls.get(from).ok_or(Reason::NoSuchCall)?.clone();
        if self.calls.get(&to).is_none() {
            let mut call = super::Call { group: Some(group.clone()), due: None, ..source.clone() };
            (call.number, call.idle_since) = (self.next_id(), Some(self.stamp()));
            if call.broadcast.is_none() && call.setup.is_none() {
                call.model =
                    self.directory.group_settings(group).ok_or(Reason::UnknownGroup)?.model;
            }
            self.start_call(&to, call)?;
        } else if source.setup.is_none() {
            self.establish(&to);
        }
        let (session, call) =
            self.sessions.get(&id).zip(self.calls.get(&to)).ok_or(Reason::NoSuchCall)?;
        session.described().map(|media| self.carry(id, media, (&to, call))).transpose()?;
        if self.sessions_in(&session.user, &to).any(|other| {
            let other = self.sessions.get(&other);
            other
                .is_some_and(|own| (&own.client, &own.device) == (&session.client, &session.device))
        }) {
            return Err(Reason::Replaced);
        }
        let part = session.part.clone().ok_or(Reason::NoSuchCall)?;
        let is_answered = part.stage == Stage::Calling
            && call.setup.as_ref().is_none_or(|setup| setup.caller != id);
        let stage = if is_answered { Stage::Connected } else { part.stage };
        self.detach(id, &Reason::Replaced);
        self.attach(id, Part { call: to, stage, ..part })?;
        if is_answered {
            self.answer(id, false, true);
        } else if self.condition(group).0 != self.told_level(from) {
            self.outputs.push_back(Output::Update(id));
        }
        Ok(())
    }

    /// The level that a call's participants believe it to have.
    fn told_level(&self, call: &Name) -> crate::floor::Level {
        self.board
            .call(call.as_str(), self.now)
            .map(|call| call.spec.floor.level)
            .unwrap_or_default()
    }
}
