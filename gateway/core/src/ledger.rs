//! State that outlives the process.
//!
//! A [`Table`] notes which of its records were touched, and hands them over as [`Change`]s for a
//! store to write. Timers are read off the records, so a table that is loaded has them running.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::mem::take;
use std::ops::Bound;
use std::str::FromStr;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Stamp;
use crate::timers::Timers;

/// What a store holds: JSON, under keys of the form `TABLE/KEY`.
pub type Records = BTreeMap<String, Vec<u8>>;

/// A key with its new value, or with none if it is to be removed.
pub type Change = (String, Option<Vec<u8>>);

/// A stored record that cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the record `{key}` is damaged: {reason}")]
pub struct Damage {
    /// Its key.
    pub key: String,
    /// What is wrong with it.
    pub reason: String,
}

/// A row of a [`Table`]. Its fields are a stored format: new ones need defaults.
pub trait Record: Serialize + DeserializeOwned {
    /// The first part of its keys.
    const TABLE: &'static str;

    /// When it next needs attention.
    fn due(&self) -> Option<Stamp> {
        None
    }
}

/// The records of one kind that a store has, in the order of their keys.
pub fn read<K: FromStr + Ord, V: Record>(records: &Records) -> Result<Vec<(K, V)>, Damage> {
    let prefix = format!("{}/", V::TABLE);
    let own = records.range(prefix.clone()..).take_while(|(key, _)| key.starts_with(&prefix));
    let rows = own.map(|(key, value)| Ok((key_in::<K, V>(key)?, row_in(key, value)?)));
    let mut rows = rows.collect::<Result<Vec<_>, _>>()?;
    rows.sort_by(|(one, _), (other, _)| one.cmp(other));
    Ok(rows)
}

/// Those of some changes that are to records of one kind.
pub fn decode<K: FromStr, V: Record>(changes: &[Change]) -> Result<Vec<(K, Option<V>)>, Damage> {
    let prefix = format!("{}/", V::TABLE);
    let decoded = changes.iter().filter(|(key, _)| key.starts_with(&prefix)).map(|(key, value)| {
        Ok((key_in::<K, V>(key)?, value.as_ref().map(|value| row_in(key, value)).transpose()?))
    });
    decoded.collect()
}

/// Carries out changes, in their order.
pub fn apply(records: &mut Records, changes: impl IntoIterator<Item = Change>) {
    for (key, value) in changes {
        match value {
            Some(value) => records.insert(key, value),
            None => records.remove(&key),
        };
    }
}

fn key_in<K: FromStr, V: Record>(whole: &str) -> Result<K, Damage> {
    let unsound = |_| Damage { key: whole.into(), reason: "its key is not sound".into() };
    whole[V::TABLE.len() + 1..].parse().map_err(unsound)
}

fn row_in<V: Record>(key: &str, value: &[u8]) -> Result<V, Damage> {
    serde_json::from_slice(value).map_err(|why| Damage { key: key.into(), reason: why.to_string() })
}

/// The change that stores a record, or removes one.
pub fn change<V: Record>(key: impl Display, row: Option<&V>) -> Change {
    let encode = |row| serde_json::to_vec(row).expect("a record has only text for keys");
    (format!("{}/{key}", V::TABLE), row.map(encode))
}

/// Records of one kind, in the order of their keys.
#[derive(Debug)]
pub struct Table<K, V> {
    rows: BTreeMap<K, V>,
    unsaved: BTreeSet<K>,
    /// Touched since `timers` was brought up to date.
    untimed: BTreeSet<K>,
    timers: Timers<K, Stamp>,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        let (unsaved, untimed) = Default::default();
        Self { rows: BTreeMap::new(), unsaved, untimed, timers: Timers::default() }
    }
}

impl<K: Ord + Clone + Display + FromStr, V: Record> Table<K, V> {
    /// The table as it was stored.
    pub fn load(records: &Records) -> Result<Self, Damage> {
        let rows: BTreeMap<K, V> = read(records)?.into_iter().collect();
        Ok(Self { untimed: rows.keys().cloned().collect(), rows, ..Self::default() })
    }

    /// Adds what has changed since the last call.
    pub fn save(&mut self, changes: &mut Vec<Change>) {
        changes.extend(take(&mut self.unsaved).iter().map(|key| change(key, self.rows.get(key))));
    }

    /// A record.
    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.rows.get(key)
    }

    /// A record, which is taken to be changed.
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        if self.rows.contains_key(key) {
            self.touch(key);
        }
        self.rows.get_mut(key)
    }

    /// Adds a record, and returns the one that it replaces.
    pub fn insert(&mut self, key: K, row: V) -> Option<V> {
        self.touch(&key);
        self.rows.insert(key, row)
    }

    /// Takes a record out.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.rows.remove(key).inspect(|_| self.touch(key))
    }

    /// Takes out the records that fail a test.
    pub fn retain(&mut self, keep: impl Fn(&K, &V) -> bool) {
        let gone =
            self.rows.iter().filter(|(key, row)| !keep(key, row)).map(|(key, _)| key.clone());
        gone.collect::<Vec<_>>().iter().for_each(|key| _ = self.remove(key));
    }

    /// Every record.
    pub fn iter(&self) -> std::collections::btree_map::Iter<'_, K, V> {
        self.rows.iter()
    }

    /// The records whose keys sort after `after`.
    pub fn after(&self, after: &str) -> impl Iterator<Item = (&K, &V)> + use<'_, K, V>
    where
        K: Borrow<str>,
    {
        self.rows.range::<str, _>((Bound::Excluded(after), Bound::Unbounded))
    }

    /// When the first record is due.
    pub fn next_deadline(&mut self) -> Option<Stamp> {
        self.retime();
        self.timers.next_deadline()
    }

    /// The most overdue record. It is not due again until it has been changed.
    pub fn pop_due(&mut self, now: Stamp) -> Option<K> {
        self.retime();
        self.timers.pop_due(now)
    }

    fn touch(&mut self, key: &K) {
        self.unsaved.insert(key.clone());
        self.untimed.insert(key.clone());
    }

    fn retime(&mut self) {
        while let Some(key) = self.untimed.pop_first() {
            match self.rows.get(&key).and_then(V::due) {
                Some(due) => self.timers.start(key, due),
                None => self.timers.stop(key),
            }
        }
    }
}
