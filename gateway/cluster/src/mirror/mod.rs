//! A post's records in etcd: its own, for a successor, and those that all posts share.

mod directory;
mod follower;
mod parts;
mod traffic;
mod writer;

use std::sync::{Arc, Mutex};

use floorcast_core::directory::migration;
use floorcast_core::ledger::{self, Change, Records};
use floorcast_store::{Journal, Stager, Waiter, recovery};

pub use self::directory::DirectoryNews;
use self::follower::Follower;
use self::traffic::Traffic;
use self::writer::Writer;
use crate::etcd::{Entry, LENGTHY};
use crate::{Error, Etcd, Tenure, is_shared, keys, lock};

/// What etcd has for a post.
#[derive(Debug)]
pub struct Stock {
    /// Its own records and the shared ones, under the keys and in the format that the store uses.
    pub records: Records,
    /// What etcd's copy needs to be the same: a migration, or the rest of a staged change.
    backlog: Vec<Change>,
    keeps_directory: bool,
    follower: Follower,
    tenure: Tenure,
}

/// Writes a post's changes to etcd, and collects those that other posts make to shared records.
#[derive(Debug)]
pub struct Mirror {
    journal: Arc<Journal>,
    traffic: Arc<Mutex<Traffic>>,
    directory: DirectoryNews,
}

impl Stock {
    /// Reads it.
    pub fn read(etcd: &Etcd, tenure: Tenure) -> Result<Self, Error> {
        let mut follower = Follower::new(etcd.clone());
        let (own, _) = etcd.range(&keys::records_of(tenure.post), LENGTHY)?;
        let record = |Entry { key, value, .. }| Some((key, value?));
        let mut records = own.into_iter().chain(follower.catch_up()?).filter_map(record).collect();
        let mut backlog = recovery(&records).map_err(|why| Error(format!("etcd: {why}")))?;
        ledger::apply(&mut records, backlog.clone());
        let migration = migration(&records).map_err(|why| Error(format!("etcd: {why}")))?;
        ledger::apply(&mut records, migration.clone());
        backlog.extend(migration);
        Ok(Self { records, backlog, keeps_directory: false, follower, tenure })
    }

    /// Says that this post makes the changes to the directory. It alone brings etcd's copy of that
    /// up to date.
    pub fn keep_directory(&mut self) {
        self.keeps_directory = true;
    }
}

impl Mirror {
    /// Makes etcd's copy the same as `records`, and goes on from there. `wake` is called when
    /// [`take`](Self::take) may have something.
    pub fn start(
        Stock { records: remote, backlog, keeps_directory, follower, tenure }: Stock,
        records: &Records,
        wake: impl Fn() + Send + Clone + 'static,
    ) -> std::io::Result<Self> {
        let traffic = Arc::new(Mutex::new(Traffic::default()));
        let etcd = follower.etcd.clone();
        let writer = Writer {
            etcd,
            tenure,
            traffic: traffic.clone(),
            wake: Box::new(wake.clone()),
            migrates: keeps_directory,
        };
        let directory = DirectoryNews::new(&traffic, keeps_directory);
        let inbox = directory.clone();
        std::thread::Builder::new()
            .name("follower".into())
            .spawn(move || follower.run(&inbox, wake))?;
        let mirror = Self { journal: Arc::new(Journal::start(writer)?), traffic, directory };
        let gone =
            remote.keys().filter(|&key| !records.contains_key(key)).map(|key| (key.clone(), None));
        let differing = records.iter().filter(|&(key, value)| remote.get(key) != Some(value));
        let differing = differing.map(|(key, value)| (key.clone(), Some(value.clone())));
        let backlog = backlog.into_iter().filter(|_| keeps_directory);
        mirror.submit(backlog.chain(differing).chain(gone).collect());
        Ok(mirror)
    }

    /// Queues changes. While etcd fails they are kept, and written when it works again.
    pub fn submit(&self, changes: Vec<Change>) {
        let shared = changes.iter().filter(|(key, _)| is_shared(key));
        shared.for_each(|change| lock(&self.traffic).sending(change));
        if let Some(keys) = parts::inseparable(&changes) {
            lock(&self.traffic).inseparable.push(keys);
        }
        self.journal.submit(changes, Vec::new());
    }

    /// Has a waiter wait for etcd too, unless that is failing.
    pub fn delay(&self, waiter: Waiter) -> Waiter {
        let journal = self.journal.clone();
        Box::new(move |stored| journal.submit(Vec::new(), vec![Box::new(|_| waiter(stored))]))
    }

    /// What other posts have changed since the last call.
    pub fn take(&self) -> Vec<Change> {
        let mut changes = self.directory.take();
        self.directory.note_absorbed();
        changes.extend(std::iter::from_fn(|| self.take_some(usize::MAX)).take(2).flatten());
        changes
    }

    /// Up to `most` of those changes, less the directory's. None if there are no more for now.
    pub fn take_some(&self, most: usize) -> Option<Vec<Change>> {
        lock(&self.traffic).take(most)
    }

    /// The changes to the directory, for another thread to take.
    pub fn directory_news(&self) -> DirectoryNews {
        self.directory.clone()
    }

    /// For a large change to the directory.
    pub fn stager(&self) -> Stager {
        self.journal.stager()
    }

    /// The shared records that etcd has come to have as we do, since the last call.
    pub fn take_settled(&self) -> impl Iterator<Item = String> + use<> {
        std::mem::take(&mut lock(&self.traffic).settled).into_iter()
    }

    /// Why changes are not reaching etcd, if they are not.
    pub fn failure(&self) -> Option<Error> {
        self.journal.failure()
    }
}
