//! Our INVITEs: bringing a client into a call, and offering again within a dialog.

use std::time::Duration;

use floorcast_core::exchange::{Answer, CallKind, Context, Flags, Reason, SessionId};
use floorcast_core::floor::Level;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::Server;
use super::conversation::{BACKSTOP, Conversation, FEATURES, State};
use super::partner::{Side, reason_of_refusal};
use super::session_timer::SessionTimer;
use crate::Message;
use crate::body::{Content, Info, Layout};

pub const SERVICE: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";

impl<P: Plane> Server<'_, P> {
    pub(super) fn invite(&mut self, session: SessionId, user: &Name) {
        let (Some(call), Some(offer)) =
            (self.exchange.context(session), self.exchange.terms(session))
        else {
            return;
        };
        let Some((tag, dialog)) = self.approach(user, Some(&call.caller), None) else {
            return self.exchange.close(session, Reason::Unreachable);
        };
        let (interval, since) = (self.agent.settings.session_expires, self.exchange.stamp());
        let conversation = Conversation {
            session,
            dialog,
            state: State::Inviting,
            timer: SessionTimer { interval, is_ours: true, since },
            layout: Layout::of(&offer),
            said: None,
            level: call.level,
            is_stale: false,
            partner: self.exchange.is_partner(user).then_some(Side::Caller),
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
        let is_latest = response.cseq().is_some_and(|(cseq, _)| cseq == conversation.dialog.cseq());
        let session = conversation.session;
        match (&conversation.state, response.status()) {
            (State::Inviting, 180) => self.exchange.handle_ringing(session),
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
        match Content::of(message).map(|content| content.sdp) {
            Ok(Some(mut answer)) => {
                let Some(conversation) = self.agent.conversations.get_mut(&tag.to_owned()) else {
                    return;
                };
                conversation.take_key(&mut answer.media);
                self.exchange.handle_answer(session, answer.media);
            }
            Ok(None) => self.abandon(tag, Reason::Media("the offer got no answer".into())),
            Err(fault) => self.abandon(tag, Reason::Media(fault.to_string())),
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
            _ => ("Answer-Mode", "Auto"),
        };
        let mut request = conversation.timer.propose(conversation.dialog.request("INVITE"));
        // Between two ordinary phones, nothing of MCPTT is said.
        if info.is_some() {
            request =
                (request.with(name, mode).with("Resource-Priority", resource_priority(&call)))
                    .with("Accept-Contact", format_args!("*;{FEATURES};require;explicit"))
                    .with("P-Asserted-Service", SERVICE);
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
        let info = Info {
            session_type: Some(session_type.into()),
            request_uri: self
                .exchange
                .user_of(session)
                .and_then(|own| Some(directory.user(own)?.id.clone())),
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
        conversation.timer.agree(response, self.exchange.stamp());
        let (session, ack) = (conversation.session, conversation.dialog.ack(response));
        self.send(ack);
        self.take_answer(tag, session, response);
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
        let Some(conversation) = self.agent.conversations.get_mut(tag) else { return };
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
