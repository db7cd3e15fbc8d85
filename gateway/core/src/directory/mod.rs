//! Users and groups.
//!
//! Its maps are persistent: a copy costs nothing, and shares all that neither side changes. So
//! other threads read a copy, or change a [`Draft`], while calls go on with the original.

mod batch;
mod draft;
mod group;
mod members;
mod number;
mod owners;
mod partner;
mod password;
mod stored;
#[cfg(test)]
mod tests;
mod user;

use std::fmt;
use std::iter::once;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

pub use batch::{Batch, Fault};
pub(crate) use draft::Scope;
pub use draft::{Draft, Revision};
pub use group::{Group, Member, Model, Phones, WithoutRequired};
use imbl::{OrdMap, OrdSet};
pub use partner::{Partner, Transport};
pub use password::DigestAlgorithm;
use serde::{Deserialize, Serialize};
pub use stored::{group_key_of_member, is_directory_key, is_disabled_user, migration};
pub use user::{Right, User};

use self::members::Members;
use self::number::Numbers;
use crate::Id;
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
    fn digests(&self) -> impl Iterator<Item = &Secret> {
        self.digest.iter().chain(&self.other_digests)
    }

    fn set_digests(&mut self, digests: Vec<Secret>) {
        let mut digests = digests.into_iter();
        (self.digest, self.other_digests) = (digests.next(), digests.collect());
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct GroupEntry {
    /// Without members.
    settings: Group,
    declared: bool,
}

/// An entry is replaced only by one that differs, so its address tells whether it has changed.
impl PartialEq for UserEntry {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl PartialEq for GroupEntry {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// Whether two values are stored alike. Equal IDs may be spelt differently.
fn same<T: Serialize>(one: &T, other: &T) -> bool {
    serde_json::to_vec(one).ok() == serde_json::to_vec(other).ok()
}

/// Every user and group.
#[derive(Debug, Clone, Default)]
pub struct Directory {
    users: OrdMap<Name, Arc<UserEntry>>,
    groups: OrdMap<Name, Arc<GroupEntry>>,
    /// By group. In a cluster they may arrive before it.
    members: OrdMap<Name, Members>,
    owners: OrdMap<Id, Owner>,
    /// The other entries that have an ID, each with its spelling.
    shadowed: OrdMap<Id, Vec<(Owner, Id)>>,
    numbers: Numbers,
    /// The temporary group that each regrouped group is in.
    regrouped: OrdMap<Id, Name>,
    partners: OrdSet<Name>,
    /// The groups that have each home.
    homed: OrdMap<Id, OrdSet<Name>>,
}

impl Directory {
    /// Carries out a batch that has passed [`Self::check`].
    fn apply(&mut self, Batch { users, groups, declared }: Batch) {
        let entry = |name: &Name, mut user: User| {
            let digests = match user.password.take() {
                Some(password) => password::digests(user.sip_identity(), &password),
                None => (self.users.get(name))
                    .filter(|before| before.user.sip_identity() == user.sip_identity())
                    .map(|before| before.digests().cloned().collect())
                    .unwrap_or_default(),
            };
            let mut entry = UserEntry { user, declared, digest: None, other_digests: Vec::new() };
            entry.set_digests(digests);
            Arc::new(entry)
        };
        let users =
            users.into_iter().map(|(name, user)| (name.clone(), user.map(|own| entry(&name, own))));
        let (users, mut entries, mut lists) = (users.collect(), Vec::new(), Vec::new());
        for (name, mut group) in groups {
            let list = group.as_mut().map(|own| std::mem::take(&mut own.members));
            lists.push((name.clone(), list.unwrap_or_default()));
            entries.push((name, group.map(|settings| GroupEntry { settings, declared })));
        }
        self.set_entries(users, entries);
        lists.into_iter().for_each(|(name, list)| self.set_members(&name, list));
    }

    /// Puts and removes users and groups' settings. One that is as before is left alone.
    fn set_entries(
        &mut self,
        mut users: Vec<(Name, Option<Arc<UserEntry>>)>,
        mut groups: Vec<(Name, Option<GroupEntry>)>,
    ) {
        fn differs<T: Serialize>(before: Option<&Arc<T>>, after: Option<&T>) -> bool {
            before.is_some() != after.is_some() || !same(&before.map(Arc::as_ref), &after)
        }
        users.retain(|(name, entry)| differs(self.users.get(name), entry.as_deref()));
        groups.retain(|(name, entry)| differs(self.groups.get(name), entry.as_ref()));
        let entries: Vec<Owner> = (users.iter().map(|(name, _)| Owner::User(name.clone())))
            .chain(groups.iter().map(|(name, _)| Owner::Group(name.clone())))
            .collect();
        entries.iter().for_each(|entry| self.unindex(entry));
        for (name, entry) in users {
            match entry {
                Some(entry) => self.users.insert(name, entry),
                None => self.users.remove(&name),
            };
        }
        for (name, entry) in groups {
            self.members.get_mut(&name).into_iter().for_each(|own| own.whole = Arc::default());
            match entry {
                Some(entry) => self.groups.insert(name, Arc::new(entry)),
                None => self.groups.remove(&name),
            };
        }
        entries.iter().for_each(|entry| self.index(entry));
    }

    fn set_members(&mut self, group: &Name, mut list: Vec<Member>) {
        list.iter_mut().for_each(|member| self.share_id(&mut member.user));
        self.edit_members(group, |members| members.replace(list));
    }

    /// Has an ID use the text that the directory holds already, to save memory.
    fn share_id(&self, id: &mut Id) {
        if let Some((own, _)) =
            self.owners.get_key_value(&*id).filter(|(own, _)| own.as_written() == id.as_written())
        {
            *id = own.clone();
        }
    }

    /// A user.
    pub fn user(&self, name: &Name) -> Option<&User> {
        self.users.get(name).map(|entry| &entry.user)
    }

    /// A group. The first call after a change lists its members, at the cost of their number; the
    /// thread that serves the floor uses [`Self::group_settings`].
    pub fn group(&self, name: &Name) -> Option<&Group> {
        let settings = self.group_settings(name)?;
        let Some(members) = self.members.get(name) else { return Some(settings) };
        Some(members.whole.get_or_init(|| Group { members: members.list(), ..settings.clone() }))
    }

    /// A group, with its `members` left empty.
    pub fn group_settings(&self, name: &Name) -> Option<&Group> {
        self.groups.get(name).map(|entry| &entry.settings)
    }

    /// The users whose names sort after `after`.
    pub fn users(&self, after: &str) -> impl Iterator<Item = (&Name, &User)> + use<'_> {
        entries_after(&self.users, after).map(|(name, entry)| (name, &entry.user))
    }

    /// The groups whose names sort after `after`, each as [`Self::group`] gives it.
    pub fn groups(&self, after: &str) -> impl Iterator<Item = (&Name, &Group)> + use<'_> {
        self.group_names(after).filter_map(|name| Some((name, self.group(name)?)))
    }

    /// The names of those groups.
    pub fn group_names(&self, after: &str) -> impl Iterator<Item = &Name> + use<'_> {
        entries_after(&self.groups, after).map(|(name, _)| name)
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
        let all = self.users.get(user).into_iter().flat_map(|entry| entry.digests());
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
        self.group_settings(group).and_then(|group| self.regrouped.get(&group.id)).unwrap_or(group)
    }

    /// A group, after those that it regroups.
    pub fn family<'a>(&'a self, group: &'a Name) -> impl Iterator<Item = &'a Name> {
        let parts = self.group_settings(group).into_iter().flat_map(|group| &group.regroups);
        parts.filter_map(|id| self.group_named_by(id)).chain(once(group))
    }

    /// A user's place in a group, and the group of its family that gives it.
    pub fn member<'a>(&'a self, group: &'a Name, user: &Name) -> Option<(&'a Name, &'a Member)> {
        let id = &self.user(user)?.id;
        self.family(group).find_map(|name| Some((name, self.member_with_id(name, id)?)))
    }

    /// A group's priority and security level, with a temporary group's defaults filled in.
    pub fn grades(&self, name: &Name) -> (u8, u8) {
        let family = || self.family(name).filter_map(|name| self.group_settings(name));
        let own = self.group_settings(name);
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
                self.group_settings(name).into_iter().flat_map(ids_of_group).cloned().collect()
            }
        }
    }

    fn index(&mut self, entry: &Owner) {
        for id in self.ids(entry) {
            self.claim(id, entry.clone());
        }
        if let Owner::User(name) = entry
            && self.partner(name).is_some()
        {
            self.partners.insert(name.clone());
        }
        if let Owner::Group(name) = entry
            && let Some(GroupEntry { settings: group, .. }) = self.groups.get(name).map(Arc::as_ref)
        {
            if let Some(home) = &group.home {
                self.homed.entry(home.clone()).or_default().insert(name.clone());
            }
            self.regrouped.extend(group.regroups.iter().map(|id| (id.clone(), name.clone())));
        }
    }

    fn unindex(&mut self, entry: &Owner) {
        for id in self.ids(entry) {
            self.unclaim(&id, entry);
        }
        if let Owner::User(name) = entry {
            self.partners.remove(name);
        }
        if let Owner::Group(name) = entry
            && let Some(GroupEntry { settings: group, .. }) = self.groups.get(name).map(Arc::as_ref)
        {
            if let Some(home) = &group.home
                && self
                    .homed
                    .get_mut(home)
                    .is_some_and(|own| own.remove(name).is_some() && own.is_empty())
            {
                self.homed.remove(home);
            }
            group.regroups.iter().for_each(|id| _ = self.regrouped.remove(id));
        }
    }
}

fn entries_after<'a, V>(
    map: &'a OrdMap<Name, V>,
    after: &str,
) -> impl Iterator<Item = (&'a Name, &'a V)> + use<'a, V> {
    map.range::<_, str>((Excluded(after), Unbounded))
}

fn ids_of_user(user: &User) -> impl Iterator<Item = &Id> {
    once(&user.id).chain(&user.sip_identity)
}

fn ids_of_group(group: &Group) -> impl Iterator<Item = &Id> {
    once(&group.id).chain(&group.aliases)
}
