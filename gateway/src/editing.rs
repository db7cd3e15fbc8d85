//! Reading and changing the directory without holding up the arbiter.
//!
//! The arbiter only gives out a copy, which costs nothing, and swaps in the changed one. The change
//! is made, checked and encoded on another thread, which also stages a large one in the store.

use std::sync::LazyLock;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use floorcast_core::directory::{Directory, Draft, Revision};
use floorcast_core::exchange::Ticket;
use floorcast_core::ledger::Change;
use floorcast_core::{Error, Homes};
use floorcast_store::{Journal, Staged, Stager, is_large};
use tokio::sync::{OwnedMutexGuard, oneshot};

use crate::engine::{Engine, Unserved};
use crate::node::Node;

/// How often a change's answer looks whether calls and affiliations have been brought into line.
const LOOK_EVERY: Duration = Duration::from_millis(2);
/// The most values that wait to be freed.
const MOST_DISPOSALS: usize = 1024;

/// Where a change comes from, which decides how it is stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// It is refused while the store fails.
    Api,
    /// A small one is made even then.
    File,
    /// Another post has shared it, so it is always made.
    Post,
}

/// A change that is ready for the swap.
struct Prepared {
    revision: Revision,
    /// Its records, unless they are staged.
    changes: Vec<Change>,
    disk: Option<Staged>,
    etcd: Option<Staged>,
}

/// After the swap: any reconciliation that is unfinished, and the outcome of each staged commit.
type Remainder = (Option<Ticket>, Vec<oneshot::Receiver<Result<(), floorcast_store::Error>>>);

/// Runs work that may be long on a thread that serves nothing else.
pub async fn apart<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Unserved> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Unserved::Stopped)
}

/// Frees a value on another thread, or here if that is far behind.
pub fn dispose(value: Box<dyn Send>) {
    static QUEUE: LazyLock<SyncSender<Box<dyn Send>>> = LazyLock::new(|| {
        let (queue, values) = sync_channel(MOST_DISPOSALS);
        let thread = std::thread::Builder::new().name("disposal".into());
        _ = thread.spawn(move || values.into_iter().for_each(drop));
        queue
    });
    _ = QUEUE.try_send(value);
}

impl Engine {
    /// Runs `look` on a copy of the directory, on another thread.
    pub async fn read<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Directory) -> T + Send + 'static,
    ) -> Result<T, Unserved> {
        let directory = self.consult(|node| node.exchange.directory().clone()).await?;
        apart(move || look(&directory)).await
    }

    /// Changes the directory, unless `change` fails. It returns when the change is stored, and
    /// calls and affiliations are in line with it.
    pub async fn edit<T: Send + 'static, E: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Draft) -> Result<T, E> + Send + 'static,
    ) -> Result<Result<T, E>, Unserved> {
        self.revise(Source::Api, change, |_| Ok(())).await
    }

    /// The same. `along` runs on the arbiter's thread just before the swap, and can prevent it.
    pub async fn revise<T: Send + 'static, E: Send + 'static>(
        &self,
        source: Source,
        change: impl FnOnce(&mut Draft) -> Result<T, E> + Send + 'static,
        along: impl FnOnce(&mut Node) -> Result<(), E> + Send + 'static,
    ) -> Result<Result<T, E>, Unserved> {
        let (turn, engine) = (self.editing.clone().lock_owned().await, self.clone());
        // A task of its own, so that a client that hangs up does not leave it half done.
        let work = async move {
            match engine.prepare(source, change).await? {
                Ok((value, prepared)) => {
                    Ok(engine.swap(source, prepared, along, turn).await?.map(|()| value))
                }
                Err(why) => Ok(Err(why)),
            }
        };
        tokio::spawn(work).await.map_err(|_| Unserved::Stopped)?
    }

    async fn prepare<T: Send + 'static, E: Send + 'static>(
        &self,
        source: Source,
        change: impl FnOnce(&mut Draft) -> Result<T, E> + Send + 'static,
    ) -> Result<Result<(T, Prepared), E>, Unserved> {
        let begin = move |node: &mut Node| {
            let post = node.post.as_ref().filter(|_| source != Source::Post);
            (node.exchange.directory().draft(), post.map(|own| own.mirror.stager()))
        };
        let (mut draft, etcd) = self.consult(begin).await?;
        let made = apart(move || change(&mut draft).map(|value| (value, draft.finish()))).await?;
        let (value, (revision, changes)) = match made {
            Ok(made) => made,
            Err(why) => return Ok(Err(why)),
        };
        if !is_large(&changes) {
            return Ok(Ok((value, Prepared { revision, changes, disk: None, etcd: None })));
        }
        // Its answer comes after the arbiter has handed over every earlier change.
        let disk = self.act(|node| node.journal.as_ref().map(Journal::stager)).await?;
        let staged = apart(move || stage(source, revision, changes, disk, etcd)).await?;
        staged.map(|prepared| Ok((value, prepared)))
    }

    async fn swap<E: Send + 'static>(
        &self,
        source: Source,
        prepared: Prepared,
        along: impl FnOnce(&mut Node) -> Result<(), E> + Send + 'static,
        turn: OwnedMutexGuard<()>,
    ) -> Result<Result<(), E>, Unserved> {
        let command = move |node: &mut Node| {
            let _turn = turn;
            prepared.adopt(node, source, along)
        };
        let adopted = match source {
            Source::Api => self.change(command).await?,
            Source::File => self.act(command).await?,
            Source::Post => self.consult(command).await?,
        };
        let (mut pending, stored) = match adopted? {
            Ok(adopted) => adopted,
            Err(why) => return Ok(Err(why)),
        };
        while let Some(ticket) = pending {
            tokio::time::sleep(LOOK_EVERY).await;
            let is_done = self.consult(move |node| node.exchange.is_reconciled(ticket)).await;
            pending = matches!(is_done, Ok(false) | Err(Unserved::Busy)).then_some(ticket);
        }
        for outcome in stored.into_iter().filter(|_| source == Source::Api) {
            outcome.await.map_err(|_| Unserved::Stopped)?.map_err(Unserved::Unstored)?;
        }
        Ok(Ok(()))
    }
}

fn stage(
    source: Source,
    revision: Revision,
    changes: Vec<Change>,
    disk: Option<Stager>,
    etcd: Option<Stager>,
) -> Result<Prepared, Unserved> {
    let is_too_large =
        |(_, value): &&Change| value.as_ref().is_some_and(|own| own.len() > Homes::LARGEST_RECORD);
    if let Some((key, _)) = changes.iter().find(is_too_large).filter(|_| etcd.is_some()) {
        let limit = if key.starts_with("group/") {
            "group_bytes_in_a_cluster"
        } else {
            "user_bytes_in_a_cluster"
        };
        return Err(Unserved::Refused(Error::limit(limit, Homes::LARGEST_RECORD)));
    }
    let etcd = etcd.map(|own| own.stage(&changes)).transpose().map_err(Unserved::Unshared)?;
    let disk = match (disk.as_ref().map(|own| own.stage(&changes)).transpose(), disk) {
        (Err(_), Some(disk)) if source == Source::Post => {
            disk.submit(changes, Vec::new());
            None
        }
        (staged, _) => staged.map_err(Unserved::Unstorable)?,
    };
    Ok(Prepared { revision, changes: Vec::new(), disk, etcd })
}

impl Prepared {
    fn adopt<E>(
        mut self,
        node: &mut Node,
        source: Source,
        along: impl FnOnce(&mut Node) -> Result<(), E>,
    ) -> Result<Result<Remainder, E>, Unserved> {
        let refused = |fault: floorcast_core::directory::Fault| Unserved::Refused(fault.error);
        let verdict =
            self.revision.rebase(node.exchange.directory()).map_err(refused).map(|()| along(node));
        if !matches!(verdict, Ok(Ok(()))) {
            dispose(Box::new(self));
            return verdict.map(|own| own.map(|()| (None, Vec::new())));
        }
        if source == Source::Post {
            node.commit(Vec::new(), Vec::new());
        }
        let ticket = node.exchange.adopt(self.revision, self.changes).map_err(refused)?;
        let commit = |staged: Staged| {
            let (tell, told) = oneshot::channel();
            staged.commit(Box::new(|outcome| _ = tell.send(outcome)));
            told
        };
        let stored = self.disk.into_iter().chain(self.etcd).map(commit).collect();
        if source == Source::Post {
            node.commit_absorbed();
        }
        Ok(Ok((Some(ticket).filter(|&own| !node.exchange.is_reconciled(own)), stored)))
    }
}
