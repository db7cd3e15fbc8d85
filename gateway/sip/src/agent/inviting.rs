//! Our INVITEs: bringing a client into a call, and offering again within a dialog.

use std::time::Duration;

use floorcast_core::exchange::{Answer, CallKind, Client, Context, Flags, Reason, SessionId};
use floorcast_core::floor::Level;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::conversation::{BACKSTOP, Conversation, State, as_mcptt};
use super::partner::{Side, reason_of_refusal};
use super::provisional::early_answer;
use super::session_timer::SessionTimer;
use super::{Server, release_13};
use crate::body::{Content, Info, Layout};
use crate::{Dialog, Message};

impl<P: Plane> Server<'_, P> {
    /// Invites each of a user's devices.
    pub(super) fn invite(&mut self, session: SessionId, user: &Name) {
        let Some(call) = self.exchange.context(session) else { return };
        if self.exchange.is_partner(user) {
            let dialog = self.approach_partner(user);
            return self.begin_invitation(session, user, dialog);
        }
        let targets = self.targets(user);
        if targets.is_empty() {
            return self.exchange.close(session, Reason::Unreachable);
        }
        let forks = (1..targets.len()).map_while(|_| self.exchange.fork_invitation(session));
        let sessions: Vec<SessionId> = [session].into_iter().chain(forks).collect();
        for (session, target) in sessions.into_iter().zip(targets) {
            self.exchange.describe_client(session, &target.client());
            let dialog = self.approach((user, &target), Some(&call.caller), None);
            self.begin_invitation(session, user, dialog);
        }
    }

    fn begin_invitation(
        &mut self,
        session: SessionId,
        user: &Name,
        dialog: Option<(String, Dialog)>,
    ) {
        let Some(((tag, dialog), offer)) = dialog.zip(self.exchange.terms(session)) else {
            return self.exchange.close(session, Reason::Unreachable);
        };
        let (interval, since) = (self.agent.settings.session_expires, self.exchange.stamp());
        let timer = SessionTimer { interval, is_ours: true, since };
        let conversation = Conversation {
            level: self.level_of(session),
            partner: self.exchange.is_partner(user).then_some(Side::Caller),
            ..Conversation::new((user, session), dialog, State::Inviting, timer, Layout::of(&offer))
        };
        self.add_conversation(tag.clone(), conversation);
        self.send_invitation(&tag);
    }

    /// The exchange wants the client to have a new offer.
    pub(super) fn update(&mut self, session: SessionId) {
        let Some(tag) = self.agent.tags.get(&session).cloned() else { return };
        let (terms, level) = (self.exchange.terms(session), self.level_of(session));
        let Some((conversation, terms)) = self.agent.conversations.get_mut(&tag).zip(terms) else {
            return;
        };
        let has_moved = conversation.said.as_ref().is_some_and(|(said, _)| said.rtp != terms.rtp);
        // A phone knows nothing of levels.
        let is_waiting = matches!(conversation.state, State::Offering { .. });
        conversation.is_stale |=
            has_moved || ((level != conversation.level || is_waiting) && terms.floor.is_some());
        if conversation.state == State::Settled {
            self.settle(&tag);
        }
    }

    pub(super) fn offer_again(&mut self, tag: &String) {
        let Some(session) = self.agent.conversations.get(tag).map(|own| own.session) else {
            return;
        };
        let Some(offer) = self.exchange.terms(session) else { return };
        let (call, until) = (self.exchange.context(session), self.exchange.stamp() + BACKSTOP);
        let level = self.level_of(session);
        let told = self.agent.conversations.get(tag).map_or(level, |own| own.level);
        let news = call.filter(|_| told != level && offer.floor.is_some());
        let info = news.as_ref().map(|call| self.info(session, call, told).write());
        let Some(conversation) = self.agent.conversations.get_mut(tag) else { return };
        (conversation.state, conversation.is_stale) = (State::Offering { level, until }, false);
        let request = conversation.timer.propose(conversation.dialog.request("INVITE"));
        let request = request.with_any("Resource-Priority", news.as_ref().map(resource_priority));
        let request = request.containing([conversation.describe(&offer)].into_iter().chain(info));
        self.send_in(tag, self.as_focus(request, tag));
    }

    pub(super) fn on_invite_response(&mut self, response: &Message) {
        let tag = response.tag("From").unwrap_or_default().to_owned();
        let Some(conversation) = self.agent.conversations.get(&tag) else { return };
        let is_latest =
            response.cseq().is_some_and(|(cseq, _)| cseq == conversation.dialog.offer_cseq());
        let session = conversation.session;
        match (&conversation.state, response.status()) {
            (state @ (State::Inviting | State::Offering { .. }), status @ ..200) if is_latest => {
                if *state == State::Inviting && status == 180 {
                    self.exchange.handle_ringing(session);
                }
                self.on_provisional(&tag, response);
            }
            (_, ..200) => {}
            (State::Inviting, 200..300) => self.on_accepted(&tag, response),
            (State::Offering { .. }, 200..300) if is_latest => self.on_accepted(&tag, response),
            (state, 200..300)
                if !matches!(state, State::Cancelling(_)) && conversation.dialog.owns(response) =>
            {
                self.send(conversation.dialog.ack(response));
            }
            (_, 200..300) => self.turn_away(&tag, response),
            _ if is_latest => self.on_refused(&tag, response),
            _ => {}
        }
    }

    pub(super) fn level_of(&self, session: SessionId) -> Level {
        self.exchange.context(session).map_or(Level::Normal, |call| call.level)
    }

    /// Passes on the answer in a 2xx or an ACK, without which the session cannot go on.
    pub(super) fn take_answer(&mut self, tag: &str, session: SessionId, message: &Message) {
        let content = match Content::of(message) {
            Ok(content) => content,
            Err(fault) => return self.abandon(tag, Reason::Media(fault.to_string())),
        };
        if release_13::is_shown_by(message, &content) == Some(true) {
            self.exchange
                .describe_client(session, &Client { is_release_13: true, ..Client::default() });
        }
        let Some(mut answer) = content.sdp.map(|sdp| sdp.media) else {
            return self.abandon(tag, Reason::Media("the offer got no answer".into()));
        };
        let Some(conversation) = self.agent.conversations.get_mut(&tag.to_owned()) else { return };
        conversation.take_key(&mut answer);
        let preferred = answer.codecs().next().cloned();
        self.exchange.handle_answer(session, answer);
        // A client that was offered several codecs may use any that it answered with.
        let was_open =
            conversation.said.as_ref().is_some_and(|(said, _)| said.codecs().count() > 1);
        let terms = was_open.then(|| self.exchange.terms(session)).flatten();
        if let Some((terms, preferred)) = terms.zip(preferred) {
            conversation.is_stale |= terms.codecs().next() != Some(&preferred);
        }
    }

    fn send_invitation(&mut self, tag: &String) {
        let Some(session) = self.agent.conversations.get(tag).map(|own| own.session) else {
            return;
        };
        let (Some(call), Some(mut offer)) =
            (self.exchange.context(session), self.exchange.terms(session))
        else {
            return;
        };
        let is_partner = self.exchange.crossing(session).is_some();
        let info = offer.floor.is_some()
            || is_partner
            || call.kind != CallKind::Private(Answer::Manual)
            || call.level > Level::Normal;
        let info = info.then(|| self.info(session, &call, Level::Normal).write());
        let caller = self.exchange.directory().user(&call.caller).map(|own| own.sip_identity());
        let caller = if is_partner { Some(&self.agent.settings.service) } else { caller };
        let caller = caller.map(floorcast_core::Id::escaped);
        let Some(conversation) = self.agent.conversations.get_mut(tag) else { return };
        conversation.offer_key(&mut offer);
        let (name, mode) = match call.kind {
            CallKind::Private(Answer::Forced) => ("Priv-Answer-Mode", "Auto"),
            CallKind::Private(Answer::Manual) => ("Answer-Mode", "Manual"),
            _ if self.exchange.answers_manually(session) => ("Answer-Mode", "Manual"),
            _ => ("Answer-Mode", "Auto"),
        };
        let mut request = conversation.timer.propose(conversation.dialog.request("INVITE"));
        // Between two ordinary phones, nothing of MCPTT is said.
        if info.is_some() {
            let urgency = resource_priority(&call);
            request = as_mcptt(request.with(name, mode).with("Resource-Priority", urgency), true);
        }
        let request =
            request.with_any("P-Asserted-Identity", caller.map(|caller| format!("<{caller}>")));
        let request = request.containing([conversation.describe(&offer)].into_iter().chain(info));
        self.send_in(tag, self.as_focus(self.with_path(request, session), tag));
    }

    fn send_in(&mut self, tag: &str, request: Message) {
        let command = self.agent.conversations.get(tag).map(|own| own.dialog.send(request));
        self.agent.commands.extend(command);
    }

    /// What a client is told of its call, when it takes that to be at the level `told`.
    fn info(&self, session: SessionId, call: &Context, told: Level) -> Info {
        let directory = self.exchange.directory();
        let caller = directory.user(&call.caller);
        let alert = (call.level == Level::Emergency).then_some(call.alert);
        let session_type = match call.kind {
            CallKind::Chat => "chat",
            CallKind::Prearranged => "prearranged",
            CallKind::Private(_) => "private",
        };
        let user = self.exchange.user_of(session).and_then(|own| directory.user(own));
        let info = Info {
            session_type: Some(session_type.into()),
            request_uri: user.map(|user| user.id.clone()),
            // The MCOP client reads no further without it, and so would miss an emergency.
            called_party: user.map(|user| user.id.clone()),
            calling_user: call.caller_id.clone(),
            calling_group: call.group.clone(),
            flags: Flags { alert, ..Flags::between(told, call.level) },
            broadcast: call.broadcast,
            organisation: caller
                .and_then(|own| own.organisation.as_ref())
                .filter(|_| call.alert)
                .map(ToString::to_string),
            ..Info::default()
        };
        self.info_for_partner(session, info)
    }

    fn on_accepted(&mut self, tag: &String, response: &Message) {
        let Some(conversation) = self.agent.conversations.get_mut(tag) else { return };
        let listeners = &self.agent.settings.listeners;
        match std::mem::replace(&mut conversation.state, State::Settled) {
            State::Offering { level, .. } => {
                conversation.level = level;
                conversation.dialog.retarget(response, listeners);
            }
            _ => conversation.dialog.confirm(response, listeners),
        }
        conversation.tried.clear();
        conversation.timer.agree(response, self.exchange.stamp());
        let (session, ack) = (conversation.session, conversation.dialog.ack(response));
        let early = early_answer(std::mem::take(&mut conversation.early), response);
        let has_answer = || Content::of(response).is_ok_and(|content| content.sdp.is_some());
        self.send(ack);
        self.take_answer(
            tag,
            session,
            early.as_ref().filter(|_| !has_answer()).unwrap_or(response),
        );
        self.take_partner_level(tag, response);
        self.settle(tag);
    }

    /// Ends the dialog of a 2xx that nobody wants: one that crossed a CANCEL, or a second device's.
    fn turn_away(&mut self, tag: &str, response: &Message) {
        let Some(mut dialog) = self.agent.conversations.get(tag).map(|own| own.dialog.clone())
        else {
            return;
        };
        dialog.confirm(response, &self.agent.settings.listeners);
        let (ack, bye) = (dialog.ack(response), dialog.request("BYE"));
        self.agent.commands.extend([ack, dialog.send(bye)]);
    }

    fn on_refused(&mut self, tag: &String, response: &Message) {
        let now = self.exchange.stamp();
        let newer = self.agent.conversations.get(tag).and_then(|own| {
            self.next_connection(
                (own.user.as_ref()?, &own.dialog, own.timer.since),
                &own.tried,
                response,
            )
        });
        let Some(conversation) = self.agent.conversations.get_mut(tag) else { return };
        conversation.early.clear();
        if let (State::Offering { .. }, Some(hop)) = (&conversation.state, newer) {
            conversation.tried.push(conversation.dialog.move_to(hop));
            return self.offer_again(tag);
        }
        conversation.tried.clear();
        let is_worth_repeating = conversation.timer.lengthen(response);
        match (conversation.state.clone(), response.status()) {
            (State::Inviting, _) if is_worth_repeating => self.send_invitation(tag),
            (State::Inviting | State::Cancelling(_), status) => {
                let session = conversation.session;
                let reason = match conversation.partner {
                    Some(_) => reason_of_refusal(response),
                    None => reason_of(status, response),
                };
                self.remove_conversation(tag);
                // A 403 is one device's, and not its user's.
                if status >= 600 || (reason == Reason::Declined && status != 403) {
                    self.exchange.cancel_other_devices(session);
                }
                self.exchange.close(session, reason);
            }
            (State::Offering { .. }, 408 | 481) => self.abandon(tag, Reason::Unreachable),
            (State::Offering { .. }, status)
                if is_worth_repeating || matches!(status, 491 | 500) =>
            {
                // Two servers that waited as long would meet again.
                let wait = if conversation.partner == Some(Side::Callee) { 500 } else { 2100 };
                conversation.state = State::Yielding(now + Duration::from_millis(wait));
            }
            // We could not reach it, or the core could not. It has until its session would expire.
            (State::Offering { .. }, 503) if conversation.partner.is_none() => {
                match conversation.timer.retry_at(now) {
                    Some(then) => conversation.state = State::Yielding(then),
                    None => self.abandon(tag, Reason::Unreachable),
                }
            }
            // A partner's trunk is probed when it falls silent, and needs no timer of ours.
            (State::Offering { .. }, 503) => {
                conversation.timer.is_ours = false;
                self.settle(tag);
            }
            // The client is there, and the session stays as it was (RFC 3261, 14.1).
            (State::Offering { level, .. }, _) => {
                let before = conversation.level;
                (conversation.level, conversation.timer.since) = (level, now);
                self.keep_partner_level(tag, before);
                self.settle(tag);
            }
            _ => {}
        }
    }
}

fn reason_of(status: u16, response: &Message) -> Reason {
    match status {
        486 | 600 => Reason::Busy,
        403 | 603 => Reason::Declined,
        480 if response.lines("Warning").any(|warning| warning.contains("\"110")) => {
            Reason::Declined
        }
        415 | 488 | 606 => Reason::Media("the callee does not accept the offer".into()),
        _ => Reason::Unreachable,
    }
}

/// RFC 8101. Ordinary calls take the lower half, by their group's priority.
fn resource_priority(call: &Context) -> String {
    let value = match call.level {
        Level::Normal => call.priority / 32,
        Level::ImminentPeril => 8,
        Level::Emergency => 15,
    };
    format!("mcpttp.{value}")
}
