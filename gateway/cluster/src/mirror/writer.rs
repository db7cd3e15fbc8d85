//! Writing changes to etcd, for as long as the tenure lasts.

use std::sync::{Arc, Mutex};

use floorcast_core::Homes;
use floorcast_core::ledger::Change;
use floorcast_store::{Backend, Changes};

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
    /// A batch that is too large for one transaction goes in parts. Whoever reads only some of them
    /// drops the records that lack their fellows, none of which were acknowledged.
    fn write(&mut self, changes: &Changes) -> Result<(), Error> {
        let (mut part, mut bytes) = (Vec::new(), 0);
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
