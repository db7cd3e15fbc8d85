//! A user's clients, and what each has published (TS 24.379, 7.3 and 9.2.2).

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Exchange;
use crate::Stamp;
use crate::ledger::{self, Change, Damage, Record};
use crate::plane::Plane;
use crate::value::Name;

/// The most clients that are remembered for a user. The one that published longest ago gives way.
const MOST_CLIENTS: usize = 10;

/// Which of a user's clients a request is from, as far as that is known.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Client {
    /// The MCPTT client ID.
    pub id: Option<String>,
    /// Stands for the device that it has registered on.
    pub device: Option<String>,
    /// It has shown that it needs the Release 13 profile.
    pub is_release_13: bool,
}

/// A publication of a client's service settings.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ServiceSettings {
    /// Whether the user answers calls, and not the client. A refresh does not say.
    pub answers_manually: Option<bool>,
    /// The entity tag by which the client will refer to it.
    pub tag: String,
    /// How long it holds.
    pub lasting: Duration,
}

/// The latest to publish is last.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Clients(Vec<Entry>);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Entry {
    id: Option<String>,
    device: Option<String>,
    /// The entity tag of its service settings.
    tag: Option<String>,
    /// It is set to manual answer until then.
    manual_until: Option<Stamp>,
    /// The groups that it last asked for.
    groups: Option<BTreeSet<Name>>,
}

impl Record for Clients {
    const TABLE: &'static str = "clients";
}

impl Clients {
    /// Takes out a client's entry, or makes one.
    fn take(&mut self, client: &Client, tag: Option<&str>) -> Entry {
        let is_named = |own: &Entry| {
            (tag.is_some() && own.tag.as_deref() == tag)
                || (client.id.is_some() && own.id == client.id)
        };
        let is_likely =
            |own: &Entry| own.device == client.device && (own.id.is_none() || client.id.is_none());
        let at = self.0.iter().position(is_named).or_else(|| self.0.iter().rposition(is_likely));
        let entry = at.map(|at| self.0.remove(at)).unwrap_or_default();
        let (id, device) = (client.id.clone().or(entry.id), client.device.clone().or(entry.device));
        Entry { id, device, ..entry }
    }

    fn put(&mut self, entry: Entry) {
        // A client that is installed again has a new ID.
        self.0.retain(|own| own.device.is_none() || own.device != entry.device);
        self.0.drain(..(self.0.len() + 1).saturating_sub(MOST_CLIENTS));
        self.0.push(entry);
    }

    /// Those that may be on a device: the one known to be, or else all whose device is not known.
    fn on<'a>(&'a self, device: Option<&'a str>) -> impl DoubleEndedIterator<Item = &'a Entry> {
        let is_there = move |own: &Entry| own.device.as_deref() == device;
        let is_known = device.is_some() && self.0.iter().any(is_there);
        self.0.iter().filter(move |own| {
            if is_known { is_there(own) } else { device.is_none() || own.device.is_none() }
        })
    }
}

impl<P: Plane> Exchange<P> {
    /// A client publishes its settings, in place of those with the entity tag `earlier`.
    pub fn publish_settings(
        &mut self,
        user: &Name,
        client: &Client,
        earlier: Option<&str>,
        ServiceSettings { answers_manually, tag, lasting }: ServiceSettings,
    ) {
        let until = self.stamp() + lasting;
        self.edit_clients(user, |clients| {
            let entry = clients.take(client, earlier);
            let is_manual = answers_manually.unwrap_or(entry.manual_until.is_some());
            clients.put(Entry {
                tag: Some(tag),
                manual_until: is_manual.then_some(until),
                ..entry
            });
        });
    }

    /// Notes that a client has asked for these groups, so that they end when it logs off.
    pub fn note_affiliations(&mut self, user: &Name, client: &Client, groups: BTreeSet<Name>) {
        self.edit_clients(user, |clients| {
            let entry = clients.take(client, None);
            clients.put(Entry { groups: Some(groups), ..entry });
        });
    }

    /// Whether an entity tag is not that of the settings which a client has published since.
    pub fn is_superseded(&self, user: &Name, client: &Client, tag: &str) -> bool {
        let mut clients = self.clients.get(user).cloned().unwrap_or_default();
        clients.take(client, Some(tag)).tag.is_some_and(|current| current != tag)
    }

    /// A client removes its settings, and with them its affiliations (7.3.5). The last client to
    /// log off ends all of the user's.
    pub fn log_off(&mut self, user: &Name, client: &Client, tag: Option<&str>) {
        let mut ended: BTreeSet<Name> = self.affiliations_of(user).cloned().collect();
        self.edit_clients(user, |clients| {
            let own = clients.take(client, tag).groups.unwrap_or_default();
            let is_shared = |group: &Name| {
                clients.0.iter().any(|other| other.groups.iter().any(|all| all.contains(group)))
            };
            ended
                .retain(|group| clients.0.is_empty() || (own.contains(group) && !is_shared(group)));
        });
        self.end_affiliations(user, ended);
    }

    /// The IDs of the user's clients that may be on a device.
    pub fn client_ids(&self, user: &Name, device: Option<&str>) -> Vec<String> {
        let clients = self.clients.get(user).into_iter().flat_map(|clients| clients.on(device));
        clients.filter_map(|own| own.id.clone()).collect()
    }

    /// Whether the client of a session is set to manual answer.
    pub fn answers_manually(&self, id: super::SessionId) -> bool {
        let latest = self.sessions.get(&id).and_then(|session| {
            let mut clients = self.clients.get(&session.user)?.on(session.device.as_deref());
            clients.rfind(|own| own.tag.is_some())?.manual_until
        });
        latest.is_some_and(|until| until > self.stamp())
    }

    pub(super) fn absorb_clients(&mut self, changes: &[Change]) -> Result<(), Damage> {
        for (user, theirs) in ledger::decode::<Name, Clients>(changes)? {
            self.edit_clients(&user, |clients| *clients = theirs.unwrap_or_default());
        }
        Ok(())
    }

    fn edit_clients(&mut self, user: &Name, edit: impl FnOnce(&mut Clients)) {
        let mut clients = self.clients.get(user).cloned().unwrap_or_default();
        edit(&mut clients);
        // A lone client with neither an ID nor settings is as good as none.
        let is_blank = match &clients.0[..] {
            [only] => only.id.is_none() && only.tag.is_none(),
            all => all.is_empty(),
        };
        if is_blank || self.directory.user(user).is_none() {
            self.clients.remove(user);
        } else if self.clients.get(user) != Some(&clients) {
            self.clients.insert(user.clone(), clients);
        }
    }
}
