//! The mixer's thread, as the arbiter and the taps reach it.

mod score;
mod session;
mod studio;

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

use floorcast_plan::job::Envelope;

pub use self::score::{MOST_TALKERS, Need, Score, Talker, kind};
use self::studio::Studio;
use crate::fast_path::Injector;
use crate::socket::Sender;

/// The most packets that wait for the mixer.
const CAPACITY: usize = 4096;

/// A talker's packet, or with none a call to look at the [`Desk`].
type Item = Option<(Envelope, Vec<u8>)>;

/// What must reach the mixer however full its queue is.
#[derive(Debug, Default)]
struct Desk {
    /// The latest score of each call that has a new one, by its tag; none for one that is not mixed.
    scores: Mutex<HashMap<u32, Option<Score>>>,
    most_mixes: AtomicUsize,
    is_closed: AtomicBool,
}

#[derive(Debug, Clone)]
pub struct Inlet {
    queue: SyncSender<Item>,
    desk: Arc<Desk>,
}

/// The other end of an [`Inlet`].
pub struct Outlet(Receiver<Item>);

impl Inlet {
    pub fn open() -> (Self, Outlet) {
        let (queue, items) = mpsc::sync_channel(CAPACITY);
        (Self { queue, desk: Arc::default() }, Outlet(items))
    }

    pub fn push(&self, envelope: &Envelope, packet: &[u8]) {
        if self.queue.try_send(Some((*envelope, packet.into()))).is_err() {
            count_drop("busy");
        }
    }

    /// It takes effect before any packet that is pushed after it.
    pub fn set_score(&self, tag: u32, score: Option<Score>) {
        self.desk.scores.lock().unwrap_or_else(PoisonError::into_inner).insert(tag, score);
        _ = self.queue.try_send(None);
    }

    pub fn limit(&self, most_mixes: usize) {
        self.desk.most_mixes.store(most_mixes, Ordering::Relaxed);
    }
}

#[derive(Debug)]
pub struct MixerThread {
    inlet: Inlet,
    thread: Option<JoinHandle<()>>,
}

impl MixerThread {
    pub fn start(
        (inlet, Outlet(items)): (Inlet, Outlet),
        sender: Sender,
        fast: Option<Box<dyn Injector>>,
    ) -> io::Result<Self> {
        metrics::describe_gauge!("floorcast_mixes", "Streams that the mixer is encoding.");
        metrics::describe_counter!("floorcast_mixer_dropped_total", "Packets left out of mixes.");
        let desk = inlet.desk.clone();
        let work = move || Studio::new(sender, fast).run(&items, &desk);
        let thread = std::thread::Builder::new().name("mixer".into()).spawn(work)?;
        Ok(Self { inlet, thread: Some(thread) })
    }

    pub fn has_died(&self) -> bool {
        self.thread.as_ref().is_some_and(JoinHandle::is_finished)
    }
}

impl Drop for MixerThread {
    fn drop(&mut self) {
        self.inlet.desk.is_closed.store(true, Ordering::SeqCst);
        _ = self.inlet.queue.try_send(None);
        self.thread.take().map(JoinHandle::join);
    }
}

fn count_drop(reason: &'static str) {
    metrics::counter!("floorcast_mixer_dropped_total", "reason" => reason).increment(1);
}
