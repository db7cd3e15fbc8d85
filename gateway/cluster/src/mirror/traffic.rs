//! Which of two changes to a shared record stands: the one that etcd took last.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use floorcast_core::directory::is_directory_key;
use floorcast_core::ledger::Change;

use crate::etcd::Entry;

#[derive(Debug, Default)]
pub struct Traffic {
    /// Our latest value of each key, until etcd has it.
    unwritten: HashMap<String, Option<Vec<u8>>>,
    /// The revision at which it then took that, until the news of it has come back.
    written: BTreeMap<String, i64>,
    inbox: BTreeMap<String, Entry>,
    /// News of the directory has come that is yet to be taken in.
    pub is_directory_behind: bool,
    /// What was taken meanwhile. It may be about a user or a member who was not known then, so it
    /// is taken again afterwards.
    early: BTreeMap<String, Option<Vec<u8>>>,
    /// The keys that etcd has taken since this was last emptied.
    pub settled: BTreeSet<String>,
    /// The keys of each change that must reach etcd in one transaction, oldest first.
    pub inseparable: Vec<Vec<String>>,
}

impl Traffic {
    pub fn sending(&mut self, (key, value): &Change) {
        self.settled.remove(key);
        self.early.remove(key);
        self.unwritten.insert(key.clone(), value.clone());
    }

    /// Returns whether it was our latest change of a shared record.
    pub fn sent(&mut self, (key, value): &Change, revision: i64) -> bool {
        let is_latest = self.unwritten.get(key) == Some(value);
        if is_latest {
            self.unwritten.remove(key);
            self.settled.insert(key.clone());
        }
        // The records of a staged change were never sent one by one.
        if is_latest || (is_directory_key(key) && !self.unwritten.contains_key(key)) {
            self.written.insert(key.clone(), revision);
        }
        is_latest
    }

    /// Forgets the inseparable changes that etcd has.
    pub fn prune(&mut self) {
        self.inseparable.retain(|keys| keys.iter().any(|key| self.unwritten.contains_key(key)));
    }

    pub fn receive(&mut self, entries: impl IntoIterator<Item = Entry>) {
        self.inbox.extend(entries.into_iter().map(|entry| (entry.key.clone(), entry)));
    }

    /// Looks at up to `most` entries. Returns none if there were none to look at.
    pub fn take(&mut self, most: usize) -> Option<Vec<Change>> {
        let settled = self.inbox.extract_if(.., |key, _| !self.unwritten.contains_key(key));
        let mut entries: Vec<Entry> = settled.take(most).map(|(_, entry)| entry).collect();
        if entries.is_empty() {
            let again = std::iter::from_fn(|| self.early.pop_first())
                .take(if self.is_directory_behind { 0 } else { most });
            return Some(Vec::from_iter(again)).filter(|own| !own.is_empty());
        }
        entries.retain(|entry| self.is_newer(entry) == Some(true));
        for Entry { key, value, .. } in &entries {
            match self.is_directory_behind {
                true => self.early.insert(key.clone(), value.clone()),
                false => self.early.remove(key),
            };
        }
        Some(entries.into_iter().map(|entry| (entry.key, entry.value)).collect())
    }

    /// Whether news is later than our own change of its key; none until that has a revision.
    pub fn is_newer(&mut self, Entry { key, revision, .. }: &Entry) -> Option<bool> {
        if self.unwritten.contains_key(key) {
            return None;
        }
        let ours = self.written.get(key).copied().unwrap_or(0);
        if *revision >= ours {
            self.written.remove(key);
        }
        Some(*revision > ours)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_news_that_is_later_than_our_own_write_is_taken() {
        let ours: Change = ("user/ann".into(), Some(vec![0]));
        for (revision, is_taken) in [(4, false), (5, false), (6, true)] {
            let mut traffic = Traffic::default();
            traffic.sending(&ours);
            traffic.receive(vec![Entry { key: ours.0.clone(), value: None, revision }]);
            assert_eq!(traffic.take(9), None);
            assert!(traffic.sent(&ours, 5));
            assert_eq!(traffic.take(9).unwrap().len(), usize::from(is_taken));
        }
    }

    #[test]
    fn what_is_taken_ahead_of_the_directory_is_taken_again_unless_we_have_changed_it() {
        let mut traffic = Traffic { is_directory_behind: true, ..Traffic::default() };
        let [ann, ben] = ["affiliation/ann", "affiliation/ben"].map(|key| (key.to_owned(), None));
        traffic.receive([&ann, &ben].map(|(key, _)| Entry {
            key: key.clone(),
            value: None,
            revision: 1,
        }));
        assert_eq!(
            [1, 1, 1].map(|most| traffic.take(most)),
            [Some(vec![ann.clone()]), Some(vec![ben.clone()]), None]
        );
        traffic.sending(&ann);
        traffic.is_directory_behind = false;
        assert_eq!([9, 9].map(|most| traffic.take(most)), [Some(vec![ben]), None]);
    }
}
