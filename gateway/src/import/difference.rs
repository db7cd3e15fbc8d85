//! How entries differ from what they were, field by field.

use std::collections::HashMap;
use std::fmt;

use floorcast_core::Id;
use floorcast_core::directory::{Member, Owner};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::patch::Patch;
use super::{Kind, columns, export};

/// The most resets that are listed, and the most other differences.
const MOST_LISTED: usize = 10_000;

/// One field that changes, or one entry that comes or goes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Difference {
    pub kind: Kind,
    /// The user's or the group's.
    pub name: String,
    /// For a member, the MCPTT ID.
    pub member: Option<Id>,
    /// A dotted path. If it is null, `from` or `to` is the whole entry, less its defaults.
    pub field: Option<String>,
    pub from: Value,
    pub to: Value,
    /// The file gave no value, and the one before is lost.
    pub reset: bool,
}

#[derive(Debug, Default)]
pub struct Differences {
    /// Otherwise only resets are wanted.
    lists_all: bool,
    pub listed: Vec<Difference>,
    /// How many more there were.
    pub unlisted: usize,
    /// How many were resets, listed or not.
    pub resets: usize,
    /// Listed so far: others, and resets.
    counts: [usize; 2],
}

/// A user, a group, or a group's member.
pub type Subject<'a> = (&'a Owner, Option<&'a Id>);

impl Differences {
    pub fn new(lists_all: bool) -> Self {
        Self { lists_all, ..Self::default() }
    }

    pub fn note(
        &mut self,
        subject: Subject,
        field: Option<&str>,
        reset: bool,
        values: impl FnOnce() -> (Value, Value),
    ) {
        self.resets += usize::from(reset);
        let count = &mut self.counts[usize::from(reset)];
        if *count == MOST_LISTED {
            self.unlisted += 1;
        } else if reset || self.lists_all {
            *count += 1;
            let (Owner::User(name) | Owner::Group(name)) = subject.0;
            let (kind, name, member) = (kind_of(subject), name.to_string(), subject.1.cloned());
            let (field, (from, to)) = (field.map(str::to_owned), values());
            self.listed.push(Difference { kind, name, member, field, from, to, reset });
        }
    }

    /// Notes how the settings differ, and returns whether they do. `patch` is what made `after`.
    pub fn compare<T: Serialize>(
        &mut self,
        subject: Subject,
        before: Option<&T>,
        after: &T,
        patch: &Patch,
    ) -> bool {
        let kind = kind_of(subject);
        let Some(before) = before else {
            self.note(subject, None, false, || (Value::Null, export::brief(kind, &json!(after))));
            return true;
        };
        // Most rows of a large file change nothing, and this is far quicker to find.
        if serde_json::to_vec(before).ok() == serde_json::to_vec(after).ok() {
            return false;
        }
        let (before, after, mut differs) = (json!(before), json!(after), false);
        for column in columns::settings(kind) {
            let (from, to) = (column.get(&before), column.get(&after));
            if from != to {
                let reset = patch.get(&column.path).is_none() && !from.is_null();
                self.note(subject, Some(&column.path), reset, || (from.clone(), to.clone()));
                differs = true;
            }
        }
        differs
    }

    /// The same for all of a group's members. Their order does not count.
    pub fn compare_members<'a>(
        &mut self,
        group: &Owner,
        before: &[Member],
        after: impl Iterator<Item = (&'a Member, &'a Patch)>,
    ) -> bool {
        let mut left: HashMap<&Id, &Member> = before.iter().map(|own| (&own.user, own)).collect();
        let mut differs = false;
        for (member, patch) in after {
            let old = left.remove(&member.user);
            if old != Some(member) {
                differs |= self.compare((group, Some(&member.user)), old, member, patch);
            }
        }
        for gone in before.iter().filter(|own| left.contains_key(&own.user)) {
            let values = || (export::brief(Kind::Members, &json!(gone)), Value::Null);
            self.note((group, Some(&gone.user)), None, true, values);
        }
        differs || !left.is_empty()
    }
}

fn kind_of(subject: Subject) -> Kind {
    match subject {
        (_, Some(_)) => Kind::Members,
        (Owner::User(_), _) => Kind::Users,
        (Owner::Group(_), _) => Kind::Groups,
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, name, member, field, from, to, .. } = self;
        write!(f, "{} `{name}`", if *kind == Kind::Users { "user" } else { "group" })?;
        member.iter().try_for_each(|member| write!(f, ", member {member}"))?;
        match field {
            Some(field) => write!(f, ": {field}: {from} -> {to}"),
            None if from.is_null() => write!(f, ": added {to}"),
            None => write!(f, ": removed {from}"),
        }
    }
}
