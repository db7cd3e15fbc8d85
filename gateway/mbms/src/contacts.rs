//! Keeping clients told of bearers, and of when to report.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use floorcast_core::Stamp;
use floorcast_core::bearer::{Announcement, Reporting, Tidings};
use floorcast_core::value::{Name, Uri};

use crate::clients::Client;
use crate::{Control, LegKey, Output};

/// So many messages go in each `PACE`: 1,000 a second, which a SIP core can take.
const MESSAGES_AT_ONCE: usize = 10;
const PACE: Duration = Duration::from_millis(10);
/// The most clients that are looked at for those messages.
const LOOKS_AT_ONCE: usize = 256;

/// The clients that have a record, a leg or a registration. None of this is stored: after a
/// restart they are told everything again.
#[derive(Debug, Default)]
pub struct Contacts {
    all: BTreeMap<Uri, Contact>,
    untold: BTreeSet<Uri>,
    next_telling: Stamp,
    /// A sweep goes once round all of them, from wherever the last one had got to.
    cursor: Option<Uri>,
    unswept: usize,
}

#[derive(Debug, Default)]
struct Contact {
    legs: BTreeSet<LegKey>,
    is_registered: bool,
    /// By bearer, with the start of its run.
    announced: BTreeMap<Name, (Stamp, Arc<Announcement>)>,
    configured: Option<Reporting>,
}

impl Contacts {
    pub fn touch(&mut self, user: &Uri) {
        self.entry(user);
    }

    pub fn join(&mut self, user: &Uri, leg: &LegKey) {
        self.entry(user).legs.insert(leg.clone());
    }

    pub fn part(&mut self, user: &Uri, leg: &LegKey) {
        self.entry(user).legs.remove(leg);
    }

    /// One that registers may have forgotten what it was told.
    pub fn set_registered(&mut self, user: &Uri, is_registered: bool) {
        let contact = self.entry(user);
        contact.is_registered = is_registered;
        if is_registered {
            (contact.announced, contact.configured) = Default::default();
        }
    }

    pub fn legs_of(&self, user: &Uri) -> Vec<LegKey> {
        self.all.get(user).into_iter().flat_map(|contact| contact.legs.iter().cloned()).collect()
    }

    pub fn sweep(&mut self) {
        self.unswept = self.all.len();
    }

    pub fn is_sweeping(&self) -> bool {
        self.unswept > 0
    }

    pub fn next_deadline(&self) -> Option<Stamp> {
        self.untold.first().map(|_| self.next_telling)
    }

    fn entry(&mut self, user: &Uri) -> &mut Contact {
        self.untold.insert(user.clone());
        let is_new = !self.all.contains_key(user);
        self.unswept += usize::from(is_new && self.unswept > 0);
        self.all.entry(user.clone()).or_default()
    }
}

impl Control {
    /// Has the next client of a sweep reviewed.
    pub(crate) fn sweep_one(&mut self) {
        let contacts = &mut self.contacts;
        let after = contacts.cursor.take().map_or(Bound::Unbounded, Bound::Excluded);
        contacts.unswept = contacts.unswept.saturating_sub(1);
        let mut round = contacts.all.range((after, Bound::Unbounded)).chain(&contacts.all);
        if let Some((user, contact)) = round.next() {
            self.unreviewed_legs.extend(contact.legs.iter().cloned());
            contacts.untold.insert(user.clone());
            contacts.cursor = Some(user.clone());
        }
    }

    /// The running bearers that a client is to know of, with the start of each one's run.
    pub(crate) fn announcements_for(
        &self,
        user: &Uri,
    ) -> impl Iterator<Item = (&Name, Stamp, &Arc<Announcement>)> {
        let client = self.clients.get(user);
        self.bearers.iter().filter_map(move |(name, bearer)| {
            let (run, announcement) = (bearer.run?, self.lives.get(name)?.announcement.as_ref()?);
            let is_near =
                |own: &Client| own.is_within(&bearer.plan) || own.listens_to(name, bearer);
            (bearer.plan.announce_to_all || client.is_some_and(is_near)).then_some((
                name,
                run.since,
                announcement,
            ))
        })
    }

    pub(crate) fn reporting_for(&self, user: &Uri) -> Option<Reporting> {
        self.clients.get(user).and_then(|client| client.reporting).or(self.settings.reporting)
    }

    pub(crate) fn tell_clients(&mut self, now: Stamp) {
        let enough = self.outputs.len() + MESSAGES_AT_ONCE;
        for _ in 0..LOOKS_AT_ONCE {
            if self.contacts.next_telling > now {
                return;
            }
            let Some(user) = self.contacts.untold.pop_first() else { return };
            self.tell(&user);
            if self.outputs.len() >= enough {
                self.contacts.next_telling = now + PACE;
            }
        }
    }

    fn tell(&mut self, user: &Uri) {
        let Some(mut contact) = self.contacts.all.remove(user) else { return };
        let mut news = Vec::new();
        let reporting = self.reporting_for(user);
        if std::mem::replace(&mut contact.configured, reporting) != reporting {
            news.push(Tidings::Configure(reporting));
        }
        let is_over = |name: &Name, (since, _): &mut (Stamp, _)| {
            self.bearers.get(name).and_then(|own| own.run).is_none_or(|run| run.since != *since)
        };
        let over = contact.announced.extract_if(.., is_over);
        news.extend(over.map(|(_, (_, announcement))| Tidings::Cancel(announcement)));
        for (name, since, announcement) in self.announcements_for(user) {
            let latest = (since, announcement.clone());
            if contact.announced.insert(name.clone(), latest.clone()) != Some(latest) {
                news.push(Tidings::Announce(announcement.clone()));
            }
        }
        self.outputs.extend(news.into_iter().map(|news| Output::Tell(user.clone(), news)));
        if contact.is_registered || !contact.legs.is_empty() || self.clients.get(user).is_some() {
            self.contacts.all.insert(user.clone(), contact);
        }
    }
}
