//! Writing changes behind the one who makes them.
//!
//! Changes that come while a write is under way are written together by the next, and a later
//! change of a key replaces an earlier one; so what waits is never larger than the state itself.

use std::collections::{BTreeMap, VecDeque};
use std::mem::{replace, take};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use floorcast_core::ledger::Change;

use crate::Error;
use crate::staging::{self, COMMIT, Slice};

/// How long a write may take before nobody is kept waiting for it any more.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// How often one who is staging looks whether it may go on.
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// Each key's new value, or none if it is removed.
pub type Changes = BTreeMap<String, Option<Vec<u8>>>;

/// Is told when all changes before it are safe, or that they are not.
pub type Waiter = Box<dyn FnOnce(Result<(), Error>) + Send>;

/// Where changes are kept.
pub trait Backend: Send + 'static {
    /// The most records of a staged change that go in one write.
    fn slice_size(&self) -> usize {
        1024
    }

    /// Keeps them all, or none. They are offered again after a failure.
    fn write(&mut self, changes: &Changes) -> Result<(), Error>;
}

/// Writes to a backend on a thread of its own. Dropping it writes what is left.
pub struct Journal {
    shared: Arc<(Mutex<State>, Condvar)>,
    slice: usize,
    thread: Option<JoinHandle<()>>,
}

/// Stages large changes in a journal, from another thread. One is staged at a time.
#[derive(Clone)]
pub struct Stager {
    shared: Arc<(Mutex<State>, Condvar)>,
    slice: usize,
}

/// A large change that is written and does not count yet. Dropping it abandons it.
pub struct Staged {
    stager: Stager,
    /// None once it is committed.
    slices: Option<VecDeque<Slice>>,
}

#[derive(Default)]
struct State {
    changes: Changes,
    /// Oldest first. The first `covered` are waiting for the write that is under way.
    waiters: Vec<Waiter>,
    covered: usize,
    writing_since: Option<Instant>,
    failure: Option<Error>,
    is_closing: bool,
    /// A staged change that has been committed, until the thread takes it.
    committed: Option<VecDeque<Slice>>,
    /// The keys for staging are in use: a change has yet to be abandoned, or written out whole.
    is_staging: bool,
}

impl State {
    fn failure(&self) -> Option<Error> {
        let is_stuck = self.writing_since.is_some_and(|since| since.elapsed() > PATIENCE);
        let stuck = || Error(format!("a write has taken more than {} s", PATIENCE.as_secs()));
        self.failure.clone().or_else(|| is_stuck.then(stuck))
    }

    /// Tells the first `count` waiters. The lock is held, so they are told in their order.
    fn tell(&mut self, count: usize, outcome: &Result<(), Error>) {
        self.waiters.drain(..count).for_each(|waiter| waiter(outcome.clone()));
        self.covered = 0;
    }
}

impl Journal {
    /// Starts the thread, which begins with an empty write so that a fault shows at once.
    pub fn start(backend: impl Backend) -> std::io::Result<Self> {
        let state = State { writing_since: Some(Instant::now()), ..State::default() };
        let shared = Arc::new((Mutex::new(state), Condvar::new()));
        let (theirs, slice) = (shared.clone(), backend.slice_size());
        let thread = std::thread::Builder::new()
            .name("store".into())
            .spawn(move || write(&theirs, backend))?;
        Ok(Self { shared, slice, thread: Some(thread) })
    }

    /// Queues changes, and those who wait for them. While the backend fails nobody waits: the
    /// changes are kept, and written when it works again.
    pub fn submit(&self, changes: Vec<Change>, waiters: Vec<Waiter>) {
        submit(&self.shared, lock(&self.shared.0), changes, waiters);
    }

    /// For changes that are [large](crate::is_large).
    pub fn stager(&self) -> Stager {
        Stager { shared: self.shared.clone(), slice: self.slice }
    }

    /// Why changes are not being kept, if they are not.
    pub fn failure(&self) -> Option<Error> {
        lock(&self.shared.0).failure()
    }

    /// When to [`submit`](Self::submit) again, if only nothing, so that nobody waits for ever.
    pub fn patience(&self) -> Option<Duration> {
        let state = lock(&self.shared.0);
        let waited = state.writing_since.map(|since| since.elapsed()).unwrap_or_default();
        (!state.waiters.is_empty()).then(|| PATIENCE.saturating_sub(waited))
    }
}

impl Stager {
    /// Writes changes, each to another key, a slice at a time. It blocks until that is done.
    pub fn stage(&self, changes: &[Change]) -> Result<Staged, Error> {
        let slices = staging::cut(changes, self.slice)?;
        while replace(&mut lock(&self.shared.0).is_staging, true) {
            std::thread::sleep(LOOK_EVERY);
            self.write(Vec::new())?;
        }
        let staged = Staged { stager: self.clone(), slices: Some(slices) };
        // Whatever came before must be written, or it could overwrite this.
        self.write(Vec::new())?;
        let mut slices = staged.slices.iter().flatten();
        slices.try_for_each(|own| self.write(vec![(own.key.clone(), Some(own.lines.clone()))]))?;
        Ok(staged)
    }

    /// As [`Journal::submit`].
    pub fn submit(&self, changes: Vec<Change>, waiters: Vec<Waiter>) {
        submit(&self.shared, lock(&self.shared.0), changes, waiters);
    }

    fn write(&self, changes: Vec<Change>) -> Result<(), Error> {
        let (tell, told) = channel();
        self.submit(changes, vec![Box::new(move |outcome| _ = tell.send(outcome))]);
        loop {
            match (told.recv_timeout(LOOK_EVERY), lock(&self.shared.0)) {
                (Ok(outcome), state) if !state.is_closing => return outcome,
                (Err(RecvTimeoutError::Timeout), state) if !state.is_closing => {
                    state.failure().map_or(Ok(()), Err)?
                }
                _ => return Err(Error("the store is closed".into())),
            }
        }
    }
}

impl Staged {
    /// Makes it count, after all that has been submitted. This does not depend on its size.
    pub fn commit(mut self, waiter: Waiter) {
        let mut state = lock(&self.stager.shared.0);
        (state.committed, state.is_staging) = (self.slices.take(), true);
        submit(&self.stager.shared, state, vec![(COMMIT.into(), Some(Vec::new()))], vec![waiter]);
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let Some(slices) = self.slices.take() else { return };
        self.stager.submit(slices.into_iter().map(|own| (own.key, None)).collect(), Vec::new());
        lock(&self.stager.shared.0).is_staging = false;
    }
}

fn submit(
    (_, work): &(Mutex<State>, Condvar),
    mut state: MutexGuard<'_, State>,
    changes: Vec<Change>,
    waiters: Vec<Waiter>,
) {
    state.changes.extend(changes);
    state.waiters.extend(waiters);
    let count = state.waiters.len();
    if let Some(failure) = state.failure() {
        state.tell(count, &Err(failure));
    } else if state.changes.is_empty() && state.writing_since.is_none() {
        state.tell(count, &Ok(()));
    } else {
        drop(state);
        work.notify_one();
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

fn write((state, work): &(Mutex<State>, Condvar), mut backend: impl Backend) {
    let (mut batch, mut slices) = (Changes::new(), None);
    loop {
        let outcome = catch_unwind(AssertUnwindSafe(|| backend.write(&batch)));
        let outcome = outcome.unwrap_or_else(|_| Err(Error("the store is damaged".into())));
        let is_written_out = outcome.is_ok() && batch.get(COMMIT) == Some(&None);
        if outcome.is_ok() {
            batch.clear();
        }
        let mut state = lock(state);
        match (&outcome, &state.failure) {
            (Err(why), None) => tracing::error!("changes are not being stored: {why}"),
            (Ok(()), Some(_)) => tracing::info!("changes are being stored again"),
            _ => {}
        }
        (state.failure, state.writing_since) = (outcome.clone().err(), None);
        state.is_staging &= !is_written_out;
        let is_caught_up = outcome.is_err() || state.changes.is_empty();
        let count = if is_caught_up { state.waiters.len() } else { state.covered };
        state.tell(count, &outcome);
        if state.is_closing && is_caught_up {
            return;
        }
        let is_idle = |state: &mut State| {
            !state.is_closing
                && (outcome.is_err() || (state.changes.is_empty() && slices.is_none()))
        };
        let wait = if outcome.is_err() { RETRY_AFTER } else { Duration::MAX };
        let (mut state, _) =
            work.wait_timeout_while(state, wait, is_idle).unwrap_or_else(PoisonError::into_inner);
        let fresh = take(&mut state.changes);
        (state.covered, state.writing_since) = (state.waiters.len(), Some(Instant::now()));
        slices = state.committed.take().or(slices);
        drop(state);
        match &mut slices {
            // In a write of its own, since a backend may write in parts.
            Some(left) if left.is_empty() && batch.is_empty() && !fresh.contains_key(COMMIT) => {
                batch.insert(COMMIT.into(), None);
                slices = None;
            }
            Some(left) => staging::write_out(left, &fresh, &mut batch),
            None => {}
        }
        batch.extend(fresh);
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        lock(&self.shared.0).is_closing = true;
        self.shared.1.notify_one();
        _ = self.thread.take().map(JoinHandle::join);
    }
}

impl std::fmt::Debug for Stager {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Stager").finish_non_exhaustive()
    }
}

impl std::fmt::Debug for Journal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Journal").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Receiver, Sender, channel};

    use super::*;

    /// Shows each batch, and then waits to be told how the write went.
    struct Puppet(Sender<Changes>, Receiver<Result<(), Error>>);

    impl Backend for Puppet {
        fn write(&mut self, changes: &Changes) -> Result<(), Error> {
            _ = self.0.send(changes.clone());
            self.1.recv().unwrap_or(Ok(()))
        }
    }

    #[test]
    fn waiters_hear_of_their_own_write_and_a_failed_one_is_made_again_with_later_changes() {
        let ((shown, batches), (finish, outcomes)) = (channel(), channel());
        let journal = Journal::start(Puppet(shown, outcomes)).unwrap();
        // Dropped before the journal, which waits for its backend.
        let finish = std::convert::identity(finish);
        let submit = |key: &str, value: u8| {
            let (tell, told) = channel();
            journal.submit(
                vec![(key.into(), Some(vec![value]))],
                vec![Box::new(move |own| _ = tell.send(own))],
            );
            told
        };
        let next_batch = || {
            Vec::from_iter(
                batches.recv().unwrap().into_iter().map(|(key, own)| (key, own.unwrap()[0])),
            )
        };
        assert_eq!(next_batch(), []);
        let [first, second] = [1, 2].map(|value| submit("a", value));
        finish.send(Ok(())).unwrap();
        assert_eq!(next_batch(), [("a".into(), 2)]);
        assert!(first.try_recv().is_err(), "the write before it did not have its change");

        let full = Err(Error("full".into()));
        finish.send(full.clone()).unwrap();
        assert_eq!([first, second].map(|own| own.recv().unwrap()), [full.clone(), full.clone()]);
        assert_eq!(submit("b", 3).try_recv(), Ok(full), "nobody waits for a failing store");
        while next_batch() != [("a".into(), 2), ("b".into(), 3)] {
            finish.send(Err(Error("full".into()))).unwrap();
        }
        finish.send(Ok(())).unwrap();
    }

    #[test]
    fn a_backend_can_be_a_trait_object() {
        let mut backend: Box<dyn Backend> = Box::new(Puppet(channel().0, channel().1));
        assert_eq!(backend.write(&Changes::new()), Ok(()));
    }
}
