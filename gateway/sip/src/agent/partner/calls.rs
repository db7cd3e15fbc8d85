//! INVITEs to and from partners, and how their sessions end.

use floorcast_core::Id;
use floorcast_core::exchange::{Arrival, Attempt, Flags, Media, Reason, SessionId, Target};
use floorcast_core::floor::Level;
use floorcast_core::plane::Plane;
use floorcast_core::trunk::MOST_HOPS;
use floorcast_core::value::Name;
use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};

use crate::Message;
use crate::agent::answering::answer_mode;
use crate::agent::{Refusal, Server};
use crate::body::{Content, Info};
use crate::message::parameter;

/// Lists a mark of each system that a call has come through. Via cannot, since each makes a dialog
/// of its own.
const PATH: &str = "Floorcast-Path";
const LONGEST_MARK: usize = 32;
/// The cause of a BYE that ends a trunk and not its call.
const BROKEN: u16 = 503;

/// Our side of a dialog with a partner.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Side {
    Caller,
    Callee,
}

impl<P: Plane> Server<'_, P> {
    /// A group's home names it as the calling group, and a system that calls the home as the one
    /// requested, as the controlling and the participating function do in TS 24.379.
    pub(in crate::agent) fn take_partner_call(
        &mut self,
        partner: &Name,
        message: &Message,
        info: &Info,
        offer: Media,
    ) -> Result<SessionId, Refusal> {
        let directory = self.exchange.directory();
        let (target, subject) = if info.session_type.as_deref() == Some("private") {
            let callee = info.request_uri.as_ref().ok_or(Reason::UnknownCallee)?;
            (Target::User(callee.clone(), answer_mode(message, true)), callee)
        } else {
            let id = info.calling_group.as_ref().or(info.request_uri.as_ref());
            let id = id.ok_or(Reason::UnknownGroup)?;
            let serving = directory
                .group_named_by(id)
                .and_then(|own| directory.group_settings(directory.serving(own)));
            (Target::Group(id.clone(), None), &serving.ok_or(Reason::UnknownGroup)?.id)
        };
        let path: Vec<String> = message.list(PATH).map(Into::into).collect();
        let is_mark = |own: &String| {
            own.len() <= LONGEST_MARK && own.bytes().all(|own| own.is_ascii_hexdigit())
        };
        if !path.iter().all(is_mark) {
            return Err(Refusal::new(400, format_args!("{PATH} is malformed")));
        }
        if path.len() > MOST_HOPS || path.contains(&self.mark(subject)) {
            return Err(Reason::Loop.into());
        }
        let flags = Flags { alert: None, ..info.flags };
        let arrival = Arrival {
            attempt: Attempt { target, flags, broadcast: info.broadcast },
            is_from_home: info.calling_group.is_some(),
            caller: info.calling_user.clone(),
            path,
        };
        Ok(self.exchange.call_from_partner(partner, offer, arrival)?)
    }

    /// Turns what a client would be told into what a partner is, if the session is a partner's.
    pub(in crate::agent) fn info_for_partner(&self, session: SessionId, info: Info) -> Info {
        let Some(crossing) = self.exchange.crossing(session) else { return info };
        let (request_uri, calling_group) = match info.calling_group {
            Some(_) if !crossing.is_upward => (info.request_uri, crossing.target),
            _ => (crossing.target, None),
        };
        Info {
            session_type: info.session_type,
            request_uri,
            calling_user: crossing.caller,
            calling_group,
            flags: Flags { alert: None, ..info.flags },
            broadcast: info.broadcast,
            ..Info::default()
        }
    }

    /// Adds the path to a first INVITE. A home's needs none: it is taken only from the home.
    pub(in crate::agent) fn with_path(&self, request: Message, session: SessionId) -> Message {
        let Some(crossing) = self.exchange.crossing(session) else { return request };
        let subject = match self.exchange.context(session).and_then(|call| call.group) {
            Some(group) => crossing.is_upward.then_some(group),
            None => crossing.target,
        };
        let path = subject.map(|own| [crossing.path, vec![self.mark(&own)]].concat().join(", "));
        request.with_any(PATH, path)
    }

    /// A partner's 2xx says so if the call is more urgent there.
    pub(in crate::agent) fn take_partner_level(&mut self, tag: &String, response: &Message) {
        let level = Content::of(response).ok().and_then(|own| own.info.flags.level(true));
        let conversation =
            self.agent.conversations.get_mut(tag).filter(|own| own.partner.is_some());
        if let Some((conversation, level)) = conversation.zip(level) {
            conversation.level = level;
            self.exchange.rise_with_partner(conversation.session, level);
        }
    }

    /// The system that arbitrates has refused to lower a call from `level`, so that holds here too.
    pub(in crate::agent) fn keep_partner_level(&mut self, tag: &String, level: Level) {
        let Some(conversation) = self.agent.conversations.get_mut(tag) else { return };
        if level > conversation.level && self.exchange.is_uplink(conversation.session) {
            conversation.level = level;
            self.exchange.rise_with_partner(conversation.session, level);
        }
    }

    /// An offer shows whether the other side still has the session.
    pub(in crate::agent) fn probe(&mut self, session: SessionId) {
        let Some(tag) = self.agent.tags.get(&session).cloned() else { return };
        if self.agent.conversations.get(&tag).is_some_and(|own| own.is_settled()) {
            self.offer_again(&tag);
        }
    }

    /// Stands for this system's part in one call, and names nobody. A call may well pass a system
    /// twice, in two groups.
    fn mark(&self, subject: &Id) -> String {
        let (service, user, host) = (&self.agent.settings.service, subject.user(), subject.host());
        hex::encode(&Md5::digest(format!("{service} {user}@{host}"))[..8])
    }
}

/// The cause in the Reason of a BYE (RFC 3326).
pub fn farewell(partner: Option<Side>, reason: &Reason) -> u16 {
    use Reason::{NotAffiliated, Overloaded, Replaced, Unreachable};
    let is_broken = matches!(reason, Unreachable | Overloaded | Replaced | NotAffiliated);
    if partner.is_some() && is_broken { BROKEN } else { 200 }
}

pub fn reason_of_bye(partner: Option<Side>, bye: &Message) -> Reason {
    let cause = bye.header("Reason").and_then(|own| parameter(own, "cause")?.parse().ok());
    if partner.is_some() && cause == Some(BROKEN) { Reason::Unreachable } else { Reason::Left }
}

/// A refusal that means something to a caller is passed on as it came.
pub fn reason_of_refusal(response: &Message) -> Reason {
    let text = response.header("Warning").and_then(|own| own.split('"').nth(1));
    let text = text.unwrap_or("the partner refused").chars().filter(|own| !own.is_control());
    match response.status() {
        status @ (403 | 404 | 480 | 482 | 486 | 488 | 603) => {
            Reason::Partner { status, text: text.take(200).collect() }
        }
        _ => Reason::Unreachable,
    }
}
