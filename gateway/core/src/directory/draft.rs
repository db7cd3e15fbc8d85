//! Changing a copy of the directory, on any thread, to be swapped in afterwards.

use std::collections::BTreeSet;
use std::ops::Deref;

use super::stored::{Decoded, differences};
use super::{Batch, Directory, Fault, GroupEntry, Member, Owner, UserEntry};
use crate::ledger::{Change, Damage, Record};
use crate::value::Name;
use crate::{Error, Id};

/// A copy of the directory that is being changed. It reads as the changes so far have left it.
#[derive(Debug)]
pub struct Draft {
    base: Directory,
    directory: Directory,
    is_absorbed: bool,
}

/// A finished [`Draft`], for [`Exchange::adopt`](crate::exchange::Exchange::adopt).
#[derive(Debug)]
pub struct Revision {
    pub(crate) base: Directory,
    pub(crate) directory: Directory,
    pub(crate) scope: Scope,
    /// Another post made it.
    pub(crate) is_absorbed: bool,
}

/// What a revision bears on. Each list is in order.
#[derive(Debug, Default)]
pub(crate) struct Scope {
    /// The groups whose own settings have changed.
    pub changed: Vec<Name>,
    /// Those, and the groups that share a call with them before or after. It bears on all their members.
    pub families: Vec<Name>,
    /// Those, and the groups that serve a changed partner's.
    pub calls: Vec<Name>,
    /// The other users.
    pub users: Vec<Name>,
    pub has_removals: bool,
}

impl Directory {
    /// Starts a change. This costs the same whatever the directory's size.
    pub fn draft(&self) -> Draft {
        Draft { base: self.clone(), directory: self.clone(), is_absorbed: false }
    }

    /// The users and groups that differ from those of `base`, some of them twice.
    fn changed_since<'a>(&'a self, base: &'a Self) -> impl Iterator<Item = Owner> {
        let users =
            differences(&base.users, &self.users).map(|(name, ..)| Owner::User(name.clone()));
        let groups = differences(&base.groups, &self.groups).map(|(name, ..)| name);
        let lists = differences(&base.members, &self.members).map(|(name, ..)| name);
        users.chain(groups.chain(lists).cloned().map(Owner::Group))
    }

    fn is_as_in(&self, base: &Self, entry: &Owner) -> bool {
        match entry {
            Owner::User(name) => self.users.get(name) == base.users.get(name),
            Owner::Group(name) => {
                self.groups.get(name) == base.groups.get(name)
                    && self.members.get(name) == base.members.get(name)
            }
        }
    }
}

impl Deref for Draft {
    type Target = Directory;

    fn deref(&self) -> &Directory {
        &self.directory
    }
}

impl Draft {
    /// Carries out a batch, wholly or not at all.
    pub fn apply(&mut self, batch: Batch) -> Result<(), Fault> {
        self.directory.check(&batch).map(|()| self.directory.apply(batch))
    }

    /// Changes a member, or adds one at the end of the list. Returns whether it is new.
    pub fn put_member(&mut self, group: &Name, mut member: Member) -> Result<bool, Error> {
        self.check_group(group)?;
        self.undeclare(group);
        self.directory.share_id(&mut member.user);
        Ok(self.directory.edit_members(group, |members| members.put(member)))
    }

    /// Takes a member out of a group.
    pub fn remove_member(&mut self, group: &Name, id: &Id) -> Result<(), Error> {
        self.check_group(group)?;
        let removed = self.directory.edit_members(group, |members| members.remove(id));
        removed.ok_or_else(|| Error::NotFound { what: "member", name: id.to_string() })?;
        self.undeclare(group);
        Ok(())
    }

    /// Takes in the records of users, groups and members that another post has written. Returns
    /// `false`, and does nothing, while they make sense only with others that have yet to come.
    pub fn absorb(&mut self, changes: &[Change]) -> Result<bool, Damage> {
        let decoded = Decoded::of_changes(changes)?;
        let is_sound = self.directory.check(&decoded.batch(&self.directory)).is_ok();
        if is_sound {
            self.directory.restore(decoded);
            self.is_absorbed = true;
        }
        Ok(is_sound)
    }

    /// The keys without which [`Self::absorb`] would take in the rest, each with what is wrong
    /// with it. It looks for no more than `most`.
    pub fn conflicts(
        &self,
        changes: &[Change],
        most: usize,
    ) -> Result<Vec<(String, Error)>, Damage> {
        let mut batch = Decoded::of_changes(changes)?.batch(&self.directory);
        let next = || {
            let Fault { entry, error } = self.directory.check(&batch).err()?;
            let key = match entry {
                Owner::User(name) => {
                    batch.users.retain(|(own, _)| *own != name);
                    format!("{}/{name}", UserEntry::TABLE)
                }
                Owner::Group(name) => {
                    batch.groups.retain(|(own, _)| *own != name);
                    format!("{}/{name}", GroupEntry::TABLE)
                }
            };
            Some((key, error))
        };
        Ok(std::iter::from_fn(next).take(most).collect())
    }

    /// The outcome, and the records to store for it.
    pub fn finish(self) -> (Revision, Vec<Change>) {
        let (scope, changes) = (self.scope(), self.directory.changes_since(&self.base));
        let Self { base, directory, is_absorbed } = self;
        (Revision { base, directory, scope, is_absorbed }, changes)
    }

    fn check_group(&self, name: &Name) -> Result<(), Error> {
        let missing = || Error::NotFound { what: "group", name: name.to_string() };
        self.group_settings(name).map(drop).ok_or_else(missing)
    }

    /// A group whose members are edited is no longer as the configuration file has it.
    fn undeclare(&mut self, name: &Name) {
        if let Some(entry) = self.directory.groups.get(name).filter(|entry| entry.declared) {
            let entry = GroupEntry { settings: entry.settings.clone(), declared: false };
            self.directory.set_entries(Vec::new(), vec![(name.clone(), Some(entry))]);
        }
    }

    fn scope(&self) -> Scope {
        let (base, directory) = (&self.base, &self.directory);
        let mut scope = Scope::default();
        let mut groups = BTreeSet::new();
        for (name, before, after) in differences(&base.groups, &directory.groups) {
            if before
                .zip(after)
                .is_some_and(|(before, after)| super::same(&before.settings, &after.settings))
            {
                continue;
            }
            scope.has_removals |= after.is_none();
            scope.changed.push(name.clone());
            groups.extend(
                [base, directory].into_iter().flat_map(|own| own.family(own.serving(name))),
            );
        }
        scope.families = groups.iter().copied().cloned().collect();

        let mut users = BTreeSet::new();
        for (name, _, after) in differences(&base.users, &directory.users) {
            scope.has_removals |= after.is_none();
            users.insert(name);
            for own in [base, directory] {
                groups.extend(own.groups_at(name).map(|group| own.serving(group)));
            }
        }
        scope.calls = groups.into_iter().cloned().collect();
        directory.each_member_changed(base, |group, before, after| {
            if after.is_none() || scope.families.binary_search(group).is_err() {
                let id = before.or(after).map(|entry| &entry.member.user);
                users.extend(id.and_then(|id| directory.user_named_by(id)));
            }
        });
        // A new user has no session and has asked for nothing.
        let matters = |name: &&Name| {
            base.user(name).is_some()
                || directory.user(name).is_some_and(|own| !own.affiliations.is_empty())
        };
        scope.users = users.into_iter().filter(matters).cloned().collect();
        scope
    }
}

impl Revision {
    /// Takes in what has changed since the draft was started, such as a dispatcher's regrouping.
    /// It fails if the two do not go together.
    pub fn rebase(&mut self, current: &Directory) -> Result<(), Fault> {
        let conflict = |entry: Owner| {
            let error = Error::Conflict(format!("{entry} was changed meanwhile; try again"));
            Fault { entry, error }
        };
        let changed: Vec<Owner> = current.changed_since(&self.base).collect();
        let Some(first) = changed.first().cloned() else { return Ok(()) };
        if let Some(both) =
            changed.into_iter().find(|own| !self.directory.is_as_in(&self.base, own))
        {
            return Err(conflict(both));
        }
        let decoded = Decoded::of_changes(&current.changes_since(&self.base));
        let decoded = decoded.map_err(|_| conflict(first))?;
        self.directory
            .check(&decoded.batch(&self.directory))
            .map_err(|fault| conflict(fault.entry))?;
        self.directory.restore(decoded);
        self.base = current.clone();
        Ok(())
    }
}
