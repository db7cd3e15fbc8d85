//! A group's members. Each has a record of its own, so one is changed without the rest.

use std::ops::Bound;
use std::sync::{Arc, OnceLock};

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use super::{Directory, Group, Member};
use crate::Id;
use crate::value::Name;

/// The distance between the positions of members who are added at the end. It leaves room to put
/// others between them.
const GAP: u64 = 1 << 10;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct MemberEntry {
    /// Orders the group's list.
    pub position: u64,
    pub member: Member,
}

/// Unlike [`Id`], it tells spellings apart: they are stored.
impl PartialEq for MemberEntry {
    fn eq(&self, other: &Self) -> bool {
        (self.position, &self.member, self.member.user.as_written())
            == (other.position, &other.member, other.member.user.as_written())
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Members {
    pub by_id: OrdMap<Id, MemberEntry>,
    required: OrdMap<(u64, Id), ()>,
    last_position: u64,
    /// The group with its list, once [`Directory::group`] has been asked for it.
    pub whole: Arc<OnceLock<Group>>,
}

/// Whether one is an unchanged copy of the other.
impl PartialEq for Members {
    fn eq(&self, other: &Self) -> bool {
        self.by_id.ptr_eq(&other.by_id)
    }
}

impl Members {
    /// Returns the entry that it replaces.
    pub fn insert(&mut self, entry: MemberEntry) -> Option<MemberEntry> {
        let id = entry.member.user.clone();
        if self.by_id.get(&id) == Some(&entry) {
            return Some(entry);
        }
        let before = self.remove(&id);
        if entry.member.required {
            self.required.insert((entry.position, id.clone()), ());
        }
        self.last_position = self.last_position.max(entry.position);
        self.by_id.insert(id, entry);
        self.whole = Arc::default();
        before
    }

    pub fn remove(&mut self, id: &Id) -> Option<MemberEntry> {
        self.by_id.get(id)?;
        let entry = self.by_id.remove(id)?;
        self.required.remove(&(entry.position, id.clone()));
        self.whole = Arc::default();
        Some(entry)
    }

    /// Changes a member in place, or adds one at the end. Returns whether it is new.
    pub fn put(&mut self, member: Member) -> bool {
        let known = self.by_id.get(&member.user).map(|entry| entry.position);
        let position = known.unwrap_or(self.last_position.saturating_add(GAP));
        self.insert(MemberEntry { position, member }).is_none()
    }

    /// Makes these the members, in this order. Those who keep their order keep their records.
    pub fn replace(&mut self, mut list: Vec<Member>) {
        // A stored list may have a member again with invisible characters. The plain one was in use.
        if list.iter().any(|own| own.user.has_invisible()) {
            let plain = list.iter().map(|own| own.user.clone()).filter(|id| !id.has_invisible());
            let plain: std::collections::HashSet<Id> = plain.collect();
            let mut seen = std::collections::HashSet::new();
            list.retain(|Member { user, .. }| {
                let is_hidden = user.has_invisible() && plain.contains(user);
                if is_hidden || !seen.insert(user.clone()) {
                    let id = user.as_written().escape_default();
                    tracing::warn!(
                        "a group lists {id} twice but for invisible characters; one is kept"
                    );
                }
                !is_hidden
            });
        }
        let staying: std::collections::HashSet<&Id> = list.iter().map(|own| &own.user).collect();
        let gone: Vec<Id> = self.by_id.keys().filter(|id| !staying.contains(id)).cloned().collect();
        gone.iter().for_each(|id| _ = self.remove(id));
        let mut last = 0;
        for member in list {
            let known = self.by_id.get(&member.user).map(|entry| entry.position);
            let step = if last < self.last_position { 1 } else { GAP };
            last = known.filter(|&own| own > last).unwrap_or(last.saturating_add(step));
            self.insert(MemberEntry { position: last, member });
        }
    }

    pub fn list(&self) -> Vec<Member> {
        let mut entries: Vec<&MemberEntry> = self.by_id.values().collect();
        entries.sort_by_key(|entry| entry.position);
        entries.into_iter().map(|entry| entry.member.clone()).collect()
    }
}

impl Directory {
    /// How many members a group has of its own.
    pub fn member_count(&self, group: &Name) -> usize {
        self.members.get(group).map_or(0, |members| members.by_id.len())
    }

    /// One of a group's own members, by MCPTT ID.
    pub fn member_with_id(&self, group: &Name, id: &Id) -> Option<&Member> {
        Some(&self.members.get(group)?.by_id.get(id)?.member)
    }

    /// A group's own members whose IDs sort after `after`.
    pub fn members<'a>(
        &'a self,
        group: &Name,
        after: Option<&Id>,
    ) -> impl Iterator<Item = &'a Member> + use<'a> {
        let span = (after.cloned().map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let entries = self.members.get(group).map(|own| own.by_id.range::<_, Id>(span));
        entries.into_iter().flatten().map(|(_, entry)| &entry.member)
    }

    /// A copy of a group with its list of members.
    pub fn copy_group(&self, name: &Name) -> Option<Group> {
        let members = self.members.get(name).map(Members::list).unwrap_or_default();
        Some(Group { members, ..self.group_settings(name)?.clone() })
    }

    /// The users whom a call of a group waits for.
    pub(crate) fn required<'a>(&'a self, group: &'a Name) -> impl Iterator<Item = &'a Name> {
        let family = self.family(group).filter_map(|name| self.members.get(name));
        family.flat_map(|own| own.required.keys()).filter_map(|(_, id)| self.user_named_by(id))
    }

    pub(super) fn edit_members<T>(
        &mut self,
        group: &Name,
        edit: impl FnOnce(&mut Members) -> T,
    ) -> T {
        let mut members = self.members.remove(group).unwrap_or_default();
        let outcome = edit(&mut members);
        if !members.by_id.is_empty() {
            self.members.insert(group.clone(), members);
        }
        outcome
    }
}
