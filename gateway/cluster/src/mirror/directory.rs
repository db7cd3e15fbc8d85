//! Other posts' changes to users, groups and members. There may be very many, so they are kept
//! apart from the rest, under a lock that the arbiter's thread never takes.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::sync::{Arc, Mutex, Weak};

use floorcast_core::directory::{is_directory_key, is_disabled_user};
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
    /// This post makes the staged changes, so it has them already.
    keeps_directory: bool,
}

#[derive(Debug, Default)]
struct Inbox {
    entries: BTreeMap<String, Entry>,
    /// A staged change is being written out, so these may be a part of it.
    is_incomplete: bool,
    /// The keys of the users who were disabled meanwhile. That cannot wait.
    urgent: BTreeSet<String>,
}

impl DirectoryNews {
    pub(super) fn new(traffic: &Arc<Mutex<Traffic>>, keeps_directory: bool) -> Self {
        Self { inbox: Arc::default(), traffic: Arc::downgrade(traffic), keeps_directory }
    }

    /// Whether its mirror still exists.
    pub fn is_open(&self) -> bool {
        self.traffic.strong_count() > 0
    }

    /// Whether [`Self::take`] may have something. It does not block.
    pub fn is_ready(&self) -> bool {
        self.inbox.try_lock().is_ok_and(|own| {
            !own.urgent.is_empty() || (!own.is_incomplete && !own.entries.is_empty())
        })
    }

    /// The changes since the last call. A staged change comes whole, or not yet; only
    /// disabled users come ahead of it.
    pub fn take(&self) -> Vec<Change> {
        let mut inbox = lock(&self.inbox);
        let Some(traffic) = self.traffic.upgrade() else { return Vec::new() };
        let urgent = take(&mut inbox.urgent);
        let due = match inbox.is_incomplete {
            true => urgent.iter().filter_map(|key| inbox.entries.remove_entry(key)).collect(),
            false => take(&mut inbox.entries),
        };
        let mut changes = Vec::new();
        for (key, entry) in due {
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
                    let disables = |value: &Vec<u8>| is_disabled_user(&entry.key, value);
                    let is_withheld = inbox.is_incomplete && !self.keeps_directory;
                    if is_withheld && entry.value.as_ref().is_some_and(disables) {
                        inbox.urgent.insert(entry.key.clone());
                    }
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
        let news = DirectoryNews::new(&traffic, false);
        let put = |key: &str| Entry { key: key.into(), value: Some(Vec::new()), revision: 1 };
        news.receive(vec![put("staged/00000000"), put(COMMIT), put("user/ann"), put("reach/cy")]);
        assert_eq!((news.is_ready(), news.take()), (false, Vec::new()));
        assert_eq!(lock(&traffic).take(9).unwrap().len(), 1, "other records do not wait");
        news.receive(vec![put("user/ben"), Entry { value: None, ..put(COMMIT) }]);
        assert!(news.take().iter().map(|(key, _)| key).eq(["user/ann", "user/ben"]));
    }

    #[test]
    fn a_disabled_user_does_not_wait_for_a_staged_change() {
        let traffic = Arc::default();
        let news = DirectoryNews::new(&traffic, false);
        let put = |key: &str, enabled: bool| {
            let user = serde_json::json!({"id": "sip:a@test", "enabled": enabled});
            let value = serde_json::json!({"user": user, "declared": false, "digest": null});
            Entry { key: key.into(), value: Some(value.to_string().into()), revision: 1 }
        };
        let taken = || Vec::from_iter(news.take().into_iter().map(|(key, _)| key));
        news.receive(vec![put(COMMIT, true), put("user/ann", true), put("user/ben", false)]);
        assert_eq!((news.is_ready(), taken()), (true, vec!["user/ben".into()]));
        assert!(!news.is_ready());
        news.receive(vec![Entry { value: None, ..put(COMMIT, true) }]);
        assert_eq!(taken(), ["user/ann"]);
    }
}
