//! Several changes to the directory that are made together or not at all.

use std::collections::{HashMap, HashSet};

use super::{Directory, Group, Owner, User};
use crate::value::Name;
use crate::{Error, Id};

/// Leaves room in a call's or a leg's name for what is put around it.
const LONGEST_NAME: usize = 100;
/// The most users, and the most groups.
const MOST_ENTRIES: usize = 1_000_000;

/// Users and groups to put, or with `None`, to remove.
#[derive(Debug, Clone, Default)]
pub struct Batch {
    /// The users, by name.
    pub users: Vec<(Name, Option<User>)>,
    /// The groups, by name.
    pub groups: Vec<(Name, Option<Group>)>,
    /// They come from the configuration file, and go when it no longer has them.
    pub declared: bool,
}

/// Why a batch was refused.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    /// The entry at fault.
    pub entry: Owner,
    /// What is wrong with it.
    pub error: Error,
}

impl Batch {
    /// Each entry, with the IDs that it is to have.
    fn claims(&self) -> impl Iterator<Item = (Owner, Vec<&Id>)> {
        let users = self.users.iter().map(|(name, user)| {
            (Owner::User(name.clone()), user.iter().flat_map(super::ids_of_user).collect())
        });
        users.chain(self.groups.iter().map(|(name, group)| {
            (Owner::Group(name.clone()), group.iter().flat_map(super::ids_of_group).collect())
        }))
    }
}

impl Directory {
    /// Checks the directory that a batch would leave.
    pub fn check(&self, batch: &Batch) -> Result<(), Fault> {
        let mut replaced = HashSet::new();
        let (mut users, mut groups) = (self.users.len(), self.groups.len());
        for (entry, ids) in batch.claims() {
            let (name, is_new, count) = match &entry {
                Owner::User(name) => (name, self.users.get(name).is_none(), &mut users),
                Owner::Group(name) => (name, self.groups.get(name).is_none(), &mut groups),
            };
            *count += usize::from(is_new);
            let error = if name.as_str().len() > LONGEST_NAME {
                Error::invalid("name", format!("it may have {LONGEST_NAME} bytes at most"))
            } else if is_new && ids.is_empty() {
                Error::NotFound { what: entry.kind(), name: name.to_string() }
            } else if *count > MOST_ENTRIES {
                Error::limit("directory_entries", MOST_ENTRIES)
            } else if !replaced.insert(entry.clone()) {
                Error::Conflict(format!("{entry} is given twice"))
            } else {
                continue;
            };
            return Err(Fault { entry, error });
        }
        let mut claimed = HashMap::new();
        for (entry, ids) in batch.claims() {
            for id in ids {
                let kept = self.owners.get(id).filter(|&owner| !replaced.contains(owner)).cloned();
                if let Some(other) = claimed.insert(id, entry.clone()).or(kept)
                    && other != entry
                    && !self.both_have(id, [&entry, &other])
                {
                    let error = Error::Conflict(format!("{id} already names {other}"));
                    return Err(Fault { entry, error });
                }
            }
        }
        for (name, group) in &batch.groups {
            let outcome = group.as_ref().map_or(Ok(()), Group::check);
            outcome.map_err(|error| Fault { entry: Owner::Group(name.clone()), error })?;
        }
        for (name, user) in &batch.users {
            let outcome =
                user.iter().flat_map(|user| &user.partner).try_for_each(|own| own.check());
            outcome.map_err(|error| Fault { entry: Owner::User(name.clone()), error })?;
        }
        self.check_regrouping(batch, &replaced)
    }

    /// A temporary group is made of ordinary ones that are in no other (TS 23.179, 10.4.4.1).
    fn check_regrouping(&self, batch: &Batch, replaced: &HashSet<Owner>) -> Result<(), Fault> {
        let is_kept = |name: &&Name| !replaced.contains(&Owner::Group((*name).clone()));
        let put = batch.groups.iter().filter_map(|(name, group)| Some((name, group.as_ref()?)));
        let by_id: HashMap<&Id, &Group> =
            put.clone().map(|(_, group)| (&group.id, group)).collect();
        let find = |id: &Id| {
            let kept = || self.group_settings(self.group_named_by(id).filter(is_kept)?);
            by_id.get(id).copied().or_else(kept).filter(|group| group.id == *id)
        };
        for (name, _) in &batch.groups {
            let Some(id) = self.group_settings(name).map(|before| &before.id) else { continue };
            if let Some(temporary) = self.regrouped.get(id).filter(is_kept)
                && find(id).is_none_or(|after| !after.regroups.is_empty())
            {
                let error = Error::Conflict(format!("it is regrouped into `{temporary}`"));
                return Err(Fault { entry: Owner::Group(name.clone()), error });
            }
        }
        for (name, group) in put.clone() {
            let temporary = self.regrouped.get(&group.id).filter(is_kept);
            let whole = temporary.and_then(|own| self.group_settings(own)).unwrap_or(group);
            let family = whole.regroups.iter().filter_map(&find).chain([whole]);
            if family.filter(|own| own.home.is_some()).count() > 1 {
                let why =
                    "a call has one arbiter, so only one of the groups in it may have a `home`";
                let error = Error::Conflict(why.into());
                return Err(Fault { entry: Owner::Group(name.clone()), error });
            }
        }
        let mut taken = HashSet::new();
        for (name, id) in
            put.flat_map(|(name, group)| group.regroups.iter().map(move |id| (name, id)))
        {
            let why = match find(id) {
                None => "is not the ID of a group",
                Some(group) if !group.regroups.is_empty() => "is itself a temporary group",
                _ if !taken.insert(id) || self.regrouped.get(id).filter(is_kept).is_some() => {
                    "is regrouped already"
                }
                _ => continue,
            };
            let error = Error::invalid("regroups", format!("{id} {why}"));
            return Err(Fault { entry: Owner::Group(name.clone()), error });
        }
        Ok(())
    }
}
