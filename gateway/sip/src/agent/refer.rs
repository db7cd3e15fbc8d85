//! REFER, with which a pre-established session makes, joins and leaves calls (TS 24.379, 10.1.1.2.2).

use floorcast_core::Id;
use floorcast_core::exchange::{Reason, SessionId};
use floorcast_core::plane::Plane;
use percent_encoding::percent_decode_str;

use super::conversation::SESSION_PREFIX;
use super::{Outcome, Refusal, Request, Server};
use crate::Message;
use crate::body::{Content, Info};
use crate::message::{bare, parameter};

impl<P: Plane> Server<'_, P> {
    /// One outside the dialog names its session by Target-Dialog (RFC 4538) or by its Request-URI.
    pub(super) fn on_refer(&mut self, request: Request<'_>) -> Outcome {
        let message = &request.incoming.message;
        let target = message.header("Target-Dialog").unwrap_or_default();
        let [ours, theirs] = ["remote-tag", "local-tag"].map(|name| parameter(target, name));
        // Clients disagree on whose point of view the two tags are named from.
        let by_dialog = [(ours, theirs), (theirs, ours)].into_iter().find_map(|(ours, theirs)| {
            self.agent
                .conversations
                .get(ours?)
                .filter(|own| own.dialog.has_ids(Some(bare(target)), theirs))
        });
        let uri: Option<Id> = message.uri().parse().ok();
        let by_uri =
            || self.agent.conversations.get(uri.as_ref()?.user().strip_prefix(SESSION_PREFIX)?);
        let session = by_dialog.or_else(by_uri).map(|conversation| conversation.session);
        let own = session.filter(|&session| self.exchange.user_of(session) == Some(&request.user));
        self.refer(own.ok_or(Refusal::bare(481))?, request)
    }

    /// The outcome is told by Connect or Disconnect, so no subscription is made (RFC 4488).
    pub(super) fn refer(&mut self, session: SessionId, request: Request<'_>) -> Outcome {
        if !self.exchange.is_pre_established(session) {
            return Err(Refusal::new(403, "only a pre-established session takes a REFER"));
        }
        let Request { incoming, reply, user, content, .. } = request;
        let target = incoming.message.address("Refer-To").map(|target| target.uri);
        let target = match target.ok_or_else(|| Refusal::new(400, "a REFER needs a Refer-To"))? {
            listed if listed.starts_with("cid:") => {
                content.entries.first().ok_or(Reason::UnknownCallee)?
            }
            target => target,
        };
        let wanted = request_in(target);
        if wanted.method() == "BYE" {
            self.exchange.leave_call(session);
        } else {
            let mut inner = Content::of(&wanted)?;
            if inner.info == Info::default() {
                inner.info = content.info;
            }
            let session_type = parameter(wanted.uri(), "session").map(Into::into);
            inner.info.session_type = inner.info.session_type.or(session_type);
            inner.entries = vec![wanted.uri().into()];
            let attempt = self.attempt(&user, &wanted, &inner)?.ok_or(Reason::UnknownGroup)?;
            // With no SDP to say, one who calls wants to talk and one who joins a chat does not.
            let is_chat = inner.info.session_type.as_deref() == Some("chat");
            let wants_floor = inner.sdp.map_or(!is_chat, |sdp| sdp.media.implicit_request);
            let outcome = self.exchange.call_with(session, attempt.clone(), wants_floor);
            outcome.map_err(|reason| Refusal::of_call(reason, &attempt))?;
        }
        Ok(Some(reply.status(200).with("Refer-Sub", "false")))
    }
}

/// The request that a URI with headers stands for (RFC 3261, 19.1.5).
fn request_in(target: &str) -> Message {
    let (uri, headers) = target.split_once('?').unwrap_or((target, ""));
    let mut request = Message::request(parameter(uri, "method").unwrap_or("INVITE"), uri);
    for (name, value) in headers.split('&').filter_map(|header| header.split_once('=')) {
        let value = percent_decode_str(value);
        if name.eq_ignore_ascii_case("body") {
            request.body = value.collect();
        } else {
            request = request.with(name, value.decode_utf8_lossy());
        }
    }
    request
}
