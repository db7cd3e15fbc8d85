//! Which groups each user follows (TS 23.179, 10.3).
//!
//! What is stored is what was asked for. What holds is that and the configured groups, less those
//! that the directory does not allow, and is worked out again whenever either changes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::call::call_of;
use super::recipients::Recipients;
use super::{Exchange, Output, Reason};
use crate::Stamp;
use crate::directory::Directory;
use crate::event::Happening;
use crate::ledger::{self, Change, Damage, Record, Records, Table};
use crate::plane::Plane;
use crate::value::Name;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Wishes {
    asked: BTreeSet<Name>,
    /// Configured groups that the user has left since logging on.
    withdrawn: BTreeSet<Name>,
    /// When `asked` lapses.
    until: Option<Stamp>,
}

impl Record for Wishes {
    const TABLE: &'static str = "affiliation";

    fn due(&self) -> Option<Stamp> {
        self.until
    }
}

#[derive(Debug)]
pub(super) struct Affiliations {
    wishes: Table<Name, Wishes>,
    held: Affiliated,
}

/// Who is affiliated to what. A copy costs nothing, and can be read on another thread.
#[derive(Debug, Clone, Default)]
pub struct Affiliated {
    /// By user, and in order.
    groups: OrdMap<Name, Arc<[Name]>>,
    users: OrdMap<Name, OrdSet<Name>>,
}

impl Affiliations {
    pub fn load(records: &Records) -> Result<Self, Damage> {
        Ok(Self { wishes: Table::load(records)?, held: Affiliated::default() })
    }

    pub fn save(&mut self, changes: &mut Vec<Change>) {
        self.wishes.save(changes);
    }

    pub fn next_deadline(&mut self) -> Option<Stamp> {
        self.wishes.next_deadline()
    }
}

impl Affiliated {
    /// The groups that a user is affiliated to.
    pub fn groups_of(&self, user: &Name) -> &[Name] {
        self.groups.get(user).map_or(&[], |groups| groups)
    }

    /// The users who are affiliated to a group, or to one that it regroups.
    pub fn users_of(&self, directory: &Directory, group: &Name) -> BTreeSet<Name> {
        self.recipients(directory, group).flatten().collect()
    }

    pub(super) fn recipients(&self, directory: &Directory, group: &Name) -> Recipients {
        Recipients::new(directory.family(group).filter_map(|own| self.users.get(own)).cloned())
    }

    /// Returns the groups that the user had.
    fn replace(&mut self, user: &Name, groups: &BTreeSet<Name>) -> BTreeSet<Name> {
        let before: BTreeSet<Name> = self.groups_of(user).iter().cloned().collect();
        for group in before.difference(groups) {
            if self
                .users
                .get_mut(group)
                .is_some_and(|users| users.remove(user).is_some() && users.is_empty())
            {
                self.users.remove(group);
            }
        }
        for group in groups.difference(&before) {
            self.users.entry(group.clone()).or_default().insert(user.clone());
        }
        if before != *groups {
            match groups.is_empty() {
                true => self.groups.remove(user),
                false => self.groups.insert(user.clone(), groups.iter().cloned().collect()),
            };
        }
        before
    }
}

impl<P: Plane> Exchange<P> {
    /// Every affiliation that holds.
    pub fn affiliations(&self) -> &Affiliated {
        &self.affiliations.held
    }

    /// The groups that a user is affiliated to.
    pub fn affiliations_of(&self, user: &Name) -> impl Iterator<Item = &Name> + use<'_, P> {
        self.affiliations().groups_of(user).iter()
    }

    /// The users who are affiliated to a group, or to one that it regroups.
    pub fn affiliated(&self, group: &Name) -> BTreeSet<Name> {
        self.affiliations().users_of(&self.directory, group)
    }

    /// The same users, to be gone through a few at a time.
    pub(super) fn recipients(&self, group: &Name) -> Recipients {
        self.affiliations().recipients(&self.directory, group)
    }

    /// Whether a user may affiliate to a group.
    pub fn check_affiliation(&self, user: &Name, group: &Name) -> Result<(), Reason> {
        self.enabled_user(user)?;
        let is_enabled = self.directory.group_settings(group).ok_or(Reason::UnknownGroup)?.enabled;
        self.directory.member(group, user).ok_or(Reason::NotMember)?;
        is_enabled.then_some(()).ok_or(Reason::GroupDisabled)
    }

    /// Makes these a user's groups, for a time or for good. On refusal nothing has changed.
    pub fn set_affiliations(
        &mut self,
        user: &Name,
        groups: BTreeSet<Name>,
        lasting: Option<Duration>,
    ) -> Result<(), Reason> {
        groups.iter().try_for_each(|group| self.check_affiliation(user, group))?;
        if groups.len() > self.enabled_user(user)?.max_affiliations.get() as usize {
            return Err(Reason::TooManyAffiliations);
        }
        let withdrawn = self.configured(user).filter(|group| !groups.contains(group)).collect();
        let until = lasting.map(|span| self.stamp() + span);
        self.wish(user, |wishes| *wishes = Wishes { asked: groups, withdrawn, until });
        Ok(())
    }

    /// Adds one group to a user's, or takes it away, as a dispatcher does (10.3.5.1.1).
    pub fn change_affiliation(
        &mut self,
        user: &Name,
        group: &Name,
        on: bool,
    ) -> Result<(), Reason> {
        if on {
            self.check_affiliation(user, group)?;
            if !self.has_room_to_affiliate(user, group) {
                return Err(Reason::TooManyAffiliations);
            }
        }
        self.wish(user, |wishes| {
            let Wishes { asked, withdrawn, .. } = wishes;
            let (to, from) = if on { (asked, withdrawn) } else { (withdrawn, asked) };
            from.remove(group);
            to.insert(group.clone());
        });
        Ok(())
    }

    /// Gives what a user has asked for a new lifetime.
    pub fn renew_affiliations(&mut self, user: &Name, lasting: Option<Duration>) {
        let until = lasting.map(|span| self.stamp() + span);
        self.wish(user, |wishes| wishes.until = until);
    }

    /// A user has logged on, and is affiliated to the configured groups again.
    pub fn log_on(&mut self, user: &Name) {
        self.wish(user, |wishes| wishes.withdrawn.clear());
    }

    pub(super) fn end_affiliations(&mut self, user: &Name, groups: BTreeSet<Name>) {
        self.wish(user, |wishes| {
            wishes.asked.retain(|group| !groups.contains(group));
            wishes.withdrawn.extend(groups);
        });
    }

    pub(super) fn is_affiliated(&self, user: &Name, group: &Name) -> bool {
        let own = self.affiliations().groups_of(user);
        self.directory.family(group).any(|group| own.binary_search(group).is_ok())
    }

    /// Whether anybody is affiliated to a group, or to one that it regroups.
    pub(super) fn is_followed(&self, group: &Name) -> bool {
        self.directory.family(group).any(|group| self.affiliations().users.contains_key(group))
    }

    pub(super) fn has_room_to_affiliate(&self, user: &Name, group: &Name) -> bool {
        let most = self.directory.user(user).map_or(0, |user| user.max_affiliations.get());
        self.is_affiliated(user, group) || self.affiliations_of(user).count() < most as usize
    }

    /// Joining a call, or sending an alert, affiliates where there is room.
    pub(super) fn affiliate_implicitly(&mut self, user: &Name, group: &Name) {
        if !self.is_affiliated(user, self.directory.serving(group)) {
            _ = self.change_affiliation(user, group, true);
        }
    }

    pub(super) fn expire_affiliation(&mut self) -> bool {
        let user = self.affiliations.wishes.pop_due(self.stamp());
        let lapse = |wishes: &mut Wishes| (wishes.asked, wishes.until) = Default::default();
        user.map(|user| self.wish(&user, lapse)).is_some()
    }

    pub(super) fn index_affiliations(&mut self) {
        for user in self.directory.users("").map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            let groups = self.granted(&user);
            self.affiliations.held.replace(&user, &groups);
        }
    }

    pub(super) fn absorb_affiliations(&mut self, changes: &[Change]) -> Result<(), Damage> {
        for (user, theirs) in ledger::decode::<Name, Wishes>(changes)? {
            self.wish(&user, |wishes| *wishes = theirs.unwrap_or_default());
        }
        Ok(())
    }

    /// The directory has changed. Returns whether it could matter to the user's affiliations.
    pub(super) fn review_affiliations(&mut self, user: &Name) -> bool {
        let has_any = self.affiliations.wishes.get(user).is_some()
            || self.affiliations().groups.contains_key(user)
            || self.configured(user).next().is_some();
        if has_any {
            self.wish(user, |_| {});
        }
        has_any
    }

    /// The users who have asked for a group that they are not a member of.
    pub(super) fn users_with_stale_wishes(&self) -> impl Iterator<Item = &Name> {
        let stale = self.affiliations.wishes.iter().filter(|(user, wishes)| {
            self.directory.user(user).is_none()
                || wishes.asked.iter().any(|group| self.directory.member(group, user).is_none())
        });
        stale.map(|(user, _)| user)
    }

    /// Changes what a user asks for, and acts on what comes of it.
    fn wish(&mut self, user: &Name, change: impl FnOnce(&mut Wishes)) {
        let before = self.affiliations.wishes.get(user).cloned().unwrap_or_default();
        let mut wishes = before.clone();
        change(&mut wishes);
        // A group that is disabled for a while is not forgotten.
        wishes.asked.retain(|group| self.directory.member(group, user).is_some());
        wishes.withdrawn.retain(|group| self.configured(user).any(|own| own == *group));
        if wishes.asked.is_empty() && wishes.withdrawn.is_empty() {
            self.affiliations.wishes.remove(user);
        } else if wishes != before {
            self.affiliations.wishes.insert(user.clone(), wishes);
        }
        let after = self.granted(user);
        let before = self.affiliations.held.replace(user, &after);
        if before != after {
            self.outputs.push_back(Output::Affiliations(user.clone()));
        }
        before.symmetric_difference(&after).for_each(|group| self.tell_home(group));
        for group in before.difference(&after) {
            self.report(call_of(group), user, Happening::Deaffiliated);
            let serving = self.directory.serving(group);
            if self.directory.group_settings(group).is_some() && !self.is_affiliated(user, serving)
            {
                // 10.6.2.3.2
                let sessions: Vec<_> = self.sessions_in(user, &call_of(serving)).collect();
                sessions.into_iter().for_each(|id| self.release(id, Reason::NotAffiliated));
            }
        }
        for group in after.difference(&before) {
            self.report(call_of(group), user, Happening::Affiliated);
            if let Some(roster) = self.rosters.get_mut(&call_of(self.directory.serving(group))) {
                roster.declined.remove(user);
            }
            self.invite_late(user, group);
        }
    }

    /// The groups that a user is to be affiliated to.
    fn granted(&self, user: &Name) -> BTreeSet<Name> {
        let none = Wishes::default();
        let wishes = self.affiliations.wishes.get(user).unwrap_or(&none);
        let configured = self
            .configured(user)
            .filter(|group| !wishes.withdrawn.contains(group) && !wishes.asked.contains(group));
        let most = self.directory.user(user).map_or(0, |user| user.max_affiliations.get());
        let wanted = wishes.asked.iter().cloned().chain(configured);
        let allowed = wanted.filter(|group| self.check_affiliation(user, group).is_ok());
        allowed.take(most as usize).collect()
    }

    fn configured(&self, user: &Name) -> impl Iterator<Item = Name> + use<'_, P> {
        let ids = self.directory.user(user).into_iter().flat_map(|user| &user.affiliations);
        ids.filter_map(|id| self.directory.group_named_by(id).cloned())
    }
}
