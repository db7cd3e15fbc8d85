//! Setting a file's rows against the directory: the changes to make, and the report of them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use floorcast_core::Id;
use floorcast_core::directory::{Batch, Directory, Draft, Fault, Group, Member, Owner, User};
use floorcast_core::value::Name;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::layout::Source;
use super::patch::Patch;
use super::{Difference, Differences, Import, Kind, Row, cell, edit};

/// The changes that a file asks for. An entry that stays as it is is not among them.
#[derive(Debug)]
pub struct Plan {
    pub batch: Batch,
    /// Those that rows of their own add or update, by group.
    pub members: BTreeMap<Name, Vec<Member>>,
    /// Where in the file each entry is.
    places: HashMap<Owner, String>,
    pub report: Imported,
}

/// What an import has done, or in a dry run would do.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Imported {
    /// How many users the file has.
    pub users: usize,
    /// How many groups it has, or has members of.
    pub groups: usize,
    /// How many of those users and groups are new.
    pub added: usize,
    /// How many of the others differ.
    pub changed: usize,
    /// How many of those lose a setting to a row that replaces.
    #[serde(default)]
    pub replaced: usize,
    /// What is reset; in a dry run, all that differs.
    #[serde(default)]
    pub differences: Vec<Difference>,
    /// How many more there are than the list has room for.
    pub unlisted: usize,
    pub warnings: Vec<String>,
}

impl Plan {
    /// After a failure the draft is not to be used. An error names the row.
    pub fn apply(self, draft: &mut Draft) -> Result<Imported, String> {
        let Self { batch, members, places, mut report } = self;
        let moved = batch.users.iter().filter_map(|(name, user)| {
            let (old, new) = (&draft.user(name)?.id, &user.as_ref()?.id);
            (old != new).then(|| (name.clone(), old.clone()))
        });
        let moved: Vec<_> = moved.collect();
        let blame = |Fault { entry, error }| {
            format!("{}: {error}", places.get(&entry).cloned().unwrap_or_else(|| entry.to_string()))
        };
        draft.apply(batch).map_err(blame)?;
        for (group, members) in members {
            let put =
                members.into_iter().try_for_each(|own| draft.put_member(&group, own).map(drop));
            put.map_err(|error| blame(Fault { entry: Owner::Group(group), error }))?;
        }
        // Each takes a look at every group.
        let (named, rest) = moved.split_at(moved.len().min(edit::MOST_NAMED));
        report
            .warnings
            .extend(named.iter().filter_map(|(name, old)| edit::left_behind(draft, name, old)));
        if !rest.is_empty() {
            report.warnings.push(format!(
                "the IDs of {} more user(s) change, and groups may still list the old ones",
                rest.len()
            ));
        }
        Ok(report)
    }

    /// The users and groups that it changes.
    pub fn entries(&self) -> impl Iterator<Item = Owner> {
        let groups = self.batch.groups.iter().map(|(name, _)| name).chain(self.members.keys());
        let groups = groups.collect::<BTreeSet<_>>().into_iter().cloned().map(Owner::Group);
        self.batch.users.iter().map(|(name, _)| Owner::User(name.clone())).chain(groups)
    }
}

pub(super) struct Planner<'a> {
    pub directory: &'a Directory,
    merge: bool,
    replaced: usize,
    /// The first row of each entry.
    pub rows: HashMap<Owner, &'a Row>,
    pub users: BTreeMap<Name, User>,
    pub groups: BTreeMap<Name, Group>,
    pub differences: Differences,
}

impl Import {
    pub fn plan(self, directory: &Directory) -> Result<Plan, String> {
        let Self { rows, options, mut warnings } = self;
        let mut planner = Planner {
            directory,
            merge: options.merge,
            replaced: 0,
            rows: HashMap::new(),
            users: BTreeMap::new(),
            groups: BTreeMap::new(),
            differences: Differences::new(options.dry_run),
        };
        for row in rows.iter().filter(|row| row.kind != Kind::Members) {
            planner.entry(row).map_err(|why| format!("{}: {why}", row.place))?;
        }
        let members = planner.members(rows.iter().filter(|row| row.kind == Kind::Members))?;

        let Planner { rows: firsts, users, groups, differences, replaced, .. } = planner;
        let new_users = users.keys().filter(|name| directory.user(name).is_none()).count();
        let added = new_users
            + groups.keys().filter(|name| directory.group_settings(name).is_none()).count();
        if let Some(row) = rows.iter().find(|row| new_users > 0 && row.is_guess) {
            let (place, way) = (&row.place, row.source.way_to(Kind::Groups));
            warnings.push(format!("{place}: {GUESSED}; for groups, {way}"));
        }
        let user_count = firsts.keys().filter(|own| matches!(own, Owner::User(_))).count();
        let only_members = members.keys().filter(|name| !groups.contains_key(*name)).count();
        let report = Imported {
            users: user_count,
            groups: firsts.len() - user_count,
            added,
            changed: users.len() + groups.len() + only_members - added,
            replaced,
            differences: differences.listed,
            unlisted: differences.unlisted,
            warnings,
        };
        let places = firsts.into_iter().map(|(own, row)| (own, row.place.clone())).collect();
        let batch = Batch {
            users: users.into_iter().map(|(name, user)| (name, Some(user))).collect(),
            groups: groups.into_iter().map(|(name, group)| (name, Some(group))).collect(),
            ..Batch::default()
        };
        Ok(Plan { batch, members, places, report })
    }
}

const GUESSED: &str = "the rows are read as users, since no column is one that only groups have";

fn owner(kind: Kind, name: Name) -> Owner {
    if kind == Kind::Users { Owner::User(name) } else { Owner::Group(name) }
}

impl<'a> Planner<'a> {
    fn entry(&mut self, row: &'a Row) -> Result<(), String> {
        let id = row.patch.id("id").map_err(|why| why.to_string())?;
        let (entry, mut patch) = (self.identify(row, id.as_ref())?, row.patch.clone());
        if let Some(first) = self.rows.get(&entry) {
            return repeated(first, row, &entry, id);
        }
        self.rows.insert(entry.clone(), row);
        let updates = self.merge || row.key.is_none() || row.source == Source::GroupList;
        if let (Source::GroupShow, Owner::Group(name)) = (row.source, &entry) {
            self.keep_default_grades(name, &mut patch);
        }
        match self.id_of(&entry) {
            // The ID only finds the entry, and may be an alias or a SIP identity.
            Some(own) if row.key.is_none() => patch.set("id", json!(own)),
            Some(_) if id.is_none() && !updates => {
                return Err(
                    "a row with a name replaces, and so needs an `id`; with --merge it updates"
                        .into(),
                );
            }
            None if id.is_none() => {
                return Err(format!("there is no {entry}, and a new one needs an `id`"));
            }
            _ => {}
        }
        let (directory, differences) = (self.directory, &mut self.differences);
        let resets = differences.resets;
        let outcome = match &entry {
            Owner::User(name) => edit::user(directory, name, &patch, updates, differences)
                .map(|user| self.users.extend(user.map(|user| (name.clone(), user)))),
            Owner::Group(name) => edit::group(directory, name, patch, updates, differences)
                .map(|group| self.groups.extend(group.map(|group| (name.clone(), group)))),
        };
        self.replaced += usize::from(!updates && self.differences.resets > resets);
        outcome.map_err(|why| why.to_string())
    }

    /// A grade that is the default stays so, and goes on following a temporary group's parts.
    fn keep_default_grades(&self, name: &Name, patch: &mut Patch) {
        let Some(group) = self.directory.group_settings(name) else { return };
        let (priority, level) = self.directory.grades(name);
        for (field, own, shown) in [
            ("priority", group.priority, priority),
            ("security_level", group.security_level, level),
        ] {
            if own.is_none() && patch.get(field) == Some(&json!(shown)) {
                patch.set(field, Value::Null);
            }
        }
    }

    fn id_of(&self, entry: &Owner) -> Option<&'a Id> {
        match entry {
            Owner::User(name) => self.directory.user(name).map(|own| &own.id),
            Owner::Group(name) => self.directory.group_settings(name).map(|own| &own.id),
        }
    }

    /// A row with no name is the entry that has its ID, or else is named after that.
    fn identify(&self, row: &Row, id: Option<&Id>) -> Result<Owner, String> {
        let named = |name: &str| {
            name.parse().map(|name| owner(row.kind, name)).map_err(|why| format!("name: {why}"))
        };
        let holder = id.and_then(|id| self.directory.owner(id));
        if let (true, Some(id), Some(group @ Owner::Group(_))) = (row.is_guess, id, holder) {
            let way = row.source.way_to(Kind::Groups);
            return Err(format!("{id} already names {group}, and {GUESSED}; {way}"));
        }
        if let (Kind::Groups, Some(sign), Some(id), Some(user @ Owner::User(name))) =
            (row.kind, &row.sign, id, holder)
            && !self.users.contains_key(name)
        {
            return Err(format!(
                "{id} already names {user}, and `{sign}` makes these rows groups; if they are users, rename or remove that column"
            ));
        }
        match (&row.key, id, holder) {
            // A name that is stored with invisible characters still finds its entry.
            (Some(name), ..) => match named(name) {
                Ok(entry) if self.id_of(&entry).is_some() => Ok(entry),
                _ => named(&cell::visible_name(name)),
            },
            (None, None, _) => Err("missing field `id`".into()),
            (None, _, Some(own)) if matches!(own, Owner::User(_)) == (row.kind == Kind::Users) => {
                Ok(own.clone())
            }
            (None, Some(id), _) => {
                let entry = named(id.user())?;
                // A name that the file does not give may not take somebody else's place.
                self.id_of(&entry).map_or(Ok(entry), |other| {
                    let name = id.user();
                    Err(format!(
                        "{id} would be named `{name}`, and that name is {other}'s; {NAME_IT}"
                    ))
                })
            }
        }
    }
}

const NAME_IT: &str = "add a column `name`, and give this row another name there";
pub const OTHERWISE: &str = "with other values; remove one of the two";

/// A second row for an entry is let through only if it says the same.
fn repeated(first: &Row, row: &Row, entry: &Owner, id: Option<Id>) -> Result<(), String> {
    let (Owner::User(name) | Owner::Group(name), place) = (entry, &first.place);
    let other = first.patch.id("id").ok().flatten();
    let mut patch = row.patch.clone();
    first.patch.get("id").into_iter().for_each(|spelling| patch.set("id", spelling.clone()));
    match id.zip(other).filter(|(id, other)| id != other) {
        Some((id, other)) if row.key.is_none() || first.key.is_none() => {
            Err(format!("{id} and {other}, at {place}, would both be named `{name}`; {NAME_IT}"))
        }
        Some((id, other)) => {
            Err(format!("{id} and {other}, at {place}, are both named `{name}`; rename one"))
        }
        None if first.key == row.key && first.patch == patch => Ok(()),
        None => Err(format!("{entry} is at {place} already, {OTHERWISE}")),
    }
}
