//! Log lines that the arbiter leaves to another thread, since standard error can block.

use std::sync::OnceLock;
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use crate::recording::Loss;

const MOST_WAITING: usize = 8192;
/// How long a stopping daemon waits for them to be written.
const PATIENCE: Duration = Duration::from_secs(1);

type Job = Box<dyn FnOnce() + Send>;

static JOBS: OnceLock<SyncSender<Job>> = OnceLock::new();

pub(super) fn start() -> std::io::Result<()> {
    let (jobs, inbox) = mpsc::sync_channel::<Job>(MOST_WAITING);
    let thread = std::thread::Builder::new().name("log".into());
    thread.spawn(move || inbox.into_iter().for_each(|job| job()))?;
    _ = JOBS.set(jobs);
    Ok(())
}

pub(super) fn defer(job: impl FnOnce() + Send + 'static) {
    if JOBS.get().is_some_and(|jobs| jobs.try_send(Box::new(job)).is_err()) {
        Loss::LogQueue.count();
    }
}

/// Waits a moment for the lines that have been deferred.
pub fn flush() {
    let (token, written) = mpsc::channel::<()>();
    defer(move || drop(token));
    _ = written.recv_timeout(PATIENCE);
}
