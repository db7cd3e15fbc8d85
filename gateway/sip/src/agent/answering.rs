//! A client's first INVITE (TS 24.379, 8.2, 10.1 and 11.1).

use floorcast_core::Id;
use floorcast_core::directory::{Model, Owner};
use floorcast_core::exchange::{Answer, Attempt, Flags, Media, Reason, SessionId, Target};
use floorcast_core::floor::Level;
use floorcast_core::plane::Plane;

use super::conversation::{BACKSTOP, Conversation, State};
use super::partner::Side;
use super::refusal::warn;
use super::session_timer::SessionTimer;
use super::{Outcome, Refusal, Request, Server, keying};
use crate::body::{Content, Description, Info};
use crate::{Dialog, Message};

impl<P: Plane> Server<'_, P> {
    pub(super) fn on_invite(
        &mut self,
        Request { incoming, reply, user, content }: Request<'_>,
    ) -> Outcome {
        let (message, settings) = (&incoming.message, &self.agent.settings);
        let tag = reply.echo.tag("To").unwrap_or_default().to_owned();
        let dialog = Dialog::accept(incoming, &tag, &settings.listeners);
        let dialog = dialog.ok_or_else(|| Refusal::new(400, "an INVITE needs a Contact"))?;
        let timer =
            SessionTimer::asked_by(message, settings.session_expires, self.exchange.stamp())?;
        let partner = self.exchange.is_partner(&user).then_some(Side::Callee);
        let dialog = if partner.is_some() { dialog.pinned(true) } else { dialog };
        let attempt = if partner.is_some() { None } else { self.attempt(message, &content)? };
        let Content { sdp, info, .. } = content;
        let Description { mut media, layout } =
            sdp.ok_or_else(|| Refusal::new(488, "an INVITE needs an SDP offer"))?;
        keying::take_offer(&mut media, keying::is_private(incoming), None)?;
        let (session, answer) = match attempt {
            Some(attempt) => (self.exchange.call(&user, info.client_id, media, attempt)?, None),
            None if partner.is_some() => {
                (self.take_partner_call(&user, message, &info, media)?, None)
            }
            None => {
                let (session, answer) =
                    self.exchange.pre_establish(&user, info.client_id, media)?;
                (session, Some(answer))
            }
        };
        let (state, level) =
            (State::Called(reply.clone()), info.flags.level(true).unwrap_or_default());
        let (said, is_stale) = Default::default();
        self.add_conversation(
            tag,
            Conversation { session, dialog, state, timer, layout, said, level, is_stale, partner },
        );
        answer.inspect(|answer| self.accept_call(session, answer, false));
        Ok(None)
    }

    /// The call that a request asks for; none if it is for the service itself.
    pub(super) fn attempt(
        &self,
        message: &Message,
        content: &Content,
    ) -> Result<Option<Attempt>, Refusal> {
        let Info { session_type, flags, broadcast, .. } = &content.info;
        let model = match session_type.as_deref() {
            Some("chat") => Some(Model::Chat),
            Some("prearranged") => Some(Model::Prearranged),
            None | Some("private" | "pre-established") => None,
            Some(other) => {
                return Err(Refusal::new(488, format_args!("there are no {other} calls")));
            }
        };
        let is_private = session_type.as_deref() == Some("private");
        let dialled: Option<Id> = message.uri().parse().ok();
        let directory = self.exchange.directory();
        let rejoined = dialled
            .as_ref()
            .filter(|own| own.user().starts_with("call-") && directory.owner(own).is_none());
        let target = match (rejoined, self.addressee(message, content)) {
            (Some(identity), _) => Target::Rejoin(identity.user().into()),
            (_, Some(id)) if is_private || matches!(directory.owner(&id), Some(Owner::User(_))) => {
                Target::User(id, answer_mode(message, is_private))
            }
            (_, Some(id)) => Target::Group(id, model),
            _ if is_private => return Err(Reason::UnknownCallee.into()),
            _ if flags.level(true).is_some() => Target::EmergencyGroup,
            _ if model.is_none() && dialled.as_ref().is_some_and(|own| self.is_service(own)) => {
                return Ok(None);
            }
            _ => return Err(Reason::UnknownGroup.into()),
        };
        Ok(Some(Attempt { target, flags: *flags, broadcast: *broadcast }))
    }

    /// Whom a request is for: as its body says, or else its Request-URI or its To header.
    pub(super) fn addressee(&self, message: &Message, content: &Content) -> Option<Id> {
        let listed = content.entries.first().and_then(|entry| entry.parse().ok());
        let written = [Some(message.uri()), message.address("To").map(|to| to.uri)];
        let mut written = written.into_iter().filter_map(|uri| uri?.parse().ok());
        let known = || written.find(|id| self.exchange.directory().owner(id).is_some());
        listed.or(content.info.request_uri.clone()).or_else(known)
    }

    pub(super) fn ring(&mut self, session: SessionId) {
        let Some(tag) = self.agent.tags.get(&session) else { return };
        if let Some(Conversation { state: State::Called(reply), .. }) =
            self.agent.conversations.get(tag)
        {
            self.send(reply.send(self.as_focus(reply.status(180), tag)));
        }
    }

    pub(super) fn accept_call(&mut self, session: SessionId, media: &Media, incomplete: bool) {
        let Some(tag) = self.agent.tags.get(&session).cloned() else { return };
        let now = self.exchange.stamp();
        let Some(conversation) = self.agent.conversations.get_mut(&tag) else { return };
        let State::Called(reply) = conversation.state.clone() else { return };
        conversation.state = State::Accepting { has_offered: false, until: now + BACKSTOP };
        conversation.timer.since = now;
        // One who joins a call that is urgent already learns it here.
        let level = self.exchange.context(session).map_or(Level::Normal, |call| call.level);
        let told = std::mem::replace(&mut conversation.level, level);
        let info = (told != level && media.floor.is_some())
            .then(|| Info { flags: Flags::between(told, level), ..Info::default() }.write());
        let parts = [conversation.describe(media)].into_iter().chain(info);
        let response = conversation.timer.confirm(reply.status(200)).containing(parts);
        let warning =
            incomplete.then_some("111 group call proceeded without all required group members");
        self.agent.unanswered.remove(&reply.transaction);
        self.send(reply.send(self.as_focus(warn(response, &reply, warning), &tag)));
    }

    pub(super) fn on_cancel(&mut self, transaction: u64) {
        if let Some(tag) = self.agent.unanswered.get(&transaction).cloned() {
            self.abandon(&tag, Reason::Left);
        }
    }

    /// Clients are set up with service identities of many forms, which nearly all say `mcptt`.
    fn is_service(&self, id: &Id) -> bool {
        *id == self.agent.settings.service || id.host().is_empty() || id.user().contains("mcptt")
    }
}

/// RFC 5373. An ordinary phone's call rings.
pub(super) fn answer_mode(message: &Message, is_mcptt: bool) -> Answer {
    if message.has("Priv-Answer-Mode", "Auto") {
        Answer::Forced
    } else if message.has("Answer-Mode", "Auto")
        || (is_mcptt && !message.has("Answer-Mode", "Manual"))
    {
        Answer::Automatic
    } else {
        Answer::Manual
    }
}
