//! The records that a tenure starts with, and what the store's file must note for that.

use std::collections::BTreeSet;
use std::path::Path;

use floorcast_cluster::{Mirror, Stock, Tenure, is_shared};
use floorcast_core::directory::group_key_of_member;
use floorcast_core::ledger::{Change, Records};
use floorcast_store::TENURE;

/// Before a key: the file has a change of that shared record which etcd may lack.
const UNSENT: &str = "unsent/";

/// Gives changes to the mirror, and adds the notes of which of them it has yet to write.
pub fn share(mirror: &Mirror, changes: &mut Vec<Change>) {
    let settled = mirror.take_settled().map(|key| (key, None));
    let unsent = changes.iter().filter(|(key, _)| is_shared(key));
    let notes = settled.chain(unsent.map(|(key, _)| (key.clone(), Some(Vec::new()))));
    let notes: Vec<Change> = notes.map(|(key, note)| (format!("{UNSENT}{key}"), note)).collect();
    mirror.submit(changes.clone());
    changes.extend(notes);
}

/// Makes the store's file that of a tenure. Returns its records, and whether it was so already.
///
/// If it was, the daemon has restarted, and the file may have changes that etcd lacks.
pub fn gather(store: &Path, stock: &Stock, tenure: Tenure) -> anyhow::Result<(Records, bool)> {
    let (format, mut local) = floorcast_store::read_with_format(store)?;
    let mark = serde_json::to_vec(&tenure)?;
    let found = local.remove(TENURE);
    let is_resumed = found.as_ref() == Some(&mark);
    let notes = local.extract_if(.., |key, _| key.starts_with(UNSENT));
    let mut unsent: BTreeSet<String> = notes.map(|(key, _)| key[UNSENT.len()..].into()).collect();
    // In format 1 the note for a group was for its members too.
    if format == 1 {
        let is_noted =
            |key: &&String| group_key_of_member(key).is_some_and(|own| unsent.contains(&own));
        unsent.extend(Vec::from_iter(
            local.keys().chain(stock.records.keys()).filter(is_noted).cloned(),
        ));
    }
    unsent.retain(|key| is_resumed && local.get(key) != stock.records.get(key));
    // A directory is brought to a cluster that is new, or whose etcd has lost its data.
    let is_new = found.is_none() || tenure.epoch == 1;
    let is_founder = is_new && !stock.records.keys().any(|key| is_shared(key));
    let is_local =
        |key: &str| if is_shared(key) { is_founder || unsent.contains(key) } else { is_resumed };
    let aside = (found.is_none() && !local.is_empty()).then(|| store.with_added_extension("alone"));
    let aside = aside.or(floorcast_store::earlier(store, format));

    local.retain(|key, _| is_local(key));
    let remote = stock.records.iter().filter(|(key, _)| !is_local(key));
    local.extend(remote.map(|(key, value)| (key.clone(), value.clone())));
    let mut file = local.clone();
    file.insert(TENURE.into(), mark);
    file.extend(unsent.iter().map(|key| (format!("{UNSENT}{key}"), Vec::new())));
    match floorcast_store::replace(store, &file, aside.as_deref()) {
        // The file has the calls, and a full disk must not stop them.
        Err(why) if is_resumed => tracing::warn!("{why}"),
        outcome => outcome?,
    }
    Ok((local, is_resumed))
}
