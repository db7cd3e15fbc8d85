//! Taking in other posts' changes to the directory, off the arbiter's thread.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use floorcast_cluster::DirectoryNews;
use floorcast_core::directory::Draft;
use floorcast_core::ledger::{Change, Damage};
use floorcast_store::Changes;
use tracing::error;

use super::LOOK_EVERY;
use crate::editing::{Source, apart};
use crate::engine::Engine;

/// Finding each costs a check of all the changes.
const MOST_CONFLICTS: usize = 64;

/// The changes that have been taken, and are not in effect yet.
#[derive(Clone, Default)]
struct Unabsorbed(Arc<Mutex<Backlog>>);

#[derive(Default)]
struct Backlog {
    changes: Changes,
    /// The keys of those that the directory cannot take. They are tried again with each later one.
    conflicting: BTreeSet<String>,
}

/// They make sense only with others that have yet to come.
struct Incomplete;

/// Runs for as long as the post is held.
pub async fn follow_directory(engine: Engine, news: DirectoryNews) {
    let (unabsorbed, mut is_due) = (Unabsorbed::default(), false);
    while news.is_open() {
        tokio::time::sleep(LOOK_EVERY).await;
        if !is_due && !news.is_ready() {
            continue;
        }
        let (own, source) = (unabsorbed.clone(), news.clone());
        if apart(move || own.add(source.take())).await.unwrap_or(true) {
            let own = unabsorbed.clone();
            let outcome =
                engine.revise(Source::Post, move |draft| own.absorb(draft), |_| Ok(())).await;
            is_due = outcome.is_err();
            if !matches!(outcome, Ok(Ok(()))) {
                continue;
            }
        }
        let (own, source) = (unabsorbed.clone(), news.clone());
        _ = apart(move || {
            own.settle();
            source.note_absorbed();
        })
        .await;
    }
}

impl Unabsorbed {
    /// Returns whether there are any.
    fn add(&self, news: Vec<Change>) -> bool {
        let changes = &mut self.lock().changes;
        changes.extend(news);
        !changes.is_empty()
    }

    fn absorb(&self, draft: &mut Draft) -> Result<(), Incomplete> {
        let mut backlog = self.lock();
        loop {
            match backlog.absorb(draft) {
                Ok(is_taken) => return is_taken.then_some(()).ok_or(Incomplete),
                Err(damage) => {
                    error!("another post's change is passed over: {damage}");
                    backlog.changes.remove(&damage.key).ok_or(Incomplete)?;
                }
            }
        }
    }

    /// Forgets those that are now in effect.
    fn settle(&self) {
        let Backlog { changes, conflicting } = &mut *self.lock();
        changes.retain(|key, _| conflicting.contains(key));
    }

    fn lock(&self) -> MutexGuard<'_, Backlog> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Backlog {
    /// Takes in all but the conflicting ones. Returns whether it could.
    fn absorb(&mut self, draft: &mut Draft) -> Result<bool, Damage> {
        let mut changes = Vec::from_iter(self.changes.clone());
        if draft.absorb(&changes)? {
            self.conflicting.clear();
            return Ok(true);
        }
        let conflicts = draft.conflicts(&changes, MOST_CONFLICTS)?;
        for (key, why) in conflicts.iter().filter(|(key, _)| !self.conflicting.contains(key)) {
            error!("another post's change of `{key}` waits until it no longer conflicts: {why}");
        }
        self.conflicting = conflicts.into_iter().map(|(key, _)| key).collect();
        changes.retain(|(key, _)| !self.conflicting.contains(key));
        let is_taken = draft.absorb(&changes)?;
        if !is_taken {
            error!("all changes of the directory wait, since over {MOST_CONFLICTS} conflict");
        }
        Ok(is_taken)
    }
}

#[cfg(test)]
mod tests {
    use floorcast_core::directory::Directory;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_change_that_conflicts_holds_up_no_other_and_is_made_once_it_can_be() {
        let user = |name: &str, id: &str| {
            let record = json!({"user": {"id": id}, "declared": false, "digest": null});
            (format!("user/{name}"), Some(record.to_string().into_bytes()))
        };
        let (unabsorbed, mut draft) = (Unabsorbed::default(), Directory::default().draft());
        let mut users_after = |change: Change| {
            assert!(unabsorbed.add(vec![change]) && unabsorbed.absorb(&mut draft).is_ok());
            unabsorbed.settle();
            Vec::from_iter(draft.users("").map(|(name, _)| name.to_string()))
        };
        assert_eq!(users_after(user("ann", "sip:ann@test")), ["ann"]);
        assert_eq!(users_after(user("twin", "sip:a\u{200b}nn@test")), ["ann"]);
        assert_eq!(users_after(user("ben", "sip:ben@test")), ["ann", "ben"]);
        assert_eq!(users_after(("user/ann".into(), None)), ["ben", "twin"]);
        assert!(!unabsorbed.add(Vec::new()));
    }
}
