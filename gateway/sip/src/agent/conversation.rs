//! The dialog of one session, and where its offers and answers stand.

use std::time::Duration;

use floorcast_core::Stamp;
use floorcast_core::exchange::{Media, Payload, Reason, SessionId};
use floorcast_core::floor::Level;
use floorcast_core::ledger::Record;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use serde::{Deserialize, Serialize};

use super::partner::{Side, farewell};
use super::provisional::{EarlyDialog, Reliable};
use super::reconnection::Bye;
use super::refusal::worded;
use super::session_timer::SessionTimer;
use super::{ALLOW, Refusal, Server};
use crate::body::Layout;
use crate::message::quoted;
use crate::{Command, Dialog, Hop, Message, Reply};

/// Longer than any transaction waits. It ends a wait that a restart has left without one.
pub const BACKSTOP: Duration = Duration::from_secs(40);
const FEATURES: [&str; 2] =
    ["+g.3gpp.mcptt", "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\""];
const SERVICE: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
/// The user part of a pre-established session's identity, before its dialog's tag.
pub const SESSION_PREFIX: &str = "session-";

#[derive(Debug, Serialize, Deserialize)]
pub struct Conversation {
    pub session: SessionId,
    pub dialog: Dialog,
    pub state: State,
    pub timer: SessionTimer,
    pub layout: Layout,
    /// Our last description, and its version.
    pub said: Option<(Media, u64)>,
    /// The level that the client takes the call to have.
    pub level: Level,
    /// We owe the client an offer.
    pub is_stale: bool,
    /// Our side, if the other is a partner's server.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partner: Option<Side>,
    /// Whose session it is, or was. The first release did not store it.
    #[serde(default)]
    pub user: Option<Name>,
    /// The client's first INVITE had no offer. Like the rest, this matters only during an INVITE,
    /// which a restart ends.
    #[serde(skip)]
    pub owes_offer: bool,
    #[serde(skip)]
    pub reliable: Option<Reliable>,
    #[serde(skip)]
    pub early: Vec<EarlyDialog>,
    /// The hops on which our latest offer has failed.
    #[serde(skip)]
    pub tried: Vec<Hop>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// The client's first INVITE waits for the exchange.
    Called(Reply),
    /// Ours waits for the client.
    Inviting,
    /// Ours is cancelled, and a 2xx that crossed the CANCEL is waited for until then.
    Cancelling(Stamp),
    /// Our 2xx waits for its ACK, which has the answer if we made the offer.
    Accepting {
        has_offered: bool,
        until: Stamp,
    },
    /// Our re-INVITE, which tells of this level, waits for the client.
    Offering {
        level: Level,
        until: Stamp,
    },
    /// It met the client's own (RFC 3261, 14.1) or could not be delivered, and is tried again then.
    Yielding(Stamp),
    Settled,
}

impl Record for Conversation {
    const TABLE: &'static str = "dialog";

    fn due(&self) -> Option<Stamp> {
        match self.state {
            State::Called(_) => self.reliable.as_ref()?.due(),
            State::Inviting => None,
            State::Cancelling(until)
            | State::Yielding(until)
            | State::Accepting { until, .. }
            | State::Offering { until, .. } => Some(until),
            State::Settled => Some(self.timer.due()),
        }
    }
}

impl Conversation {
    pub fn new(
        (user, session): (&Name, SessionId),
        dialog: Dialog,
        state: State,
        timer: SessionTimer,
        layout: Layout,
    ) -> Self {
        Self {
            session,
            dialog,
            state,
            timer,
            layout,
            said: None,
            level: Level::Normal,
            is_stale: false,
            partner: None,
            user: Some(user.clone()),
            owes_offer: false,
            reliable: None,
            early: Vec::new(),
            tried: Vec::new(),
        }
    }

    pub fn is_settled(&self) -> bool {
        self.state == State::Settled
    }

    /// SDP for our side, whose version goes up only if it has changed (RFC 3264, 8).
    pub fn describe(&mut self, media: &Media) -> Payload {
        let media =
            &Media { sdes: media.sdes.clone().filter(|_| self.is_private()), ..media.clone() };
        let version =
            self.said.as_ref().map_or(1, |(said, version)| version + u64::from(said != media));
        self.said = Some((media.clone(), version));
        self.layout.write(media, self.session.0, version)
    }
}

impl<P: Plane> Server<'_, P> {
    /// Gives up what cannot go on after a restart: INVITEs that were in progress, and whatever
    /// only one of the agent and the exchange has.
    pub fn resume(&mut self) {
        let is_lost = |own: &&Conversation| {
            matches!(own.state, State::Called(_) | State::Inviting)
                || !self.exchange.has_session(own.session)
        };
        let conversations = self.agent.conversations.iter().map(|(_, own)| own);
        let unspoken = self.exchange.sessions().filter(|id| !self.agent.tags.contains_key(id));
        let lost: Vec<SessionId> =
            conversations.filter(is_lost).map(|own| own.session).chain(unspoken).collect();
        for session in lost {
            self.exchange.close(session, Reason::Unreachable);
            self.hang_up(session, &Reason::Overloaded);
        }
        let partners = self.exchange.directory().partners().map(|(name, _)| name.clone());
        partners.collect::<Vec<_>>().iter().for_each(|partner| self.review_publication(partner));
    }

    pub(super) fn add_conversation(&mut self, tag: String, conversation: Conversation) {
        if let State::Called(reply) = &conversation.state {
            self.agent.unanswered.insert(reply.transaction, tag.clone());
        }
        self.agent.tags.insert(conversation.session, tag.clone());
        self.agent.conversations.insert(tag, conversation);
    }

    pub(super) fn remove_conversation(&mut self, tag: &String) -> Option<Conversation> {
        let conversation = self.agent.conversations.remove(tag)?;
        self.agent.tags.remove(&conversation.session);
        if let State::Called(reply) = &conversation.state {
            self.agent.unanswered.remove(&reply.transaction);
        }
        Some(conversation)
    }

    /// Ends a dialog in the way that its state calls for.
    pub(super) fn hang_up(&mut self, session: SessionId, reason: &Reason) {
        let Some(tag) = self.agent.tags.get(&session).cloned() else { return };
        let Some(mut conversation) = self.remove_conversation(&tag) else { return };
        match &conversation.state {
            State::Called(reply) => {
                self.send(reply.send(Refusal::from(reason.clone()).response(reply)))
            }
            State::Inviting | State::Cancelling(_) => {
                conversation.state = State::Cancelling(self.exchange.stamp() + BACKSTOP);
                self.send(Command::Cancel(tag.clone()));
                self.add_conversation(tag, conversation);
            }
            _ => {
                let cause = farewell(conversation.partner, reason);
                let reason = format!("SIP;cause={cause};text={}", quoted(worded(reason)));
                let Conversation { user, dialog, timer, .. } = conversation;
                self.send_bye(
                    tag,
                    Bye { user, dialog, reason, heard: timer.since, tried: Vec::new() },
                );
            }
        }
    }

    /// Ends a session from this side, for both the client and the exchange.
    pub(super) fn abandon(&mut self, tag: &str, reason: Reason) {
        if let Some(session) = self.agent.conversations.get(tag).map(|own| own.session) {
            self.hang_up(session, &reason);
            self.exchange.close(session, reason);
        }
    }

    pub(super) fn on_conversation_due(&mut self, tag: &String) {
        let Some(conversation) = self.agent.conversations.get_mut(tag) else { return };
        match conversation.state {
            State::Called(_) => self.send_ringing(tag),
            State::Cancelling(_) => _ = self.remove_conversation(tag),
            State::Settled if !conversation.timer.is_ours => self.abandon(tag, Reason::Unreachable),
            // Whether the client is still there, an offer will show.
            _ => {
                conversation.is_stale = true;
                self.settle(tag);
            }
        }
    }

    /// An offer and its answer are complete; the next may go.
    pub(super) fn settle(&mut self, tag: &String) {
        let Some(conversation) = self.agent.conversations.get_mut(tag) else { return };
        conversation.state = State::Settled;
        if conversation.is_stale {
            self.offer_again(tag);
        }
    }

    /// Adds what every INVITE and 2xx of ours has. Its Contact is the MCPTT session identity.
    pub(super) fn as_focus(&self, message: Message, tag: &str) -> Message {
        let Some(Conversation { session, dialog, .. }) = self.agent.conversations.get(tag) else {
            return message;
        };
        let call =
            self.exchange.context(*session).filter(|_| !self.exchange.is_pre_established(*session));
        let user = call.map_or_else(|| format!("{SESSION_PREFIX}{tag}"), |call| call.identity);
        let focus = if self.exchange.is_uplink(*session) { "" } else { ";isfocus" };
        let features = FEATURES.join(";");
        message
            .with("Contact", format_args!("<{}>;{features}{focus}", dialog.listener().uri(&user)))
            .with("Allow", ALLOW)
            .with("Supported", "100rel, timer, norefersub, tdialog")
    }
}

/// Marks a request as MCPTT's, with one Accept-Contact for each feature (TS 24.379, 6.3.3.1.2).
/// If `is_required`, a core offers it to no other kind of device.
pub fn as_mcptt(request: Message, is_required: bool) -> Message {
    let demand = if is_required { ";require;explicit" } else { "" };
    let accept =
        |request: Message, tag| request.with("Accept-Contact", format_args!("*;{tag}{demand}"));
    FEATURES.into_iter().fold(request, accept).with("P-Asserted-Service", SERVICE)
}

/// Whether a request's headers say that it is from an MCPTT client.
pub fn is_mcptt(request: &Message) -> bool {
    let names = ["Contact", "Accept-Contact", "P-Preferred-Service", "P-Asserted-Service"];
    let mut values = names.iter().flat_map(|name| request.lines(name));
    values.any(|value| value.contains(FEATURES[0]) || value.contains("icsi.mcptt"))
}
