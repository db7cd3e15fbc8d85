//! Reliable provisional responses (RFC 3262), ours and those of the clients that we invite.

use std::time::Duration;

use floorcast_core::Stamp;
use floorcast_core::exchange::{Reason, SessionId};
use floorcast_core::plane::Plane;

use super::conversation::State;
use super::{Refusal, Server};
use crate::Message;
use crate::body::Content;

/// T1 of RFC 3261.
const FIRST_WAIT: Duration = Duration::from_millis(500);
/// It has been sent 7 times, and 64 times T1 have passed.
const MOST_SENDS: u32 = 7;
/// The most devices behind a core whose early dialogs are followed, for one INVITE.
const MOST_EARLY_DIALOGS: usize = 16;

/// Our 180, to a caller who requires that it be reliable. A call has one.
#[derive(Debug)]
pub struct Reliable {
    rseq: u32,
    /// The number of the INVITE.
    cseq: u32,
    sends: u32,
    is_acknowledged: bool,
    /// When it is next sent.
    due: Option<Stamp>,
}

/// What one device has said before its final response to our INVITE.
#[derive(Debug)]
pub struct EarlyDialog {
    tag: String,
    rseq: Option<u32>,
    /// The response that had its answer, which its 2xx need not repeat.
    answer: Option<Message>,
}

impl Reliable {
    pub fn required_by(invite: &Message, random: u64) -> Option<Self> {
        let cseq = invite.cseq().filter(|_| invite.has("Require", "100rel"))?.0;
        let rseq = 1 + (random % 0x4000_0000) as u32;
        Some(Self { rseq, cseq, sends: 0, is_acknowledged: false, due: None })
    }

    pub fn due(&self) -> Option<Stamp> {
        self.due
    }

    /// Takes a PRACK, which may come after the final response.
    pub fn acknowledge(&mut self, prack: &Message) -> Result<(), Refusal> {
        let words: Vec<&str> =
            prack.header("RAck").unwrap_or_default().split_whitespace().collect();
        let is_ours = matches!(words[..], [rseq, cseq, "INVITE"]
            if (rseq.parse(), cseq.parse()) == (Ok(self.rseq), Ok(self.cseq)));
        if !is_ours || self.sends == 0 || self.is_acknowledged {
            return Err(Refusal::bare(481));
        }
        (self.is_acknowledged, self.due) = (true, None);
        Ok(())
    }
}

/// The earlier response of a 2xx's sender that had its answer.
pub fn early_answer(early: Vec<EarlyDialog>, accepted: &Message) -> Option<Message> {
    early.into_iter().find(|own| accepted.tag("To") == Some(&own.tag))?.answer
}

impl<P: Plane> Server<'_, P> {
    /// Tells a caller that the callee is being alerted.
    pub(super) fn ring(&mut self, session: SessionId) {
        let Some(tag) = self.agent.tags.get(&session).cloned() else { return };
        let Some(conversation) = self.agent.conversations.get(&tag) else { return };
        // The first reliable response to an INVITE without an offer must have ours (section 5),
        // which is not settled until the callee answers.
        if conversation
            .reliable
            .as_ref()
            .is_none_or(|own| own.sends == 0 && !conversation.owes_offer)
        {
            self.send_ringing(&tag);
        }
    }

    pub(super) fn send_ringing(&mut self, tag: &String) {
        let now = self.exchange.stamp();
        let Some(conversation) = self.agent.conversations.get_mut(tag) else { return };
        let State::Called(reply) = conversation.state.clone() else { return };
        let mut ringing = reply.status(180);
        if let Some(reliable) = &mut conversation.reliable {
            if reliable.sends == MOST_SENDS {
                let session = conversation.session;
                self.remove_conversation(tag);
                self.send(reply.send(Refusal::new(500, "no PRACK came").response(&reply)));
                return self.exchange.close(session, Reason::Unreachable);
            }
            reliable.sends += 1;
            let wait = if reliable.sends < MOST_SENDS { 1 << (reliable.sends - 1) } else { 1 };
            reliable.due = Some(now + FIRST_WAIT * wait);
            ringing = ringing.with("Require", "100rel").with("RSeq", reliable.rseq);
        }
        self.send(reply.send(self.as_focus(ringing, tag)));
    }

    /// Acknowledges a provisional response to our INVITE if it asks for that, and keeps its answer.
    pub(super) fn on_provisional(&mut self, tag: &String, response: &Message) {
        let Some(theirs) = response.tag("To").filter(|_| response.status() > 100) else { return };
        let rseq = response.number("RSeq").filter(|_| response.has("Require", "100rel"));
        let has_answer = Content::of(response).is_ok_and(|content| content.sdp.is_some());
        if rseq.is_none() && !has_answer {
            return;
        }
        let Some(conversation) = self.agent.conversations.get_mut(tag) else { return };
        let all = &mut conversation.early;
        if all.len() < MOST_EARLY_DIALOGS && !all.iter().any(|own| own.tag == theirs) {
            all.push(EarlyDialog { tag: theirs.into(), rseq: None, answer: None });
        }
        let Some(early) = all.iter_mut().find(|own| own.tag == theirs) else { return };
        // A repeat, or one that has overtaken another (section 4).
        if early.rseq.zip(rseq).is_some_and(|(last, rseq)| last.checked_add(1) != Some(rseq)) {
            return;
        }
        if has_answer && early.answer.is_none() {
            early.answer = Some(response.clone());
        }
        if rseq.is_some() {
            early.rseq = rseq;
            let prack = conversation.dialog.prack(response, &self.agent.settings.listeners);
            self.send(prack);
        }
    }
}
