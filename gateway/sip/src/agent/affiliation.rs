//! PUBLISH: affiliation (TS 24.379, 9.2), and logging on and off (7.3).

use std::collections::BTreeSet;
use std::time::Duration;

use floorcast_core::directory::Right;
use floorcast_core::exchange::{Client, Reason, ServiceSettings};
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::refusal::{warn, worded};
use super::{LONGEST_EXPIRES, Outcome, Refusal, Request, Server};
use crate::body::{Info, settings};

/// The Expires of an affiliation that lasts.
const FOR_GOOD: u32 = u32::MAX;

impl<P: Plane> Server<'_, P> {
    pub(super) fn on_publish(&mut self, request: Request<'_>) -> Outcome {
        if request.incoming.message.has("Event", "poc-settings") {
            return self.on_settings(request);
        }
        let Request { incoming, reply, user, client, content } = request;
        let message = &incoming.message;
        let expires = message.number("Expires").unwrap_or(FOR_GOOD);
        let lasting = (expires != FOR_GOOD).then(|| Duration::from_secs(expires.into()));
        let is_refresh = message.header("SIP-If-Match").is_some();
        let accepted =
            reply.status(200).with("Expires", expires).with("SIP-ETag", self.agent.tokens.token());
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
            let id = self.dialled(&user, id.clone());
            let group = self.exchange.directory().group_named_by(&id).ok_or(Reason::UnknownGroup);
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
        self.exchange.set_affiliations(
            &subject,
            groups.clone(),
            lasting.filter(|_| expires > 0),
        )?;
        if subject == user {
            let client = Client { id: presence.client.clone().or(client.id), ..client };
            self.exchange.note_affiliations(&user, &client, groups);
        }
        self.exchange.handle_presence(&subject);
        self.send(reply.send(warn(accepted, reply, refused.as_ref().map(worded))));
        self.notify_watchers(&subject, Some(&presence));
        Ok(None)
    }

    /// A client logs on, changes or refreshes its settings, or logs off.
    fn on_settings(
        &mut self,
        Request { incoming, reply, user, client, content }: Request<'_>,
    ) -> Outcome {
        let message = &incoming.message;
        let expires = message.number("Expires").unwrap_or(FOR_GOOD).min(LONGEST_EXPIRES);
        let (earlier, tag) = (message.header("SIP-If-Match"), self.agent.tokens.token());
        let settings = content.other(settings::TYPE).map(settings::Settings::read).transpose()?;
        let client =
            Client { id: client.id.or_else(|| settings.as_ref()?.client.clone()), ..client };
        // A late removal must not log off a client that has logged on again (RFC 3903, 6).
        if expires == 0
            && earlier.is_some_and(|tag| self.exchange.is_superseded(&user, &client, tag))
        {
            return Err(Refusal::bare(412));
        }
        self.send(reply.send(reply.status(200).with("Expires", expires).with("SIP-ETag", &tag)));
        if expires == 0 {
            self.exchange.log_off(&user, &client, earlier);
            return Ok(None);
        }
        // A first publication without the document sets the default.
        let answers_manually =
            settings.map(|own| own.answers_manually).or(earlier.is_none().then_some(false));
        let lasting = Duration::from_secs(expires.into());
        let settings = ServiceSettings { answers_manually, tag, lasting };
        self.exchange.publish_settings(&user, &client, earlier, settings);
        if earlier.is_none() {
            self.exchange.log_on(&user);
            self.exchange.handle_presence(&user);
        }
        self.notify_watchers(&user, None);
        Ok(None)
    }

    /// Whose affiliations a request is about. Another's are a dispatcher's business.
    pub(super) fn subject(&self, user: &Name, info: &Info) -> Result<Name, Reason> {
        let Some(id) = &info.request_uri else { return Ok(user.clone()) };
        let subject =
            self.user_named_by(&self.dialled(user, id.clone())).ok_or(Reason::UnknownUser)?;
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
