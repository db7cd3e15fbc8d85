//! This system's affiliation at each home: one PUBLISH, which lists groups and names no user.

use std::collections::BTreeMap;
use std::time::Duration;

use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_core::{Id, Stamp};

use crate::Message;
use crate::agent::Server;
use crate::agent::conversation::BACKSTOP;
use crate::body::presence::Presence;

/// It is repeated this often, for a home that has lost its state.
const REPEAT: Duration = Duration::from_secs(60);
const FIRST_WAIT: Duration = Duration::from_millis(500);

/// By partner. It is not stored: a server that starts publishes afresh.
#[derive(Debug, Default)]
pub struct Publications(BTreeMap<Name, Publication>);

#[derive(Debug)]
struct Publication {
    groups: Vec<Id>,
    /// That of the request on its way. One goes at a time, so that none overtakes another.
    tag: Option<String>,
    due: Stamp,
    failures: u32,
}

impl Publications {
    pub fn next_deadline(&self) -> Option<Stamp> {
        self.0.values().map(|own| own.due).min()
    }

    pub fn due(&self, now: Stamp) -> Option<Name> {
        self.0.iter().find(|(_, own)| own.due <= now).map(|(name, _)| name.clone())
    }
}

impl<P: Plane> Server<'_, P> {
    /// Tells a partner which of its groups are followed here, if that has changed.
    pub(in crate::agent) fn review_publication(&mut self, partner: &Name) {
        let is_needed = match self.agent.publications.0.get(partner) {
            Some(own) => {
                own.tag.is_none() && own.groups != self.exchange.groups_followed_at(partner)
            }
            None => self.exchange.directory().groups_at(partner).next().is_some(),
        };
        if is_needed {
            self.publish(partner);
        }
    }

    pub(in crate::agent) fn publish(&mut self, partner: &Name) {
        let failures = self.agent.publications.0.remove(partner).map_or(0, |own| own.failures);
        let Some((tag, mut dialog)) = self.approach_partner(partner) else { return };
        let presence =
            Presence { groups: self.exchange.groups_followed_at(partner), ..Presence::default() };
        let request = dialog.request("PUBLISH").with("Event", "presence").with("Expires", u32::MAX);
        let body = presence.write(&self.agent.settings.service, false);
        self.send(dialog.send(request.containing([body])));
        let due = self.exchange.stamp() + BACKSTOP;
        let publication = Publication { groups: presence.groups, tag: Some(tag), due, failures };
        self.agent.publications.0.insert(partner.clone(), publication);
    }

    pub(in crate::agent) fn on_publish_response(&mut self, response: &Message) {
        let Some(tag) = response.tag("From").filter(|_| response.status() >= 200) else { return };
        let mut all = self.agent.publications.0.iter_mut();
        let Some((partner, own)) = all.find(|(_, own)| own.tag.as_deref() == Some(tag)) else {
            return;
        };
        // A warning says that one of the groups was refused.
        let is_whole = response.status() < 300 && response.header("Warning").is_none();
        let wait = if is_whole { REPEAT } else { FIRST_WAIT * (1 << own.failures.min(7)) };
        own.failures = if is_whole { 0 } else { own.failures.saturating_add(1) };
        (own.tag, own.due) = (None, self.exchange.stamp() + wait.min(REPEAT));
        let partner = partner.clone();
        if is_whole
            && own.groups.is_empty()
            && self.exchange.directory().groups_at(&partner).next().is_none()
        {
            self.agent.publications.0.remove(&partner);
        }
        self.review_publication(&partner);
    }
}
