//! The records that a tenure starts with.

use std::path::Path;

use floorcast_cluster::{Stock, Tenure, is_shared};
use floorcast_core::ledger::Records;

/// The record that says which tenure the store's file is of. It is the file's alone.
const MARK: &str = "tenure/held";

/// Makes the store's file that of a tenure. Returns its records, and whether it was so already.
///
/// If it was, the daemon has restarted, and the file may have changes that etcd lacks.
pub fn gather(store: &Path, stock: &Stock, tenure: Tenure) -> anyhow::Result<(Records, bool)> {
    let (mut local, mark) = (floorcast_store::read(store)?, serde_json::to_vec(&tenure)?);
    let found = local.remove(MARK);
    let is_resumed = found.as_ref() == Some(&mark);
    // A gateway that was alone brings its directory to a cluster that has none.
    let is_founder = found.is_none() && !stock.records.keys().any(|key| is_shared(key));
    let is_local = |key: &str| if is_shared(key) { is_founder } else { is_resumed };
    let aside = (found.is_none() && !local.is_empty()).then(|| store.with_added_extension("alone"));

    local.retain(|key, _| is_local(key));
    let remote = stock.records.iter().filter(|(key, _)| !is_local(key));
    local.extend(remote.map(|(key, value)| (key.clone(), value.clone())));
    local.insert(MARK.into(), mark);
    floorcast_store::replace(store, &local, aside.as_deref())?;
    local.remove(MARK);
    Ok((local, is_resumed))
}
