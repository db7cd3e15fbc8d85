//! Which of two changes to a shared record stands: the one that etcd took last.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use floorcast_core::ledger::Change;

use crate::etcd::Entry;

#[derive(Debug, Default)]
pub struct Traffic {
    /// Our latest value of each key, until etcd has it.
    unwritten: HashMap<String, Option<Vec<u8>>>,
    /// The revision at which it then took that, until the news of it has come back.
    written: HashMap<String, i64>,
    inbox: BTreeMap<String, Entry>,
    /// The keys that etcd has taken since this was last emptied.
    pub settled: BTreeSet<String>,
}

impl Traffic {
    pub fn sending(&mut self, (key, value): &Change) {
        self.settled.remove(key);
        self.unwritten.insert(key.clone(), value.clone());
    }

    /// Returns whether it was our latest change of a shared record.
    pub fn sent(&mut self, (key, value): &Change, revision: i64) -> bool {
        let is_latest = self.unwritten.get(key) == Some(value);
        if is_latest {
            self.unwritten.remove(key);
            self.settled.insert(key.clone());
            self.written.insert(key.clone(), revision);
        }
        is_latest
    }

    pub fn receive(&mut self, entries: Vec<Entry>) {
        self.inbox.extend(entries.into_iter().map(|entry| (entry.key.clone(), entry)));
    }

    /// News of a key waits until our own change of it has a revision to compare with.
    pub fn take(&mut self) -> Vec<Change> {
        let settled = self.inbox.extract_if(.., |key, _| !self.unwritten.contains_key(key));
        let newer = settled.filter(|(key, entry)| {
            let ours = self.written.get(key).copied().unwrap_or(0);
            if entry.revision >= ours {
                self.written.remove(key);
            }
            entry.revision > ours
        });
        newer.map(|(key, entry)| (key, entry.value)).collect()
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
            assert_eq!(traffic.take(), []);
            assert!(traffic.sent(&ours, 5));
            assert_eq!(traffic.take().len(), usize::from(is_taken));
        }
    }
}
