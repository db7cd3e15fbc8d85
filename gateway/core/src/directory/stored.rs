//! The directory's records: `user/NAME`, `group/NAME` and `member/GROUP/ID`.
//!
//! In format 1 a group's record had its members. Such a record is still read, and then stands for
//! the whole group, whatever records of members there are.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use serde::{Deserialize, Serialize};

use super::members::{MemberEntry, Members};
use super::{Batch, Directory, Group, GroupEntry, UserEntry};
use crate::Id;
use crate::ledger::{self, Change, Damage, Record, Records};
use crate::value::{Name, Uri};

impl Record for UserEntry {
    const TABLE: &'static str = "user";
}

impl Record for GroupEntry {
    const TABLE: &'static str = "group";
}

impl Record for MemberEntry {
    const TABLE: &'static str = "member";
}

/// A group's record in either format. A release that knows only format 1 finds no `group` in the
/// later one, and so cannot take it for a group without members.
#[derive(Serialize, Deserialize)]
struct StoredGroup {
    settings: Option<Group>,
    group: Option<Group>,
    declared: bool,
}

impl Record for StoredGroup {
    const TABLE: &'static str = GroupEntry::TABLE;
}

/// A group, and a member's ID as it is spelt.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct MemberKey(Name, Uri);

impl MemberKey {
    fn of(group: &Name, entry: &MemberEntry) -> Self {
        Self(group.clone(), entry.member.user.uri().clone())
    }
}

impl fmt::Display for MemberKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.0, self.1)
    }
}

impl FromStr for MemberKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (group, id) = text.split_once('/').unwrap_or_default();
        Ok(Self(group.parse()?, id.parse()?))
    }
}

/// Whether a key is that of a user, a group or a member.
pub fn is_directory_key(key: &str) -> bool {
    const TABLES: [&str; 3] = [UserEntry::TABLE, GroupEntry::TABLE, MemberEntry::TABLE];
    key.split_once('/').is_some_and(|(table, _)| TABLES.contains(&table))
}

/// Whether a record is that of a user who is disabled.
pub fn is_disabled_user(key: &str, value: &[u8]) -> bool {
    key.split_once('/').is_some_and(|(table, _)| table == UserEntry::TABLE)
        && serde_json::from_slice::<UserEntry>(value).is_ok_and(|entry| !entry.user.enabled)
}

/// The key of the group whose member has this key.
pub fn group_key_of_member(key: &str) -> Option<String> {
    let (group, _) = key.strip_prefix(MemberEntry::TABLE)?.strip_prefix('/')?.split_once('/')?;
    Some(format!("{}/{group}", GroupEntry::TABLE))
}

/// The changes that bring any groups of format 1 to format 2.
pub fn migration(records: &Records) -> Result<Vec<Change>, Damage> {
    let mut changes = Vec::new();
    for (name, StoredGroup { group, declared, .. }) in ledger::read::<Name, _>(records)? {
        let Some(mut settings) = group else { continue };
        // A migration that was cut short may have left some.
        let prefix = format!("{}/{name}/", MemberEntry::TABLE);
        let stale = records.range(prefix.clone()..).take_while(|(key, _)| key.starts_with(&prefix));
        changes.extend(stale.map(|(key, _)| (key.clone(), None)));
        let mut members = Members::default();
        members.replace(std::mem::take(&mut settings.members));
        let entries = members.by_id.values();
        changes.extend(entries.map(|own| ledger::change(MemberKey::of(&name, own), Some(own))));
        changes.push(ledger::change(name, Some(&GroupEntry { settings, declared })));
    }
    Ok(changes)
}

/// Each key whose value differs, with its value before and after. What the maps share is skipped.
pub(super) fn differences<'a, K: Ord, V: PartialEq>(
    before: &'a OrdMap<K, V>,
    after: &'a OrdMap<K, V>,
) -> impl Iterator<Item = (&'a K, Option<&'a V>, Option<&'a V>)> {
    before.diff(after).map(|item| match item {
        DiffItem::Add(key, new) => (key, None, Some(new)),
        DiffItem::Update { old: (_, old), new: (key, new) } => (key, Some(old), Some(new)),
        DiffItem::Remove(key, old) => (key, Some(old), None),
    })
}

/// Records that have been read.
pub(super) struct Decoded {
    users: Vec<(Name, Option<UserEntry>)>,
    groups: Vec<(Name, Option<GroupEntry>)>,
    members: Vec<(MemberKey, Option<MemberEntry>)>,
    /// The members that groups of format 1 came with.
    lists: Vec<(Name, Vec<super::Member>)>,
}

impl Decoded {
    pub fn of_changes(changes: &[Change]) -> Result<Self, Damage> {
        Self::new(ledger::decode(changes)?, ledger::decode(changes)?, ledger::decode(changes)?)
    }

    fn of_records(records: &Records) -> Result<Self, Damage> {
        fn all<K: FromStr + Ord, V: Record>(from: &Records) -> Result<Vec<(K, Option<V>)>, Damage> {
            Ok(ledger::read(from)?.into_iter().map(|(key, row)| (key, Some(row))).collect())
        }
        Self::new(all(records)?, all(records)?, all(records)?)
    }

    fn new(
        users: Vec<(Name, Option<UserEntry>)>,
        stored: Vec<(Name, Option<StoredGroup>)>,
        members: Vec<(MemberKey, Option<MemberEntry>)>,
    ) -> Result<Self, Damage> {
        let (mut groups, mut lists) = (Vec::new(), Vec::new());
        for (name, record) in stored {
            let entry = match record {
                None => None,
                Some(StoredGroup { group: Some(mut settings), declared, .. }) => {
                    lists.push((name.clone(), std::mem::take(&mut settings.members)));
                    Some(GroupEntry { settings, declared })
                }
                Some(StoredGroup { settings: Some(settings), declared, .. }) => {
                    Some(GroupEntry { settings, declared })
                }
                Some(_) => {
                    let key = format!("{}/{name}", GroupEntry::TABLE);
                    return Err(Damage { key, reason: "missing field `settings`".into() });
                }
            };
            groups.push((name, entry));
        }
        Ok(Self { users, groups, members, lists })
    }

    /// What must pass [`Directory::check`] before these are taken in.
    pub fn batch(&self, directory: &Directory) -> Batch {
        let users = self
            .users
            .iter()
            .map(|(name, own)| (name.clone(), own.as_ref().map(|own| own.user.clone())));
        let groups = self
            .groups
            .iter()
            .map(|(name, own)| (name.clone(), own.as_ref().map(|own| own.settings.clone())));
        Batch {
            users: users
                .filter(|(name, own)| own.is_some() || directory.user(name).is_some())
                .collect(),
            groups: groups
                .filter(|(name, own)| own.is_some() || directory.group_settings(name).is_some())
                .collect(),
            declared: false,
        }
    }
}

impl Directory {
    /// Also returns the changes that make the records what this release would have written.
    pub(crate) fn load(records: &Records) -> Result<(Self, Vec<Change>), Damage> {
        let (mut directory, decoded) = (Self::default(), Decoded::of_records(records)?);
        let mut changes = if decoded.lists.is_empty() { Vec::new() } else { migration(records)? };
        changes.extend(directory.restore(decoded));
        Ok((directory, changes))
    }

    /// Takes in records. Returns the removal of any member's that another spelling has replaced.
    pub(super) fn restore(
        &mut self,
        Decoded { users, groups, members, lists }: Decoded,
    ) -> Vec<Change> {
        // In format 1 a group's members went with its record.
        for (name, _) in groups.iter().filter(|(_, own)| own.is_none()) {
            self.members.remove(name);
        }
        let users = users.into_iter().map(|(name, own)| (name, own.map(Arc::new))).collect();
        self.set_entries(users, groups);
        let mut replaced = Vec::new();
        for (MemberKey(group, spelling), entry) in members {
            if let Some(mut entry) = entry {
                self.share_id(&mut entry.member.user);
                let before = self.edit_members(&group, |members| members.insert(entry));
                let other = before.filter(|own| *own.member.user.uri() != spelling);
                replaced.extend(
                    other.map(|own| {
                        ledger::change::<MemberEntry>(MemberKey::of(&group, &own), None)
                    }),
                );
            } else if let Ok(id) = spelling.as_str().parse::<Id>()
                && self.member_with_id(&group, &id).is_some_and(|own| *own.user.uri() == spelling)
            {
                self.edit_members(&group, |members| members.remove(&id));
            }
        }
        for (name, list) in lists {
            self.members.remove(&name);
            self.set_members(&name, list);
        }
        replaced
    }

    /// The records that differ from those of a directory that this one is a changed copy of.
    pub(super) fn changes_since(&self, base: &Self) -> Vec<Change> {
        let mut changes = Vec::new();
        for (name, _, entry) in differences(&base.users, &self.users) {
            changes.push(ledger::change(name, entry.map(Arc::as_ref)));
        }
        for (name, _, entry) in differences(&base.groups, &self.groups) {
            changes.push(ledger::change(name, entry.map(Arc::as_ref)));
        }
        self.each_member_changed(base, |group, before, after| {
            let [old, new] = [before, after].map(|own| own.map(|own| MemberKey::of(group, own)));
            let gone = old.filter(|old| Some(old) != new.as_ref());
            changes.extend(gone.map(|key| ledger::change::<MemberEntry>(key, None)));
            changes.extend(new.map(|key| ledger::change(key, after)));
        });
        changes
    }

    /// Visits each member who differs, as before and after.
    pub(super) fn each_member_changed(
        &self,
        base: &Self,
        mut visit: impl FnMut(&Name, Option<&MemberEntry>, Option<&MemberEntry>),
    ) {
        let none = OrdMap::new();
        for (group, before, after) in differences(&base.members, &self.members) {
            let [before, after] = [before, after].map(|own| own.map_or(&none, |own| &own.by_id));
            differences(before, after).for_each(|(_, before, after)| visit(group, before, after));
        }
    }
}
