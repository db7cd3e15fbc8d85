//! SUBSCRIBE and NOTIFY, by which clients follow affiliations (TS 24.379, 9.2.1.3; RFC 6665).

use std::collections::BTreeSet;
use std::time::Duration;

use floorcast_core::ledger::Record;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_core::{Id, Stamp};
use serde::{Deserialize, Serialize};

use super::{LONGEST_EXPIRES, Outcome, Refusal, Request, Server};
use crate::body::presence::{self, Presence};
use crate::{Dialog, Hop, Incoming, Message, Reply};

/// The most subscriptions to one user. The one that would expire first gives way.
const MOST_WATCHERS: usize = 16;
/// How long one lasts that does not say, in seconds (RFC 3856, 6.4).
const USUAL: u32 = 3600;

#[derive(Debug, Serialize, Deserialize)]
pub struct Subscription {
    /// Whom it watches.
    pub user: Name,
    pub subscriber: Name,
    pub dialog: Dialog,
    event: String,
    /// The one client of that user's that it is about, if it has said.
    client: Option<String>,
    /// The device that it is from, if it watches its own user.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    device: Option<String>,
    until: Stamp,
    /// The groups of its latest notification.
    told: Vec<Id>,
    /// The clients of that notification.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    told_clients: Vec<String>,
    /// The hops on which it has failed.
    #[serde(skip)]
    tried: Vec<Hop>,
}

impl Record for Subscription {
    const TABLE: &'static str = "subscription";

    fn due(&self) -> Option<Stamp> {
        Some(self.until)
    }
}

impl<P: Plane> Server<'_, P> {
    pub(super) fn on_subscribe(&mut self, request: Request<'_>) -> Outcome {
        let Request { incoming, reply, user: subscriber, client, content } = request;
        let event =
            incoming.message.header("Event").filter(|_| incoming.message.has("Event", "presence"));
        let event =
            event.ok_or_else(|| Refusal::bare(489).with("Allow-Events", "presence"))?.into();
        let user = self.subject(&subscriber, &content.info)?;
        let tag = reply.echo.tag("To").unwrap_or_default().to_owned();
        let dialog = Dialog::accept(incoming, &tag, &self.agent.settings.listeners);
        let dialog = dialog.ok_or_else(|| Refusal::new(400, "a SUBSCRIBE needs a Contact"))?;
        let filtered =
            content.other(presence::FILTER).map(presence::filtered_client).transpose()?;
        let others = self.watchers_of(&user);
        let until = |tag: &&String| self.agent.subscriptions.get(*tag).map(|own| own.until);
        if let Some(first) =
            others.iter().min_by_key(until).filter(|_| others.len() >= MOST_WATCHERS)
        {
            self.end_subscription(first, "probation");
        }
        self.agent.watchers.insert((user.clone(), tag.clone()));
        self.agent.subscribers.insert((subscriber.clone(), tag.clone()));
        let own = Some(client).filter(|_| user == subscriber).unwrap_or_default();
        let subscription = Subscription {
            user,
            subscriber,
            dialog,
            event,
            client: filtered.flatten().or(own.id),
            device: own.device,
            until: self.exchange.stamp(),
            told: Vec::new(),
            told_clients: Vec::new(),
            tried: Vec::new(),
        };
        self.agent.subscriptions.insert(tag.clone(), subscription);
        self.renew_subscription(&tag, &incoming.message, reply)
    }

    pub(super) fn on_resubscribe(
        &mut self,
        tag: &String,
        incoming: &Incoming,
        reply: &Reply,
    ) -> Outcome {
        let subscription =
            self.agent.subscriptions.get_mut(tag).filter(|own| own.dialog.owns(&incoming.message));
        let dialog = &mut subscription.ok_or(Refusal::bare(481))?.dialog;
        if !dialog.admit(incoming) {
            return Err(Refusal::new(500, "the CSeq is out of order"));
        }
        dialog.retarget(&incoming.message, &self.agent.settings.listeners);
        self.renew_subscription(tag, &incoming.message, reply)
    }

    /// Tells of a change; or of the outcome of a publication, even if that changed nothing.
    pub(super) fn notify_watchers(&mut self, user: &Name, published: Option<&Presence>) {
        let groups = self.group_ids(user);
        for tag in self.watchers_of(user) {
            let Some(own) = self.agent.subscriptions.get(&tag) else { continue };
            if !self.may_see(&own.subscriber, user) {
                self.end_subscription(&tag, "rejected");
            } else if published.is_some()
                || own.told != groups
                || own.told_clients != self.clients_for(own)
            {
                self.notify(&tag, None, published);
            }
        }
    }

    pub(super) fn end_subscription(&mut self, tag: &String, reason: &str) {
        self.notify(tag, Some(reason), None);
        self.forget_subscription(tag);
    }

    /// RFC 6665, 4.2.2.
    pub(super) fn on_notify_response(&mut self, response: &Message) {
        let tag = response.tag("From").unwrap_or_default().to_owned();
        if response.status() < 200 {
            return;
        }
        let Some(own) = self.agent.subscriptions.get(&tag) else { return };
        let peer = (&own.subscriber, &own.dialog, Stamp::default());
        let newer = self.next_connection(peer, &own.tried, response);
        if newer.is_none() && own.tried.is_empty() && response.status() < 300 {
            return;
        }
        let Some(own) = self.agent.subscriptions.get_mut(&tag) else { return };
        let tried = std::mem::take(&mut own.tried);
        if let Some(hop) = newer {
            own.tried = [tried, vec![own.dialog.move_to(hop)]].concat();
            self.notify(&tag, None, None);
        } else if matches!(
            response.status(),
            404 | 405 | 408 | 410 | 416 | 480..=485 | 489 | 501 | 604
        ) {
            self.forget_subscription(&tag);
        }
    }

    fn renew_subscription(&mut self, tag: &String, request: &Message, reply: &Reply) -> Outcome {
        let expires = request.number("Expires").unwrap_or(USUAL).min(LONGEST_EXPIRES);
        let subscription = self.agent.subscriptions.get_mut(tag).ok_or(Refusal::bare(481))?;
        subscription.until = self.exchange.stamp() + Duration::from_secs(expires.into());
        let accepted = reply
            .status(200)
            .with("Expires", expires)
            .with("Contact", contact(&subscription.dialog));
        self.send(reply.send(accepted));
        if expires == 0 {
            self.end_subscription(tag, "timeout");
        } else {
            self.notify(tag, None, None);
        }
        Ok(None)
    }

    pub(super) fn notify(
        &mut self,
        tag: &String,
        ending: Option<&str>,
        published: Option<&Presence>,
    ) {
        let Some(own @ Subscription { user, subscriber, .. }) = self.agent.subscriptions.get(tag)
        else {
            return;
        };
        let id = self.exchange.directory().user(user).filter(|_| self.may_see(subscriber, user));
        let (id, groups) = (id.map(|user| user.id.clone()), self.group_ids(user));
        let clients = self.clients_for(own);
        let Some(own) = self.agent.subscriptions.get_mut(tag) else { return };
        let state = match ending {
            Some(reason) => format!("terminated;reason={reason}"),
            None => format!("active;expires={}", own.until.since(self.exchange.stamp()).as_secs()),
        };
        let Presence { client, p_id, .. } = published.cloned().unwrap_or_default();
        let presence = Presence { groups, client, p_id };
        let tuples = if clients.is_empty() { presence.client.as_slice() } else { &clients };
        let request = (own.dialog.request("NOTIFY").with("Event", &own.event))
            .with("Subscription-State", state)
            .with("Contact", contact(&own.dialog))
            .containing(id.map(|id| presence.write_for(&id, tuples, true)));
        (own.told, own.told_clients) = (presence.groups, clients);
        self.agent.commands.push_back(own.dialog.send(request));
    }

    fn forget_subscription(&mut self, tag: &String) {
        if let Some(subscription) = self.agent.subscriptions.remove(tag) {
            self.agent.watchers.remove(&(subscription.user, tag.clone()));
            self.agent.subscribers.remove(&(subscription.subscriber, tag.clone()));
        }
    }

    fn watchers_of(&self, user: &Name) -> Vec<String> {
        tags_after(&self.agent.watchers, user)
    }

    pub(super) fn subscriptions_of(&self, subscriber: &Name) -> Vec<String> {
        tags_after(&self.agent.subscribers, subscriber)
    }

    /// The clients that a subscription gets a tuple for. A client reads only its own.
    fn clients_for(&self, Subscription { user, client, device, .. }: &Subscription) -> Vec<String> {
        match client {
            Some(client) => vec![client.clone()],
            None => self.exchange.client_ids(user, device.as_deref()),
        }
    }

    fn group_ids(&self, user: &Name) -> Vec<Id> {
        let groups = self.exchange.affiliations_of(user);
        groups
            .filter_map(|group| Some(self.exchange.directory().group_settings(group)?.id.clone()))
            .collect()
    }
}

fn tags_after(index: &BTreeSet<(Name, String)>, user: &Name) -> Vec<String> {
    let from_here = index.range((user.clone(), String::new())..);
    from_here.take_while(|(own, _)| own == user).map(|(_, tag)| tag.clone()).collect()
}

fn contact(dialog: &Dialog) -> String {
    format!("<{}>", dialog.listener().uri("mcptt"))
}
