//! Following the shared records.

use std::collections::HashMap;
use std::time::Duration;

use super::DirectoryNews;
use crate::etcd::{Entry, LENGTHY};
use crate::{Error, Etcd, keys};

const PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Follower {
    pub etcd: Etcd,
    /// It has passed on every change up to this.
    revision: i64,
    known: HashMap<String, i64>,
}

impl Follower {
    pub fn new(etcd: Etcd) -> Self {
        Self { etcd, revision: 0, known: HashMap::new() }
    }

    /// Reads all records, and returns those that differ from what it knew.
    pub fn catch_up(&mut self) -> Result<Vec<Entry>, Error> {
        let (mut entries, revision) = self.etcd.range(keys::SHARED, LENGTHY)?;
        let present = entries.iter().map(|entry| (entry.key.clone(), entry.revision)).collect();
        let mut before = std::mem::replace(&mut self.known, present);
        entries.retain(|entry| before.remove(&entry.key) != Some(entry.revision));
        entries.extend(before.into_keys().map(|key| Entry { key, value: None, revision }));
        self.revision = revision;
        Ok(entries)
    }

    /// Runs until there is nobody to tell.
    pub fn run(mut self, news: &DirectoryNews, wake: impl Fn()) {
        let tell = |entries: Vec<Entry>| {
            if !entries.is_empty() {
                news.receive(entries);
                wake();
            }
        };
        while news.is_open() {
            let outcome = self.etcd.watch(keys::SHARED, self.revision, |entries| {
                for Entry { key, value, revision } in &entries {
                    self.revision = *revision;
                    match value {
                        Some(_) => self.known.insert(key.clone(), *revision),
                        None => self.known.remove(key),
                    };
                }
                tell(entries);
            });
            if outcome == Ok(false) {
                _ = self.catch_up().map(tell);
            }
            std::thread::sleep(PAUSE);
        }
    }
}
