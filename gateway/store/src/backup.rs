//! Copies of the store.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use floorcast_core::ledger::Records;

use crate::{Disk, Error, TENURE, read};

/// Writes what `store` has to a new file, whether or not a daemon is writing to it. Returns how
/// many records that is.
pub fn back_up(store: &Path, to: &Path) -> Result<usize, Error> {
    if to.exists() {
        return Err(Error(format!("{} exists already; name a new file", to.display())));
    }
    let records = read_existing(store)?;
    Disk::create(to, &records).map(|()| records.len())
}

/// Makes a backup the store. No daemon may be using it. Returns where the one before has gone.
pub fn restore(store: &Path, from: &Path) -> Result<Option<PathBuf>, Error> {
    let mut records = read_existing(from)?;
    // Its tenure has moved on. Without that mark, its directory can found a cluster anew.
    records.remove(TENURE);
    let moment = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
    let aside = store.exists().then(|| store.with_added_extension(format!("before-{moment}")));
    replace(store, &records, aside.as_deref()).map(|()| aside)
}

/// Makes these records the store, and gives the file that was there another name.
pub fn replace(store: &Path, records: &Records, aside: Option<&Path>) -> Result<(), Error> {
    if let Some(aside) = aside.filter(|_| store.exists()) {
        // With a second link, and not a move, there is a store at every moment.
        _ = fs::remove_file(aside);
        let kept = fs::hard_link(store, aside).or_else(|_| fs::copy(store, aside).map(drop));
        kept.map_err(|why| Error(format!("cannot write {}: {why}", aside.display())))?;
    }
    Disk::create(store, records)
}

fn read_existing(path: &Path) -> Result<Records, Error> {
    match fs::metadata(path) {
        Ok(_) => read(path),
        Err(why) => Err(Error(format!("cannot read {}: {why}", path.display()))),
    }
}
