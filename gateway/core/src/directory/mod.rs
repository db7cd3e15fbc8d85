//! Users and groups.

mod batch;
mod group;
mod number;
mod partner;
mod password;
mod shared;
mod user;

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::iter::once;

pub use batch::{Batch, Fault};
pub use group::{Group, Member, Model, Phones, WithoutRequired};
pub use partner::{Partner, Transport};
pub use password::DigestAlgorithm;
use serde::{Deserialize, Serialize};
pub use user::{Right, User};

use self::number::Numbers;
use crate::Id;
use crate::ledger::{Change, Damage, Record, Records, Table};
use crate::value::{Name, Secret};

/// A user or a group, by name.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Owner {
    /// A user.
    User(Name),
    /// A group.
    Group(Name),
}

impl Owner {
    fn kind(&self) -> &'static str {
        match self {
            Self::User(_) => "user",
            Self::Group(_) => "group",
        }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::User(name) | Self::Group(name)) = self;
        write!(f, "{} `{name}`", self.kind())
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct UserEntry {
    user: User,
    declared: bool,
    /// H(A1) in MD5 for the short user name, in place of the password.
    digest: Option<Secret>,
    /// H(A1) in the other forms. A password that the first release stored has none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    other_digests: Vec<Secret>,
}

impl UserEntry {
    fn into_digests(self) -> Vec<Secret> {
        self.digest.into_iter().chain(self.other_digests).collect()
    }

    fn set_digests(&mut self, digests: Vec<Secret>) {
        let mut digests = digests.into_iter();
        (self.digest, self.other_digests) = (digests.next(), digests.collect());
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct GroupEntry {
    group: Group,
    declared: bool,
}

impl Record for UserEntry {
    const TABLE: &'static str = "user";
}

impl Record for GroupEntry {
    const TABLE: &'static str = "group";
}

/// Every user and group.
#[derive(Debug, Default)]
pub struct Directory {
    users: Table<Name, UserEntry>,
    groups: Table<Name, GroupEntry>,
    owners: HashMap<Id, Owner>,
    numbers: Numbers,
    /// Where each member stands in each group's list.
    places: HashMap<Name, HashMap<Id, usize>>,
    /// The temporary group that each regrouped group is in.
    regrouped: HashMap<Id, Name>,
    partners: BTreeSet<Name>,
    /// The groups that have each home.
    homed: HashMap<Id, BTreeSet<Name>>,
}

impl Directory {
    pub(crate) fn load(records: &Records) -> Result<Self, Damage> {
        let (users, groups) = (Table::load(records)?, Table::load(records)?);
        let mut directory = Self { users, groups, ..Self::default() };
        let users = directory.users.iter().map(|(name, _)| Owner::User(name.clone()));
        let groups = directory.groups.iter().map(|(name, _)| Owner::Group(name.clone()));
        users.chain(groups).collect::<Vec<_>>().iter().for_each(|entry| directory.index(entry));
        Ok(directory)
    }

    pub(crate) fn save(&mut self, changes: &mut Vec<Change>) {
        self.users.save(changes);
        self.groups.save(changes);
    }

    /// Carries out a batch that has passed [`Self::check`].
    pub(crate) fn apply(&mut self, Batch { users, groups, declared }: Batch) {
        let entries: Vec<Owner> = (users.iter().map(|(name, _)| Owner::User(name.clone())))
            .chain(groups.iter().map(|(name, _)| Owner::Group(name.clone())))
            .collect();
        entries.iter().for_each(|entry| self.unindex(entry));
        for (name, user) in users {
            let before = self.users.remove(&name);
            let Some(mut user) = user else { continue };
            let digests = match user.password.take() {
                Some(password) => password::digests(user.sip_identity(), &password),
                None => before
                    .filter(|before| before.user.sip_identity() == user.sip_identity())
                    .map(UserEntry::into_digests)
                    .unwrap_or_default(),
            };
            let mut entry = UserEntry { user, declared, digest: None, other_digests: Vec::new() };
            entry.set_digests(digests);
            self.users.insert(name, entry);
        }
        for (name, group) in groups {
            match group {
                Some(group) => self.groups.insert(name, GroupEntry { group, declared }),
                None => self.groups.remove(&name),
            };
        }
        entries.iter().for_each(|entry| self.index(entry));
    }

    /// A user.
    pub fn user(&self, name: &Name) -> Option<&User> {
        self.users.get(name).map(|entry| &entry.user)
    }

    /// A group.
    pub fn group(&self, name: &Name) -> Option<&Group> {
        self.groups.get(name).map(|entry| &entry.group)
    }

    /// The users whose names sort after `after`.
    pub fn users(&self, after: &str) -> impl Iterator<Item = (&Name, &User)> + use<'_> {
        self.users.after(after).map(|(name, entry)| (name, &entry.user))
    }

    /// The groups whose names sort after `after`.
    pub fn groups(&self, after: &str) -> impl Iterator<Item = (&Name, &Group)> + use<'_> {
        self.groups.after(after).map(|(name, entry)| (name, &entry.group))
    }

    /// The entries that came from the configuration file.
    pub fn declared(&self) -> impl Iterator<Item = Owner> {
        let users = self.users.iter().filter(|(_, entry)| entry.declared);
        let groups = self.groups.iter().filter(|(_, entry)| entry.declared);
        (users.map(|(name, _)| Owner::User(name.clone())))
            .chain(groups.map(|(name, _)| Owner::Group(name.clone())))
    }

    /// H(A1) of a user who has a password. The realm is the host of the SIP identity.
    pub fn digest(&self, user: &Name) -> Option<&Secret> {
        self.users.get(user)?.digest.as_ref()
    }

    /// H(A1) in an algorithm, for each user name that it is known for.
    pub fn digests(
        &self,
        user: &Name,
        algorithm: DigestAlgorithm,
    ) -> impl Iterator<Item = &Secret> {
        let entry = self.users.get(user).into_iter();
        let all = entry.flat_map(|entry| entry.digest.iter().chain(&entry.other_digests));
        all.filter(move |digest| DigestAlgorithm::of(digest.reveal()) == Some(algorithm))
    }

    /// Whom a URI names.
    pub fn owner(&self, id: &Id) -> Option<&Owner> {
        self.owners.get(id)
    }

    /// The user with this MCPTT ID or SIP identity.
    pub fn user_named_by(&self, id: &Id) -> Option<&Name> {
        if let Owner::User(name) = self.owner(id)? { Some(name) } else { None }
    }

    /// The group with this ID or alias.
    pub fn group_named_by(&self, id: &Id) -> Option<&Name> {
        if let Owner::Group(name) = self.owner(id)? { Some(name) } else { None }
    }

    /// The group whose calls serve this one: the temporary group that it is in, or itself.
    pub fn serving<'a>(&'a self, group: &'a Name) -> &'a Name {
        self.group(group).and_then(|group| self.regrouped.get(&group.id)).unwrap_or(group)
    }

    /// A group, after those that it regroups.
    pub fn family<'a>(&'a self, group: &'a Name) -> impl Iterator<Item = &'a Name> {
        let parts = self.group(group).into_iter().flat_map(|group| &group.regroups);
        parts.filter_map(|id| self.group_named_by(id)).chain(once(group))
    }

    /// A user's place in a group, and the group of its family that gives it.
    pub fn member<'a>(&'a self, group: &'a Name, user: &Name) -> Option<(&'a Name, &'a Member)> {
        let id = &self.user(user)?.id;
        self.family(group).find_map(|name| {
            Some((name, self.group(name)?.members.get(*self.places.get(name)?.get(id)?)?))
        })
    }

    /// A group's priority and security level, with a temporary group's defaults filled in.
    pub fn grades(&self, name: &Name) -> (u8, u8) {
        let family = || self.family(name).filter_map(|name| self.group(name));
        let own = self.group(name);
        let highest = || family().filter_map(|group| group.priority).max();
        let lowest = || family().filter_map(|group| group.security_level).min();
        let priority = own.and_then(|own| own.priority).or_else(highest);
        let security = own.and_then(|own| own.security_level).or_else(lowest);
        [priority, security].map(|grade| grade.map_or(0, |grade| grade.get() as u8)).into()
    }

    fn ids(&self, entry: &Owner) -> Vec<Id> {
        match entry {
            Owner::User(name) => {
                self.user(name).into_iter().flat_map(ids_of_user).cloned().collect()
            }
            Owner::Group(name) => {
                self.group(name).into_iter().flat_map(ids_of_group).cloned().collect()
            }
        }
    }

    fn index(&mut self, entry: &Owner) {
        for id in self.ids(entry) {
            self.numbers.insert(&id);
            self.owners.insert(id, entry.clone());
        }
        if let Owner::User(name) = entry
            && self.partner(name).is_some()
        {
            self.partners.insert(name.clone());
        }
        if let Owner::Group(name) = entry
            && let Some(GroupEntry { group, .. }) = self.groups.get(name)
        {
            let places = group.members.iter().map(|member| member.user.clone()).zip(0..);
            self.places.insert(name.clone(), places.collect());
            if let Some(home) = &group.home {
                self.homed.entry(home.clone()).or_default().insert(name.clone());
            }
            self.regrouped.extend(group.regroups.iter().map(|id| (id.clone(), name.clone())));
        }
    }

    fn unindex(&mut self, entry: &Owner) {
        for id in self.ids(entry) {
            self.numbers.remove(&id);
            self.owners.remove(&id);
        }
        if let Owner::User(name) = entry {
            self.partners.remove(name);
        }
        if let Owner::Group(name) = entry
            && let Some(GroupEntry { group, .. }) = self.groups.get(name)
        {
            self.places.remove(name);
            if let Some(home) = &group.home
                && self.homed.get_mut(home).is_some_and(|own| own.remove(name) && own.is_empty())
            {
                self.homed.remove(home);
            }
            group.regroups.iter().for_each(|id| _ = self.regrouped.remove(id));
        }
    }
}

fn ids_of_user(user: &User) -> impl Iterator<Item = &Id> {
    once(&user.id).chain(&user.sip_identity)
}

fn ids_of_group(group: &Group) -> impl Iterator<Item = &Id> {
    once(&group.id).chain(&group.aliases)
}
