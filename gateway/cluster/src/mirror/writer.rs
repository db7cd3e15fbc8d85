//! Writing changes to etcd, for as long as the tenure lasts.

use std::sync::{Arc, Mutex};

use floorcast_core::Homes;
use floorcast_core::directory::is_directory_key;
use floorcast_core::ledger::Change;
use floorcast_store::{Backend, COMMIT, Changes, FORMAT, STAGED};

use super::traffic::Traffic;
use crate::etcd::Condition;
use crate::{Error, Etcd, Tenure, is_shared, keys, lock};

/// Within etcd's default `--max-txn-ops` and `--max-request-bytes`.
const MOST_CHANGES: usize = 128;
const MOST_BYTES: usize = 1 << 20;

pub struct Writer {
    pub etcd: Etcd,
    pub tenure: Tenure,
    pub traffic: Arc<Mutex<Traffic>>,
    pub wake: Box<dyn Fn() + Send>,
    /// It has yet to tell earlier releases that the records are of this one's format.
    pub migrates: bool,
}

/// The order of a batch, in which it can be cut short anywhere.
fn rank((key, value): &(&String, &Option<Vec<u8>>)) -> u8 {
    match (key.as_str(), value) {
        (COMMIT, Some(_)) => 0,
        (COMMIT, None) => 5,
        (key, None) if key.starts_with(STAGED) => 4,
        // A group of format 1 stands for its members until they all have their records.
        (key, _) if key.starts_with("group/") => 2,
        (key, _) if is_directory_key(key) => 1,
        _ => 3,
    }
}

impl Writer {
    fn write_part(&self, part: &[Change]) -> Result<(), Error> {
        let own = keys::records_of(self.tenure.post);
        let place = |(key, value): &Change| {
            (format!("{}{key}", if is_shared(key) { keys::SHARED } else { &own }), value.clone())
        };
        let ((fence, epoch), placed) =
            (keys::fence(self.tenure), Vec::from_iter(part.iter().map(place)));
        let revision = self.etcd.transact(Condition::Value(fence, epoch), &placed)?;
        let revision = revision.ok_or_else(|| Error("another node has taken the post".into()))?;
        let mut traffic = lock(&self.traffic);
        if part.iter().filter(|change| traffic.sent(change, revision)).count() > 0 {
            (self.wake)();
        }
        Ok(())
    }
}

impl Backend for Writer {
    const SLICE: usize = 2 * MOST_CHANGES - 8;

    /// A batch that is too large for one transaction goes in parts. Whoever reads only some of them
    /// drops the records that lack their fellows, none of which were acknowledged.
    fn write(&mut self, changes: &Changes) -> Result<(), Error> {
        let (mut part, mut bytes) = (Vec::new(), 0);
        if self.migrates {
            let earlier = Condition::Value(keys::FORMAT.into(), b"1".into());
            self.etcd
                .transact(earlier, &[(keys::FORMAT.into(), Some(FORMAT.to_string().into()))])?;
            self.migrates = false;
        }
        let mut changes = Vec::from_iter(changes);
        changes.sort_by_cached_key(rank);
        for (key, value) in changes {
            let size = key.len() + value.as_ref().map_or(0, Vec::len);
            if size > Homes::LARGEST_RECORD + (1 << 16) {
                // Only a store that was made alone can have one. It must not hold up the rest.
                tracing::error!("`{key}` is too large for etcd, and only this node has it");
                continue;
            }
            if part.len() == MOST_CHANGES || (bytes + size > MOST_BYTES && !part.is_empty()) {
                self.write_part(&std::mem::take(&mut part))?;
                bytes = 0;
            }
            bytes += size;
            part.push((key.clone(), value.clone()));
        }
        if part.is_empty() { Ok(()) } else { self.write_part(&part) }
    }
}
