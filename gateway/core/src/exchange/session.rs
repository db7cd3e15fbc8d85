//! A session: one client's media, and its part in a call.

use std::fmt;
use std::net::SocketAddr;
use std::num::ParseIntError;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::call::Roster;
use super::negotiation::presumed_offer;
use super::pre_established::Command;
use super::{Attempt, Client, Exchange, Flags, Media, Output, Reason, Target, compound};
use crate::Stamp;
use crate::floor::Level;
use crate::ledger::Record;
use crate::plane::Plane;
use crate::value::Name;

/// Identifies a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SessionId(pub u64);

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for SessionId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        text.parse().map(Self)
    }
}

/// How a session relates to calls.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// It is made for one call.
    OnDemand,
    /// It carries one call after another (TS 23.179, 10.5).
    PreEstablished,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Session {
    pub user: Name,
    /// The MCPTT client ID, which tells a user's devices apart.
    pub client: Option<String>,
    /// The same, for a client that has registered here.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_release_13: bool,
    pub kind: Kind,
    /// The client's side; none until an invited one has answered.
    pub media: Option<Media>,
    /// It called without an offer, so `media` is only presumed until it answers ours.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_presumed: bool,
    /// The call on the switchboard that its leg is in.
    pub seat: Option<Name>,
    /// The gateway's two addresses, as the client knows them.
    pub told: Option<[SocketAddr; 2]>,
    pub part: Option<Part>,
    pub command: Option<Command>,
    /// It leads to the partner that arbitrates, and has no leg.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_uplink: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Part {
    pub call: Name,
    /// The group through which the user is in the call.
    pub home: Option<Name>,
    pub stage: Stage,
    /// The level that this session has raised the call to.
    pub level: Level,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stage {
    /// It made the call, and waits for answers.
    Calling,
    /// It is waited for until then.
    Invited(Stamp),
    Connected,
}

impl Record for Session {
    const TABLE: &'static str = "session";

    fn due(&self) -> Option<Stamp> {
        self.command.as_ref().map(|command| command.due).or(match self.part.as_ref()?.stage {
            Stage::Invited(until) => Some(until),
            Stage::Calling | Stage::Connected => None,
        })
    }
}

impl Session {
    pub fn leg(&self, id: SessionId) -> Name {
        compound(&self.user, id)
    }

    /// The client's side, once it has given it.
    pub fn described(&self) -> Option<&Media> {
        self.media.as_ref().filter(|_| !self.is_presumed)
    }

    /// Whether its client has no floor control of its own.
    pub fn is_phone(&self) -> bool {
        self.media.as_ref().is_some_and(|media| media.floor.is_none())
    }
}

impl<P: Plane> Exchange<P> {
    /// A user makes or joins a call, with a session of its own. The answer follows as an output.
    pub fn call(
        &mut self,
        user: &Name,
        client: Option<String>,
        offer: Media,
        attempt: Attempt,
    ) -> Result<SessionId, Reason> {
        self.call_from(user, &Client { id: client, ..Client::default() }, offer, attempt)
    }

    /// The same, where more is known of the client. After a refusal, another offer can be tried.
    pub fn call_from(
        &mut self,
        user: &Name,
        client: &Client,
        offer: Media,
        attempt: Attempt,
    ) -> Result<SessionId, Reason> {
        let id = self.add_session(user, None, Kind::OnDemand, Some(offer));
        self.place_call(id, client, attempt)
    }

    /// The same for a client that has made no offer. The output has ours, in place of an answer,
    /// and the client's answer goes to [`Self::handle_answer`].
    pub fn call_without_offer(
        &mut self,
        user: &Name,
        client: &Client,
        is_mcptt: bool,
        attempt: Attempt,
    ) -> Result<SessionId, Reason> {
        let id = self.add_session(user, None, Kind::OnDemand, Some(presumed_offer(is_mcptt)));
        if let Some(session) = self.sessions.get_mut(&id) {
            session.is_presumed = true;
        }
        self.place_call(id, client, attempt)
    }

    /// Adds to what is known of a session's client.
    pub fn describe_client(&mut self, id: SessionId, client: &Client) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.client = session.client.take().or_else(|| client.id.clone());
        session.device = client.device.clone().or(session.device.take());
        if client.is_release_13
            && !std::mem::replace(&mut session.is_release_13, true)
            && session.seat.is_some()
        {
            self.reseat(id);
        }
    }

    /// The client offers other media, or changes the call's level. Returns the answer; on refusal
    /// nothing has changed.
    pub fn modify(
        &mut self,
        id: SessionId,
        offer: Option<Media>,
        flags: Flags,
    ) -> Result<Media, Reason> {
        self.check_flags(id, flags)?;
        // Clients repeat their first offer to refresh a session, and that asks for nothing.
        let asks = |offer: &&Media| offer.implicit_request && flags.level(true).is_some();
        let takes_grant = offer.as_ref().filter(asks).map(|offer| offer.granted);
        offer.map_or(Ok(()), |offer| self.change_media(id, offer))?;
        self.implicit_requester = takes_grant.map(|_| id);
        self.apply_flags(id, flags);
        self.implicit_requester = None;
        let mut answer = self.terms(id).ok_or(Reason::NoSuchCall)?;
        if let Some(takes_grant) = takes_grant {
            self.request_implicitly(id, takes_grant, &mut answer);
        }
        Ok(answer)
    }

    /// The client has the answer, and so knows where floor messages come from.
    pub fn confirm(&mut self, id: SessionId) {
        if let Some((call, leg)) = self.seat_of(id) {
            _ = self.board.remind(call.as_str(), leg.as_str(), self.now);
        }
    }

    /// The user pressed a key, and it was signalled.
    pub fn press_key(&mut self, id: SessionId, key: char) {
        if let Some((call, leg)) = self.seat_of(id) {
            _ = self.board.press_key(call.as_str(), leg.as_str(), key, self.now);
        }
    }

    /// The client has ended the session, refused it, or is lost.
    pub fn close(&mut self, id: SessionId, reason: Reason) {
        self.detach(id, &reason);
        self.discard(id);
    }

    /// Whether there is such a session.
    pub fn has_session(&self, id: SessionId) -> bool {
        self.sessions.get(&id).is_some()
    }

    /// Whose session it is.
    pub fn user_of(&self, id: SessionId) -> Option<&Name> {
        self.sessions.get(&id).map(|session| &session.user)
    }

    /// Every session.
    pub fn sessions(&self) -> impl Iterator<Item = SessionId> {
        self.sessions.iter().map(|(&id, _)| id)
    }

    /// A user's sessions.
    pub fn sessions_of_user(&self, user: &Name) -> Vec<SessionId> {
        self.sessions_of(user).map(|(id, _)| id).collect()
    }

    /// How many sessions there are.
    pub fn session_count(&self) -> usize {
        self.by_user.len()
    }

    fn place_call(
        &mut self,
        id: SessionId,
        client: &Client,
        attempt: Attempt,
    ) -> Result<SessionId, Reason> {
        self.describe_client(id, client);
        self.dial(id, attempt).map(|()| id).inspect_err(|_| {
            self.discard(id);
            // A call that was made for it ends now, so that the next attempt does not join it.
            self.settle();
        })
    }

    pub(super) fn dial(&mut self, id: SessionId, attempt: Attempt) -> Result<(), Reason> {
        let name = self.sessions.get(&id).ok_or(Reason::NoSuchCall)?.user.clone();
        self.release_ended(&name);
        let user = self.enabled_user(&name)?;
        let named = |id| self.directory.group_named_by(id).cloned().ok_or(Reason::UnknownGroup);
        let (group, model) = match &attempt.target {
            Target::User(callee, answer) => {
                return self.call_user(id, &name, callee, *answer, attempt.flags);
            }
            Target::Group(group, model) => (named(group)?, *model),
            Target::EmergencyGroup => {
                (named(user.emergency_group.as_ref().ok_or(Reason::UnknownGroup)?)?, None)
            }
            Target::Rejoin(identity) => (self.group_of_identity(identity)?, None),
        };
        self.call_group(id, &name, &group, model, &attempt)
    }

    pub(super) fn add_session(
        &mut self,
        user: &Name,
        client: Option<String>,
        kind: Kind,
        media: Option<Media>,
    ) -> SessionId {
        let (id, user) = (SessionId(self.next_id()), user.clone());
        self.by_user.insert((user.clone(), id));
        let session = Session {
            user,
            client,
            device: None,
            is_release_13: false,
            kind,
            media,
            is_presumed: false,
            seat: None,
            told: None,
            part: None,
            command: None,
            is_uplink: false,
        };
        self.sessions.insert(id, session);
        id
    }

    /// Takes a session out of its call, and ends it unless it is pre-established.
    pub(super) fn release(&mut self, id: SessionId, reason: Reason) {
        if self.sessions.get(&id).is_some_and(|session| session.kind == Kind::PreEstablished) {
            self.disconnect(id, reason);
        } else {
            self.drop_session(id, reason);
        }
    }

    /// Ends a session of any kind.
    pub(super) fn drop_session(&mut self, id: SessionId, reason: Reason) {
        if self.has_session(id) {
            self.close(id, reason.clone());
            self.outputs.push_back(Output::Release(id, reason));
        }
    }

    pub(super) fn discard(&mut self, id: SessionId) {
        self.unseat(id);
        if let Some(session) = self.sessions.remove(&id) {
            self.by_user.remove(&(session.user, id));
        }
    }

    pub(super) fn sessions_of(&self, user: &Name) -> impl Iterator<Item = (SessionId, &Session)> {
        let own = (user.clone(), SessionId(0))..=(user.clone(), SessionId(u64::MAX));
        self.by_user.range(own).filter_map(|&(_, id)| Some((id, self.sessions.get(&id)?)))
    }

    pub(super) fn part(&self, id: SessionId) -> Option<&Part> {
        self.sessions.get(&id)?.part.as_ref()
    }

    pub(super) fn part_mut(&mut self, id: SessionId) -> Option<&mut Part> {
        self.sessions.get_mut(&id)?.part.as_mut()
    }

    pub(super) fn on_session_due(&mut self, id: SessionId) {
        match self.sessions.get(&id) {
            Some(Session { command: Some(_), .. }) => self.repeat_command(id),
            _ => self.release(id, Reason::Unreachable),
        }
    }

    /// Rebuilds what is derived from the stored calls and sessions, and gives each its leg.
    pub(super) fn resume_sessions(&mut self) {
        for (name, call) in self.calls.iter() {
            self.rosters.insert(name.clone(), Roster::default());
            self.unreviewed.insert(name.clone());
            self.last_id = self.last_id.max(call.number);
        }
        let mut callless = Vec::new();
        for (&id, session) in self.sessions.iter() {
            self.by_user.insert((session.user.clone(), id));
            self.last_id = self.last_id.max(id.0);
            let Some(part) = &session.part else { continue };
            match self.rosters.get_mut(&part.call) {
                Some(roster) => roster.enter(id, part.stage, session.is_uplink),
                None => callless.push((id, part.call.clone())),
            }
        }
        // Their call was over, and they were still to be released.
        callless.iter().for_each(|&(id, _)| self.drop_session(id, Reason::NoSuchCall));
        callless.iter().for_each(|(_, call)| _ = self.board.remove_call(call.as_str()));
        for call in self.unreviewed.clone() {
            self.refresh_call(&call);
        }
        for (_, id) in self.by_user.clone() {
            self.reseat(id);
        }
    }
}
