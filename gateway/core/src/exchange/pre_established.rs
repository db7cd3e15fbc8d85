//! Sessions that carry one call after another, by Connect and Disconnect (TS 24.380, clause 9).

use std::time::Duration;

use floorcast_wire::mcpc;
use serde::{Deserialize, Serialize};

use super::call::Call;
use super::negotiation::conform;
use super::session::{Part, Stage};
use super::{Answer, Attempt, CallKind, Exchange, Kind, Media, Reason, SessionId};
use crate::Stamp;
use crate::floor::Level;
use crate::plane::Plane;
use crate::spec::FloorProfile;
use crate::value::Name;

/// T55 and T56.
const REPEAT_AFTER: Duration = Duration::from_secs(2);
/// C55 and C56.
const SENDS: u8 = 3;
/// The most pre-established sessions of one user.
const MOST_SESSIONS: usize = 16;

/// A Connect or a Disconnect that has not been acknowledged.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Command {
    datagram: Vec<u8>,
    sent: u8,
    pub due: Stamp,
}

impl<P: Plane> Exchange<P> {
    /// A client sets up a session for later calls. Returns it, and the answer.
    pub fn pre_establish(
        &mut self,
        user: &Name,
        client: Option<String>,
        offer: Media,
    ) -> Result<(SessionId, Media), Reason> {
        self.enabled_user(user)?;
        self.check_room(Level::Normal, false)?;
        let media = offer.floor.and(offer.codecs().next()).and_then(|codec| offer.narrowed(codec));
        let media =
            media.ok_or_else(|| Reason::Media("it needs a codec and floor control".into()))?;
        let own = self.sessions_of(user).filter(|(_, own)| own.kind == Kind::PreEstablished);
        // A client that restarts leaves its sessions behind, so the oldest gives way.
        let own: Vec<SessionId> = own.map(|(id, _)| id).collect();
        if let Some(&oldest) = own.first().filter(|_| own.len() >= MOST_SESSIONS) {
            self.drop_session(oldest, Reason::Replaced);
        }
        let id = self.add_session(user, client, Kind::PreEstablished, Some(media));
        let answer = self.seat(id).and_then(|()| self.terms(id).ok_or(Reason::Overloaded));
        answer.inspect_err(|_| self.discard(id)).map(|answer| (id, answer))
    }

    /// A client makes or joins a call with its pre-established session, leaving any that it is in.
    /// Connect follows, or Disconnect if the call fails.
    pub fn call_with(
        &mut self,
        id: SessionId,
        attempt: Attempt,
        implicit_request: bool,
    ) -> Result<(), Reason> {
        let session = self.sessions.get_mut(&id).filter(|own| own.kind == Kind::PreEstablished);
        let media = session.and_then(|own| own.media.as_mut()).ok_or(Reason::NoSuchCall)?;
        media.implicit_request = implicit_request;
        self.leave_call(id);
        self.dial(id, attempt).inspect_err(|_| self.reseat(id))
    }

    /// A client leaves its call, and keeps its pre-established session.
    pub fn leave_call(&mut self, id: SessionId) {
        if self.part(id).is_some() {
            self.release(id, Reason::Left);
        }
    }

    /// Whether there is such a session, and it outlasts its calls.
    pub fn is_pre_established(&self, id: SessionId) -> bool {
        self.sessions.get(&id).is_some_and(|session| session.kind == Kind::PreEstablished)
    }

    /// The user's newest session that could carry a call. One that is to ring needs SIP (10.5.1).
    pub(super) fn idle_session(&self, user: &Name, call: &Call) -> Option<SessionId> {
        let is_by_media = call.answer != Answer::Manual && call.media.floor.is_some();
        let idle = self.sessions_of(user).filter(|(_, session)| {
            let suits = |media: &Media| {
                !media.is_held()
                    && conform(media, &call.media).is_ok_and(|own| own.modes() == media.modes())
            };
            session.kind == Kind::PreEstablished
                && session.part.is_none()
                && session.media.as_ref().is_some_and(suits)
        });
        idle.last().map(|(id, _)| id).filter(|_| is_by_media && call.media.key_management.is_none())
    }

    pub(super) fn connect(&mut self, id: SessionId, incomplete: bool) {
        let Some(mut call) = self.describe_call(id) else { return };
        call.media_lines = self.sessions.get(&id).and_then(|own| Some(own.media.as_ref()?.lines));
        call.warning = incomplete
            .then(|| "111 group call proceeded without all required group members".into());
        self.command(id, &mcpc::Message::Connect(call));
    }

    pub(super) fn disconnect(&mut self, id: SessionId, reason: Reason) {
        let call = self.describe_call(id);
        let profile = self
            .seat_of(id)
            .and_then(|(call, leg)| self.board.floor_profile(call.as_str(), leg.as_str()));
        self.detach(id, &reason);
        self.reseat(id);
        let Some(mcpc::Call { session_type, identity, .. }) = call else { return };
        let cause = match (&reason, session_type) {
            // Such a client discards a Disconnect with a Reason Cause.
            _ if profile == Some(FloorProfile::Release13) => None,
            (Reason::Busy, _) => Some(0),
            (Reason::HangTime, _) => Some(4),
            (Reason::Alone, _) => Some(5),
            (Reason::TooFewAnswers | Reason::RequiredMissing, _) => Some(6),
            (Reason::MaxDuration, 1) => Some(8),
            (Reason::MaxDuration, _) => Some(7),
            _ => None,
        };
        let call = mcpc::Call { session_type, identity, ..mcpc::Call::default() };
        self.command(id, &mcpc::Message::Disconnect(call, cause));
    }

    pub(super) fn on_acknowledge(&mut self, id: SessionId, code: u16) {
        if self.sessions.get_mut(&id).and_then(|session| session.command.take()).is_none() {
            return;
        }
        match (self.part(id).cloned(), code) {
            (None, _) => {}
            (Some(part @ Part { stage: Stage::Invited(_), .. }), mcpc::ACCEPTED) => {
                if let Err(reason) = self.attach(id, Part { stage: Stage::Connected, ..part }) {
                    self.drop_session(id, reason);
                }
            }
            (Some(_), mcpc::ACCEPTED) => self.confirm(id),
            (Some(_), mcpc::BUSY) => self.release(id, Reason::Busy),
            (Some(_), _) => self.release(id, Reason::Declined),
        }
    }

    /// A client that never answers a Connect is gone, and so is its session.
    pub(super) fn repeat_command(&mut self, id: SessionId) {
        let due = self.stamp() + REPEAT_AFTER;
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let Some(command) = session.command.take_if(|command| command.sent < SENDS) else {
            session.command = None;
            if let Some(Part { call, .. }) = session.part.clone() {
                let user = session.user.clone();
                self.drop_session(id, Reason::Unreachable);
                self.invite_again(&call, &user);
            }
            return;
        };
        let mut datagram = command.datagram.clone();
        session.command = Some(Command { sent: command.sent + 1, due, ..command });
        if let Some((call, leg)) = self.seat_of(id) {
            _ = self.board.transmit(call.as_str(), leg.as_str(), |ssrc| {
                datagram.splice(4..8, ssrc.to_be_bytes());
                datagram
            });
        }
    }

    /// The client may have restarted, and be there to answer by SIP.
    fn invite_again(&mut self, call: &Name, user: &Name) {
        let caller = self.calls.get(call).map(|call| &call.caller);
        if caller.is_some_and(|caller| caller != user) && self.invites(call) {
            self.invite(call, user);
        }
    }

    fn command(&mut self, id: SessionId, message: &mcpc::Message) {
        let command = Command { datagram: message.encode(0), sent: 0, due: self.stamp() };
        if let Some(session) = self.sessions.get_mut(&id) {
            session.command = Some(command);
            self.repeat_command(id);
        }
    }

    fn describe_call(&self, id: SessionId) -> Option<mcpc::Call> {
        let context = self.context(id)?;
        Some(mcpc::Call {
            session_type: match context.kind {
                CallKind::Private(_) => 1,
                CallKind::Prearranged => 3,
                CallKind::Chat => 4,
            },
            identity: format!("sip:{}@{}", context.identity, self.rules.host),
            group: context.group.map(|group| group.to_string()),
            inviting_user: self.directory.user(&context.caller).map(|user| user.id.to_string()),
            ..mcpc::Call::default()
        })
    }
}
