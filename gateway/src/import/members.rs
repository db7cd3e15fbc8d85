//! A file's rows of members. Each costs the same whatever its group's size.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use floorcast_core::Id;
use floorcast_core::directory::{Member, Owner};
use floorcast_core::value::Name;
use serde_json::{Value, json};

use super::patch::Invalid;
use super::plan::{OTHERWISE, Planner};
use super::{Row, cell};

impl<'a> Planner<'a> {
    /// The members to add or update, by group. The file's users and groups are planned already.
    pub fn members(
        &mut self,
        rows: impl Iterator<Item = &'a Row>,
    ) -> Result<BTreeMap<Name, Vec<Member>>, String> {
        let fresh = self.groups.iter().map(|(name, group)| (&group.id, name)).collect();
        let mut by_group: BTreeMap<Name, Vec<(&Row, Id)>> = BTreeMap::new();
        for row in rows {
            let blame = |why| format!("{}: {why}", row.place);
            let name = self.group_of(row, &fresh).map_err(blame)?;
            let user = self.user_of(row).map_err(|why| blame(why.to_string()))?;
            by_group.entry(name).or_default().push((row, user));
        }
        let mut changed = BTreeMap::<_, Vec<_>>::new();
        for (name, rows) in by_group {
            let entry = Owner::Group(name.clone());
            self.rows.entry(entry.clone()).or_insert(rows[0].0);
            let planned: Option<HashMap<&Id, &Member>> = (self.groups.get(&name))
                .map(|own| own.members.iter().map(|own| (&own.user, own)).collect());
            let mut seen = HashMap::<Id, (&Row, Member)>::new();
            for (row, id) in rows {
                let before = match &planned {
                    Some(planned) => planned.get(&id).copied(),
                    None => self.directory.member_with_id(&name, &id),
                };
                let (place, mut patch) = (&row.place, row.patch.clone());
                patch.set("user", json!(before.map_or(&id, |own| &own.user)));
                let member: Member =
                    patch.apply(before).map_err(|why| format!("{place}: {why}"))?;
                match seen.entry(id) {
                    Entry::Vacant(room) => _ = room.insert((row, member.clone())),
                    Entry::Occupied(first) if first.get().1 == member => continue,
                    Entry::Occupied(first) => {
                        let (user, first) = (member.user, &first.get().0.place);
                        return Err(format!(
                            "{place}: {user} is in this group at {first} already, {OTHERWISE}"
                        ));
                    }
                }
                if self.differences.compare((&entry, Some(&member.user)), before, &member, &patch) {
                    changed.entry(name.clone()).or_default().push(member);
                }
            }
        }
        Ok(changed)
    }

    /// A member's group, by name, as an export gives it, or else by ID. `fresh` has the IDs of the file's own groups.
    fn group_of(&self, row: &Row, fresh: &HashMap<&Id, &Name>) -> Result<Name, String> {
        let given = row.key.as_deref().ok_or("missing field `group`")?;
        let by_id =
            |id: Id| fresh.get(&id).copied().or(self.directory.group_named_by(&id)).cloned();
        let exists = |name: &Name| {
            self.groups.contains_key(name) || self.directory.group_settings(name).is_some()
        };
        let by_name = |name: &str| name.parse().ok().filter(exists);
        let found = by_name(given).or_else(|| by_name(&cell::visible_name(given)));
        let found = found.or_else(|| given.parse().ok().and_then(by_id));
        found.ok_or_else(|| {
            format!("there is no group `{}`; import the groups first", given.escape_debug())
        })
    }

    /// A member's MCPTT ID, which may be given by the user's name.
    fn user_of(&self, row: &Row) -> Result<Id, Invalid> {
        let by_name = || {
            let given = row.patch.get("user").and_then(Value::as_str)?;
            let find = |name: &str| {
                let name = name.parse().ok()?;
                self.users.get(&name).or(self.directory.user(&name))
            };
            find(given).or_else(|| find(&cell::visible_name(given))).map(|own| Some(own.id.clone()))
        };
        let unknown = |why: Invalid| Invalid::new("user", format!("{}, or a user's name", why.why));
        let id = row.patch.id("user").or_else(|why| by_name().ok_or_else(|| unknown(why)))?;
        id.ok_or_else(|| Invalid::new("", "missing field `user`"))
    }
}
