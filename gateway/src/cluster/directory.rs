//! Taking in other posts' changes to the directory, off the arbiter's thread.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use floorcast_cluster::DirectoryNews;
use floorcast_core::directory::Draft;
use floorcast_core::ledger::Change;
use floorcast_store::Changes;
use tracing::error;

use super::LOOK_EVERY;
use crate::editing::{Source, apart};
use crate::engine::Engine;

/// The changes that have been taken, and are not in effect yet.
#[derive(Clone, Default)]
struct Unabsorbed(Arc<Mutex<Changes>>);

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
            own.lock().clear();
            source.note_absorbed();
        })
        .await;
    }
}

impl Unabsorbed {
    /// Returns whether there are any.
    fn add(&self, news: Vec<Change>) -> bool {
        let mut changes = self.lock();
        changes.extend(news);
        !changes.is_empty()
    }

    fn absorb(&self, draft: &mut Draft) -> Result<(), Incomplete> {
        let mut changes = self.lock();
        loop {
            match draft.absorb(&Vec::from_iter(changes.clone())) {
                Ok(is_whole) => return is_whole.then_some(()).ok_or(Incomplete),
                Err(damage) => {
                    error!("another post's change is passed over: {damage}");
                    changes.remove(&damage.key).ok_or(Incomplete)?;
                }
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, Changes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
