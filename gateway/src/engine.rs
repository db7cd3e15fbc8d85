//! The arbiter's thread. It alone holds the switchboard and the data plane, so nothing on the way
//! from a Floor Request to its Floor Granted takes a lock or waits for another task.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{self, TryRecvError, TrySendError};
use std::thread::JoinHandle;
use std::time::{SystemTime, UNIX_EPOCH};

use floorcast_core::Switchboard;
use floorcast_core::event::Event;
use floorcast_dataplane::{DataPlane, now};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use serde::Serialize;
use tokio::sync::{broadcast, oneshot};

use crate::telemetry;

/// The most commands that wait for the arbiter.
pub const MOST_COMMANDS: usize = 1024;
/// The most events that a slow follower may be behind.
const EVENT_BACKLOG: usize = 16_384;
/// Commands, or calls with timers due, that are served before floor messages are looked for again.
const TURN: usize = 8;

pub type Board = Switchboard<DataPlane>;
type Command = Box<dyn FnOnce(&mut Board) + Send>;

/// An event, and when it happened.
#[derive(Debug, Clone, Serialize)]
pub struct Stamped {
    #[serde(flatten)]
    pub event: Event,
    /// Milliseconds since the Unix epoch.
    pub time_ms: u64,
}

/// Why a command was not carried out.
#[derive(Debug, Clone, Copy)]
pub enum Unserved {
    Busy,
    Stopped,
}

/// How other threads reach the arbiter.
#[derive(Debug, Clone)]
pub struct Engine {
    /// `None` asks it to stop.
    commands: mpsc::SyncSender<Option<Command>>,
    bell: Arc<EventFd>,
    events: broadcast::WeakSender<Stamped>,
}

impl Engine {
    /// Starts the thread. The receiver resolves when it ends, however it does.
    pub fn start(board: Board) -> std::io::Result<(Self, JoinHandle<()>, oneshot::Receiver<()>)> {
        let (commands, inbox) = mpsc::sync_channel(MOST_COMMANDS);
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        let events = broadcast::Sender::new(EVENT_BACKLOG);
        let engine = Self { commands, bell: bell.clone(), events: events.downgrade() };
        let (alive, ended) = oneshot::channel();
        let thread = std::thread::Builder::new().name("arbiter".into()).spawn(move || {
            let _alive = alive;
            Arbiter { board, inbox, bell, events }.run();
        })?;
        Ok((engine, thread, ended))
    }

    /// Runs `command` on the arbiter's thread.
    pub async fn ask<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Board) -> T + Send + 'static,
    ) -> Result<T, Unserved> {
        let (reply, answer) = oneshot::channel();
        self.commands.try_send(Some(Box::new(|board| _ = reply.send(command(board))))).map_err(
            |error| match error {
                TrySendError::Full(_) => Unserved::Busy,
                TrySendError::Disconnected(_) => Unserved::Stopped,
            },
        )?;
        _ = self.bell.write(1);
        answer.await.map_err(|_| Unserved::Stopped)
    }

    /// The events from now on, and how many others follow them. They end when the arbiter stops.
    pub fn follow(&self) -> Result<(broadcast::Receiver<Stamped>, usize), Unserved> {
        let events = self.events.upgrade().ok_or(Unserved::Stopped)?;
        let others = events.receiver_count();
        Ok((events.subscribe(), others))
    }

    pub fn stop(&self) {
        _ = self.commands.send(None);
        _ = self.bell.write(1);
    }
}

struct Arbiter {
    board: Board,
    inbox: mpsc::Receiver<Option<Command>>,
    bell: Arc<EventFd>,
    events: broadcast::Sender<Stamped>,
}

impl Arbiter {
    fn run(mut self) {
        let mut signals = Vec::new();
        while self.board.plane().is_healthy() {
            let mut is_busy = self.board.plane().poll(&mut signals);
            for (leg, signal) in signals.drain(..) {
                if let Err(fault) = self.board.handle_signal(leg, signal, now()) {
                    telemetry::count_malformed(fault);
                }
            }
            for _ in 0..TURN {
                let had_timer = self.board.handle_timeout(now());
                match self.inbox.try_recv() {
                    Ok(Some(command)) => command(&mut self.board),
                    Ok(None) | Err(TryRecvError::Disconnected) => return,
                    Err(TryRecvError::Empty) if had_timer => {}
                    Err(TryRecvError::Empty) => break,
                }
                is_busy = true;
            }
            self.publish_events();
            if !is_busy {
                self.sleep();
            }
        }
    }

    fn publish_events(&mut self) {
        while let Some(event) = self.board.poll_event() {
            tracing::debug!(?event);
            telemetry::count_event(event.what);
            let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            _ = self.events.send(Stamped { event, time_ms: since_epoch.as_millis() as u64 });
        }
    }

    fn sleep(&mut self) {
        let deadline =
            self.board.next_deadline().into_iter().chain(self.board.plane().next_deadline()).min();
        let mut watched = [self.bell.as_fd(), DataPlane::as_fd(self.board.plane())]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        _ = ppoll(&mut watched, deadline.map(|due| due.since(now()).into()), None);
        if watched[0].any() == Some(true) {
            _ = self.bell.read();
        }
    }
}
