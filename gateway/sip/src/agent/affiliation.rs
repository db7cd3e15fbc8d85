//! PUBLISH: affiliation (TS 24.379, 9.2), and logging on (7.3).

use std::collections::BTreeSet;
use std::time::Duration;

use floorcast_core::directory::Right;
use floorcast_core::exchange::Reason;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::refusal::{warn, worded};
use super::{Outcome, Refusal, Request, Server};
use crate::body::Info;

/// The Expires of an affiliation that lasts.
const FOR_GOOD: u32 = u32::MAX;

impl<P: Plane> Server<'_, P> {
    pub(super) fn on_publish(&mut self, request: Request<'_>) -> Outcome {
        let Request { incoming, reply, user, content } = request;
        let message = &incoming.message;
        let expires = message.number("Expires").unwrap_or(FOR_GOOD);
        let lasting = (expires != FOR_GOOD).then(|| Duration::from_secs(expires.into()));
        let is_refresh = message.header("SIP-If-Match").is_some();
        let accepted =
            reply.status(200).with("Expires", expires).with("SIP-ETag", self.agent.tokens.token());
        if message.has("Event", "poc-settings") {
            if expires > 0 && !is_refresh {
                self.exchange.log_on(&user);
                self.exchange.handle_presence(&user);
            }
            return Ok(Some(accepted));
        }
        if !message.has("Event", "presence") {
            return Err(Refusal::bare(489).with("Allow-Events", "presence, poc-settings"));
        }
        let subject = self.subject(&user, &content.info)?;
        let presence = match content.presence {
            Some(presence) if expires > 0 => presence,
            None if expires > 0 && is_refresh => {
                self.exchange.renew_affiliations(&subject, lasting);
                return Ok(Some(accepted));
            }
            None if expires > 0 => return Err(Refusal::new(400, "a PUBLISH needs a PIDF body")),
            _ => Default::default(),
        };
        // One group that a client wrongly believes in does not cost it the others.
        let (mut groups, mut refused) = (BTreeSet::new(), None);
        for id in &presence.groups {
            let group = self.exchange.directory().group_named_by(id).ok_or(Reason::UnknownGroup);
            match group
                .and_then(|group| self.exchange.check_affiliation(&subject, group).map(|()| group))
            {
                Ok(group) => _ = groups.insert(group.clone()),
                Err(reason) => refused = Some(reason),
            }
        }
        if let Some(reason) = refused.clone().filter(|_| groups.is_empty()) {
            return Err(reason.into());
        }
        self.exchange.set_affiliations(&subject, groups, lasting.filter(|_| expires > 0))?;
        self.exchange.handle_presence(&subject);
        self.send(reply.send(warn(accepted, reply, refused.as_ref().map(worded))));
        self.notify_watchers(&subject, Some(&presence));
        Ok(None)
    }

    /// Whose affiliations a request is about. Another's are a dispatcher's business.
    pub(super) fn subject(&self, user: &Name, info: &Info) -> Result<Name, Reason> {
        let Some(id) = &info.request_uri else { return Ok(user.clone()) };
        let subject = self.user_named_by(id).ok_or(Reason::UnknownUser)?;
        if self.may_see(user, &subject) {
            Ok(subject)
        } else {
            Err(Reason::Lacks(Right::ChangeAffiliations))
        }
    }

    pub(super) fn may_see(&self, user: &Name, subject: &Name) -> bool {
        let profile = self.exchange.directory().user(user).filter(|profile| profile.enabled);
        profile.is_some_and(|profile| user == subject || profile.may(Right::ChangeAffiliations))
    }
}
