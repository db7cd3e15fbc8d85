//! A client's requests within a session: ACK, PRACK, BYE, re-INVITE, UPDATE and INFO.

use floorcast_core::exchange::{Client, Direction, Media, Reason, SessionId};
use floorcast_core::plane::Plane;

use super::answering::first_accepted;
use super::conversation::{BACKSTOP, State};
use super::partner::reason_of_bye;
use super::session_timer::SessionTimer;
use super::{ALLOW, Outcome, Refusal, Request, Server, capabilities, keying};
use crate::body::Content;
use crate::message::bare;
use crate::{Incoming, Message, Reply};

impl<P: Plane> Server<'_, P> {
    /// Only the two parties and their proxies know a dialog's tags, so those stand for the sender.
    pub(super) fn on_request_in_dialog(
        &mut self,
        tag: &str,
        incoming: &Incoming,
        reply: &Reply,
    ) -> Outcome {
        let (tag, message) = (tag.to_owned(), &incoming.message);
        if message.method() == "SUBSCRIBE" {
            return self.on_resubscribe(&tag, incoming, reply);
        }
        let conversation =
            self.agent.conversations.get_mut(&tag).filter(|own| own.dialog.owns(message));
        let conversation = conversation.ok_or(Refusal::bare(481))?;
        if conversation.our_key().is_some() && !keying::is_private(incoming) {
            return Err(Refusal::new(403, "the session has keys, so it needs TLS"));
        }
        if !conversation.dialog.admit(incoming) {
            return Err(Refusal::new(500, "the CSeq is out of order"));
        }
        let session = conversation.session;
        let user = self.exchange.user_of(session).cloned().ok_or(Refusal::bare(481));
        let request = || {
            Ok::<_, Refusal>(Request {
                incoming,
                reply,
                user: user?,
                client: Client::default(),
                content: Content::of(message)?,
            })
        };
        match message.method() {
            "BYE" => {
                let reason = reason_of_bye(conversation.partner, message);
                // In an early dialog, the INVITE is still owed its response.
                if matches!(conversation.state, State::Called(_)) {
                    self.hang_up(session, &Reason::Left);
                }
                self.remove_conversation(&tag);
                self.exchange.close(session, reason);
            }
            "PRACK" => {
                conversation.reliable.as_mut().ok_or(Refusal::bare(481))?.acknowledge(message)?
            }
            "INVITE" | "UPDATE" => return self.on_refresh(&tag, request()?),
            "REFER" => return self.refer(session, request()?),
            "MESSAGE" => return self.on_message(request()?),
            "INFO" => self.on_info(session, message),
            "OPTIONS" => return Ok(Some(capabilities(reply))),
            _ => return Err(Refusal::bare(405).with("Allow", ALLOW)),
        }
        Ok(Some(reply.status(200)))
    }

    pub(super) fn on_ack(&mut self, ack: &Message) {
        let tag = ack.tag("To").unwrap_or_default().to_owned();
        let conversation =
            self.agent.conversations.get(&tag).filter(|own| own.dialog.is_acknowledged_by(ack));
        let Some((session, &State::Accepting { has_offered, .. })) =
            conversation.map(|own| (own.session, &own.state))
        else {
            return;
        };
        if has_offered {
            self.take_answer(&tag, session, ack);
        }
        self.exchange.confirm(session);
        self.settle(&tag);
    }

    /// RFC 3261, 13.3.1.4.
    pub(super) fn on_unacknowledged(&mut self, tag: &str) {
        if self
            .agent
            .conversations
            .get(tag)
            .is_some_and(|own| matches!(own.state, State::Accepting { .. }))
        {
            self.abandon(tag, Reason::Unreachable);
        }
    }

    /// A re-INVITE or an UPDATE: a refresh, hold, a new address, or a change of level.
    fn on_refresh(
        &mut self,
        tag: &String,
        Request { incoming, reply, content, .. }: Request<'_>,
    ) -> Outcome {
        let (message, now, settings) =
            (&incoming.message, self.exchange.stamp(), &self.agent.settings);
        let conversation = self.agent.conversations.get_mut(tag).ok_or(Refusal::bare(481))?;
        let (session, is_invite) = (conversation.session, message.method() == "INVITE");
        let negotiates = is_invite || content.sdp.is_some();
        conversation.timer.since = now;
        match conversation.state {
            State::Offering { .. } if negotiates => return Err(Refusal::bare(491)),
            State::Called(_) | State::Accepting { has_offered: true, .. } if negotiates => {
                return Err(Refusal::bare(500).with("Retry-After", 1));
            }
            _ => {}
        }
        let timer = SessionTimer::asked_by(message, settings.session_expires, now)?;
        let (has_offered, flags) = (content.sdp.is_none(), content.info.flags);
        let terms = match content.sdp {
            Some(first) => {
                let is_private = conversation.is_private() && keying::is_private(incoming);
                let (terms, layout) = first_accepted(first, content.alternatives, |mut offer| {
                    keying::take_offer(&mut offer, is_private, conversation.our_key())?;
                    Ok(self.exchange.modify(session, Some(offer), flags)?)
                })?;
                conversation.layout = layout;
                terms
            }
            // Our offer says what we want, whatever the client said last (RFC 6337, 5.3).
            None => Media {
                direction: Direction::SendRecv,
                ..self.exchange.modify(session, None, flags)?
            },
        };
        let level = self.exchange.context(session).map(|call| call.level).unwrap_or_default();

        conversation.dialog.retarget(message, &settings.listeners);
        conversation.timer = timer;
        if flags.level(true).or(flags.level(false)).is_some() {
            conversation.level = flags.level(true).unwrap_or_default();
            conversation.is_stale |= conversation.level != level;
        }
        if is_invite {
            conversation.is_stale |= matches!(conversation.state, State::Yielding(_));
            conversation.state = State::Accepting { has_offered, until: now + BACKSTOP };
            conversation.dialog.await_ack();
        }
        let response = timer
            .confirm(reply.status(200))
            .containing(negotiates.then(|| conversation.describe(&terms)));
        Ok(Some(self.as_focus(response, tag)))
    }

    /// DTMF, in the two forms that phones send it by INFO. Any other is a keep-alive.
    fn on_info(&mut self, session: SessionId, message: &Message) {
        let body = message.decoded_body().unwrap_or_default();
        let body = String::from_utf8_lossy(&body);
        let key =
            match &*bare(message.header("Content-Type").unwrap_or_default()).to_ascii_lowercase() {
                "application/dtmf" => Some(&*body),
                "application/dtmf-relay" => body.lines().find_map(|line| {
                    line.split_once('=')
                        .filter(|(name, _)| name.trim().eq_ignore_ascii_case("signal"))
                        .map(|own| own.1)
                }),
                _ => None,
            };
        let key = key.and_then(|key| match key.trim() {
            "10" => Some('*'),
            "11" => Some('#'),
            key => key.to_ascii_uppercase().parse().ok(),
        });
        key.inspect(|&key| self.exchange.press_key(session, key));
    }
}
