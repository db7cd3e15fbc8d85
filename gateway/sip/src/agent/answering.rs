//! A client's first INVITE (TS 24.379, 8.2, 10.1 and 11.1).

use floorcast_core::Id;
use floorcast_core::directory::{Model, Owner};
use floorcast_core::exchange::{Answer, Attempt, Client, Flags, Media, Reason, SessionId, Target};
use floorcast_core::floor::Level;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::conversation::{BACKSTOP, Conversation, State, is_mcptt};
use super::partner::Side;
use super::provisional::Reliable;
use super::refusal::warn;
use super::session_timer::SessionTimer;
use super::{Outcome, Refusal, Request, Server, keying};
use crate::body::{Content, Description, Info, Layout};
use crate::{Dialog, Incoming, Message};

impl<P: Plane> Server<'_, P> {
    pub(super) fn on_invite(
        &mut self,
        Request { incoming, reply, user, client, content }: Request<'_>,
    ) -> Outcome {
        let (message, settings) = (&incoming.message, &self.agent.settings);
        let tag = reply.echo.tag("To").unwrap_or_default().to_owned();
        let dialog = Dialog::accept(incoming, &tag, &settings.listeners);
        let dialog = dialog.ok_or_else(|| Refusal::new(400, "an INVITE needs a Contact"))?;
        let timer =
            SessionTimer::asked_by(message, settings.session_expires, self.exchange.stamp())?;
        let partner = self.exchange.is_partner(&user).then_some(Side::Callee);
        let dialog = if partner.is_some() { dialog.pinned(true) } else { dialog };
        let attempt =
            if partner.is_some() { None } else { self.attempt(&user, message, &content)? };
        let is_pre_established = attempt.is_none() && partner.is_none();
        let Content { sdp, alternatives, info, .. } = content;
        let owes_offer = sdp.is_none();
        let (session, layout) = match (sdp, attempt) {
            (Some(first), attempt) => first_accepted(first, alternatives, |offer| {
                self.take_offer(incoming, (&user, &client), &info, offer, attempt.as_ref())
            })?,
            (None, Some(attempt)) => {
                let is_mcptt = is_mcptt(message) || info != Info::default();
                let session =
                    self.exchange.call_without_offer(&user, &client, is_mcptt, attempt.clone());
                (session.map_err(|reason| Refusal::of_call(reason, &attempt))?, Layout::default())
            }
            (None, None) => return Err(Refusal::new(488, "this INVITE needs an SDP offer")),
        };
        let conversation = Conversation {
            level: info.flags.level(true).unwrap_or_default(),
            partner,
            owes_offer,
            reliable: Reliable::required_by(message, self.agent.tokens.number()),
            ..Conversation::new(
                (&user, session),
                dialog,
                State::Called(reply.clone()),
                timer,
                layout,
            )
        };
        self.add_conversation(tag, conversation);
        if is_pre_established && let Some(answer) = self.exchange.terms(session) {
            self.accept_call(session, &answer, false);
        }
        Ok(None)
    }

    /// Makes the session of an offer: for a call, for a partner, or else for later calls.
    fn take_offer(
        &mut self,
        incoming: &Incoming,
        (user, client): (&Name, &Client),
        info: &Info,
        mut offer: Media,
        attempt: Option<&Attempt>,
    ) -> Result<SessionId, Refusal> {
        keying::take_offer(&mut offer, keying::is_private(incoming), None)?;
        if let Some(attempt) = attempt {
            let session = self.exchange.call_from(user, client, offer, attempt.clone());
            return session.map_err(|reason| Refusal::of_call(reason, attempt));
        }
        if self.exchange.is_partner(user) {
            return self.take_partner_call(user, &incoming.message, info, offer);
        }
        let (session, _) = self.exchange.pre_establish(user, None, offer)?;
        self.exchange.describe_client(session, client);
        Ok(session)
    }

    /// The call that a request asks for; none if it is for the service itself.
    pub(super) fn attempt(
        &self,
        user: &Name,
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
        let target = match (rejoined, self.addressee(user, message, content)) {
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

    pub(super) fn accept_call(&mut self, session: SessionId, media: &Media, incomplete: bool) {
        let Some(tag) = self.agent.tags.get(&session).cloned() else { return };
        let now = self.exchange.stamp();
        let Some(conversation) = self.agent.conversations.get_mut(&tag) else { return };
        let State::Called(reply) = conversation.state.clone() else { return };
        let has_offered = conversation.owes_offer;
        if has_offered {
            conversation.layout = Layout::of(media);
        }
        conversation.state = State::Accepting { has_offered, until: now + BACKSTOP };
        conversation.timer.since = now;
        // One who joins a call that is urgent already learns it here.
        let level = self.exchange.context(session).map_or(Level::Normal, |call| call.level);
        let told = std::mem::replace(&mut conversation.level, level);
        let info = (told != level && media.floor.is_some())
            .then(|| Info { flags: Flags::between(told, level), ..Info::default() }.write());
        let mut media = media.clone();
        if has_offered {
            conversation.offer_key(&mut media);
        }
        let parts = [conversation.describe(&media)].into_iter().chain(info);
        let response = conversation.timer.confirm(reply.status(200)).containing(parts);
        let warning = if incomplete {
            Some("111 group call proceeded without all required group members")
        } else {
            self.exchange.has_joined_late(session).then_some("123 MCPTT session already exists")
        };
        // A phone shows this identity as the party that it is connected to (RFC 3325).
        let dialled =
            reply.echo.address("To").and_then(|to| to.id()).filter(|_| media.floor.is_none());
        let identity = dialled.as_ref().unwrap_or(&self.agent.settings.service).escaped();
        let response = response.with("P-Asserted-Identity", format_args!("<{identity}>"));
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
        let is_number =
            id.uri().as_str().get(..4).is_some_and(|own| own.eq_ignore_ascii_case("tel:"));
        let is_bare_host = id.host().is_empty() && !is_number;
        *id == self.agent.settings.service || is_bare_host || id.user().contains("mcptt")
    }
}

/// Tries each audio line of an offer in turn, for as long as it is the media that is refused.
pub(super) fn first_accepted<T>(
    first: Description,
    alternatives: Vec<Description>,
    mut take: impl FnMut(Media) -> Result<T, Refusal>,
) -> Result<(T, Layout), Refusal> {
    let mut attempt = |Description { media, layout }| take(media).map(|taken| (taken, layout));
    let refusal = match attempt(first) {
        Err(refusal) if refusal.is_of_media() => refusal,
        outcome => return outcome,
    };
    let mut outcomes = alternatives.into_iter().map(attempt);
    outcomes.find(|own| !own.as_ref().is_err_and(Refusal::is_of_media)).unwrap_or(Err(refusal))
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
