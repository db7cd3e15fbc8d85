//! Writing changes to etcd, for as long as the tenure lasts.

use std::sync::{Arc, Mutex};

use floorcast_core::ledger::Change;
use floorcast_store::{Backend, Changes, FORMAT};

use super::parts::{self, MOST_CHANGES};
use super::traffic::Traffic;
use crate::etcd::Condition;
use crate::{Error, Etcd, Tenure, is_shared, keys, lock};

pub struct Writer {
    pub etcd: Etcd,
    pub tenure: Tenure,
    pub traffic: Arc<Mutex<Traffic>>,
    pub wake: Box<dyn Fn() + Send>,
    /// It has yet to tell earlier releases that the records are of this one's format.
    pub migrates: bool,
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
    fn slice_size(&self) -> usize {
        2 * MOST_CHANGES - 8
    }

    /// A batch that is too large for one transaction goes in parts. Whoever reads only some of them
    /// drops the records that lack their fellows, none of which were acknowledged.
    fn write(&mut self, changes: &Changes) -> Result<(), Error> {
        if self.migrates {
            let earlier = Condition::Value(keys::FORMAT.into(), b"1".into());
            self.etcd
                .transact(earlier, &[(keys::FORMAT.into(), Some(FORMAT.to_string().into()))])?;
            self.migrates = false;
        }
        let inseparable = lock(&self.traffic).inseparable.clone();
        for part in parts::cut(changes, &inseparable) {
            let owned = part.into_iter().map(|(key, value)| (key.clone(), value.clone()));
            self.write_part(&Vec::from_iter(owned))?;
        }
        lock(&self.traffic).prune();
        Ok(())
    }
}
