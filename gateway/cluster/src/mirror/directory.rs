//! Other posts' changes to users, groups and members. There may be very many, so they are kept
//! apart from the rest, under a lock that the arbiter's thread never takes.

use std::collections::BTreeMap;
use std::mem::take;
use std::sync::{Arc, Mutex, Weak};

use floorcast_core::directory::is_directory_key;
use floorcast_core::ledger::Change;
use floorcast_store::{COMMIT, STAGED};

use super::traffic::Traffic;
use crate::etcd::Entry;
use crate::lock;

/// Other posts' changes to the directory.
#[derive(Debug, Clone)]
pub struct DirectoryNews {
    inbox: Arc<Mutex<Inbox>>,
    /// The arbiter's thread does take this one, so it is held for one entry at a time.
    traffic: Weak<Mutex<Traffic>>,
}

#[derive(Debug, Default)]
struct Inbox {
    entries: BTreeMap<String, Entry>,
    /// A staged change is being written out, so these may be a part of it.
    is_incomplete: bool,
}

impl DirectoryNews {
    pub(super) fn new(traffic: &Arc<Mutex<Traffic>>) -> Self {
        Self { inbox: Arc::default(), traffic: Arc::downgrade(traffic) }
    }

    /// Whether its mirror still exists.
    pub fn is_open(&self) -> bool {
        self.traffic.strong_count() > 0
    }

    /// Whether [`Self::take`] may have something. It does not block.
    pub fn is_ready(&self) -> bool {
        self.inbox.try_lock().is_ok_and(|own| !own.is_incomplete && !own.entries.is_empty())
    }

    /// The changes since the last call. A staged change comes whole, or not yet.
    pub fn take(&self) -> Vec<Change> {
        let mut inbox = lock(&self.inbox);
        let Some(traffic) = self.traffic.upgrade().filter(|_| !inbox.is_incomplete) else {
            return Vec::new();
        };
        let mut changes = Vec::new();
        for (key, entry) in take(&mut inbox.entries) {
            let is_newer = lock(&traffic).is_newer(&entry);
            match is_newer {
                Some(true) => changes.push((key, entry.value)),
                Some(false) => {}
                None => _ = inbox.entries.insert(key, entry),
            }
        }
        changes
    }

    /// All that has been taken is now in effect.
    pub fn note_absorbed(&self) {
        let inbox = lock(&self.inbox);
        if let Some(traffic) =
            self.traffic.upgrade().filter(|_| inbox.entries.is_empty() && !inbox.is_incomplete)
        {
            lock(&traffic).is_directory_behind = false;
        }
    }

    /// Keeps what is about the directory, and passes on the rest.
    pub(super) fn receive(&self, entries: Vec<Entry>) {
        let Some(traffic) = self.traffic.upgrade() else { return };
        let (own, others): (Vec<_>, Vec<_>) = entries
            .into_iter()
            .partition(|own| is_directory_key(&own.key) || own.key.starts_with(STAGED));
        if !own.is_empty() {
            let mut inbox = lock(&self.inbox);
            for entry in own {
                if entry.key == COMMIT {
                    inbox.is_incomplete = entry.value.is_some();
                } else if is_directory_key(&entry.key) {
                    inbox.entries.insert(entry.key.clone(), entry);
                }
            }
            lock(&traffic).is_directory_behind |= !inbox.entries.is_empty();
        }
        others.into_iter().for_each(|entry| lock(&traffic).receive([entry]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_staged_change_is_taken_only_when_all_of_it_has_come() {
        let traffic = Arc::default();
        let news = DirectoryNews::new(&traffic);
        let put = |key: &str| Entry { key: key.into(), value: Some(Vec::new()), revision: 1 };
        news.receive(vec![put("staged/00000000"), put(COMMIT), put("user/ann"), put("reach/cy")]);
        assert_eq!((news.is_ready(), news.take()), (false, Vec::new()));
        assert_eq!(lock(&traffic).take(9).unwrap().len(), 1, "other records do not wait");
        news.receive(vec![put("user/ben"), Entry { value: None, ..put(COMMIT) }]);
        assert!(news.take().iter().map(|(key, _)| key).eq(["user/ann", "user/ben"]));
    }
}
