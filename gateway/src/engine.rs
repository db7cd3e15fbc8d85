//! The arbiter's thread. It alone holds the node, so nothing on the way from a Floor Request to
//! its Floor Granted takes a lock or waits for another task.

use std::any::type_name_of_val;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, TryRecvError, TrySendError};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use floorcast_core::Time;
use floorcast_core::event::Event;
use floorcast_dataplane::{DataPlane, now};
use floorcast_store::{Journal, Waiter};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::{broadcast, oneshot};

pub use crate::node::Board;
use crate::node::Node;
use crate::recording::Recorder;
use crate::telemetry::{self, Turn};

/// The most commands that wait for the arbiter.
pub const MOST_COMMANDS: usize = 1024;
/// The most events that a slow follower may be behind.
const EVENT_BACKLOG: usize = 16_384;
/// Commands, timers or SIP messages that are served before floor messages are looked for again.
const TURN: usize = 8;
/// Fewer are served once a turn has taken this long.
const TURN_TIME: Duration = Duration::from_micros(250);
/// How often a node that may not act looks whether it may again.
const ABSTAIN: Duration = Duration::from_millis(10);

/// It returns whoever is to be told when its changes are stored.
type Command = Box<dyn FnOnce(&mut Node) -> Option<Waiter> + Send>;

/// An event, and when it happened.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct Stamped {
    #[serde(flatten)]
    pub event: Event,
    /// Milliseconds since the Unix epoch.
    pub time_ms: u64,
}

/// Why a command was not carried out, or not wholly.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Unserved {
    #[error("{MOST_COMMANDS} requests are waiting already")]
    Busy,
    #[error("the gateway is stopping, or is a node of a cluster that holds no post now")]
    Stopped,
    #[error("the directory is not changed while the other nodes may not learn of it: {0}")]
    Unshared(floorcast_cluster::Error),
    #[error("nothing was changed: {0}")]
    Unstorable(floorcast_store::Error),
    #[error("the change is in effect, and a restart may lose it: {0}")]
    Unstored(floorcast_store::Error),
    #[error("{0}")]
    Refused(floorcast_core::Error),
}

/// Wakes the arbiter.
#[derive(Debug, Clone)]
pub struct Bell(Arc<EventFd>);

impl Bell {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self(Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?)))
    }

    pub fn ring(&self) {
        _ = self.0.write(1);
    }
}

/// How other threads reach the arbiter.
#[derive(Debug, Clone)]
pub struct Engine {
    /// Each with its name for the log, and the time that it was given. `None` asks it to stop.
    commands: mpsc::SyncSender<Option<(Command, &'static str, Time)>>,
    bell: Bell,
    events: broadcast::WeakSender<Stamped>,
    /// Held from the start of a change of the directory until it is swapped in.
    pub editing: Arc<tokio::sync::Mutex<()>>,
}

impl Engine {
    /// Starts the thread. The receiver resolves when it ends, however it does.
    pub fn start(
        node: Node,
        bell: Bell,
        recorder: Recorder,
    ) -> std::io::Result<(Self, JoinHandle<Node>, oneshot::Receiver<()>)> {
        let (commands, inbox) = mpsc::sync_channel(MOST_COMMANDS);
        let events = broadcast::Sender::new(EVENT_BACKLOG);
        let engine = Self {
            commands,
            bell: bell.clone(),
            events: events.downgrade(),
            editing: Arc::default(),
        };
        let (alive, ended) = oneshot::channel();
        let thread = std::thread::Builder::new().name("arbiter".into()).spawn(move || {
            let _alive = alive;
            if let Err(why) = crate::time_slice::shorten() {
                tracing::debug!("the arbiter keeps the usual time slice: {why}");
            }
            Arbiter { node, inbox, bell, events, recorder }.run()
        })?;
        Ok((engine, thread, ended))
    }

    /// One with no arbiter behind it, for a node that stands by.
    pub fn absent() -> std::io::Result<Self> {
        let events = broadcast::Sender::new(1).downgrade();
        Ok(Self {
            commands: mpsc::sync_channel(0).0,
            bell: Bell::new()?,
            events,
            editing: Arc::default(),
        })
    }

    /// Runs `command` on the switchboard.
    pub async fn ask<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Board) -> T + Send + 'static,
    ) -> Result<T, Unserved> {
        self.consult_as(type_name_of_val(&command), |node| command(node.board())).await
    }

    /// Runs `command` on the arbiter's thread.
    pub async fn consult<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Node) -> T + Send + 'static,
    ) -> Result<T, Unserved> {
        self.consult_as(type_name_of_val(&command), command).await
    }

    async fn consult_as<T: Send + 'static>(
        &self,
        name: &'static str,
        command: impl FnOnce(&mut Node) -> T + Send + 'static,
    ) -> Result<T, Unserved> {
        let (reply, answer) = oneshot::channel();
        self.queue(name, Box::new(|node| reply.send(command(node)).ok().and(None)))?;
        answer.await.map_err(|_| Unserved::Stopped)
    }

    /// The same, and returns only when what it has changed is stored.
    pub async fn change<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Node) -> T + Send + 'static,
    ) -> Result<T, Unserved> {
        let (reply, answer) = oneshot::channel();
        self.queue(
            type_name_of_val(&command),
            Box::new(|node| {
                if let Some(failure) = node.journal.as_ref().and_then(Journal::failure) {
                    // It may hold a whole directory.
                    crate::editing::dispose(Box::new(command));
                    return reply.send(Err(Unserved::Unstorable(failure))).ok().and(None);
                }
                let value = command(node);
                Some(Box::new(|stored| {
                    _ = reply.send(stored.map(|()| value).map_err(Unserved::Unstored))
                }))
            }),
        )?;
        answer.await.map_err(|_| Unserved::Stopped)?
    }

    /// Like [`Self::change`], for what is to be done even if the store is failing.
    pub async fn act<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Node) -> T + Send + 'static,
    ) -> Result<T, Unserved> {
        let (reply, answer) = oneshot::channel();
        self.queue(
            type_name_of_val(&command),
            Box::new(|node| {
                let value = command(node);
                Some(Box::new(|_| _ = reply.send(value)))
            }),
        )?;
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
        self.bell.ring();
    }

    fn queue(&self, name: &'static str, command: Command) -> Result<(), Unserved> {
        let queued = self.commands.try_send(Some((command, name, now())));
        queued.map(|()| self.bell.ring()).map_err(|error| match error {
            TrySendError::Full(_) => Unserved::Busy,
            TrySendError::Disconnected(_) => Unserved::Stopped,
        })
    }
}

struct Arbiter {
    node: Node,
    inbox: mpsc::Receiver<Option<(Command, &'static str, Time)>>,
    bell: Bell,
    events: broadcast::Sender<Stamped>,
    recorder: Recorder,
}

impl Arbiter {
    fn run(mut self) -> Node {
        let (mut signals, mut is_stopping) = (Vec::new(), false);
        self.node.board().time_grants(telemetry::record_grant);
        self.node.board().take_late_entries();
        self.node.exchange.take_alarm_changes();
        self.recorder.attach(self.node.board());
        while !is_stopping && self.node.is_healthy() {
            let mut turn = Turn::begin(now());
            let mut is_busy = self.node.board().plane().poll(&mut signals);
            if !self.node.may_act() {
                signals.clear();
                is_stopping = self.abstain();
                continue;
            }
            for (leg, signal, arrival) in signals.drain(..) {
                self.node.board().note_arrival(arrival);
                if let Err(fault) = self.node.board().handle_signal(leg, signal, now()) {
                    telemetry::count_malformed(fault);
                }
            }
            turn.step("floor messages", now());
            let (mut sip, mut waiters) = (Vec::new(), Vec::new());
            self.node.exchange.advance(now());
            self.node.collect(&mut sip);
            for _ in 0..TURN {
                let (began, had_work) = (now(), self.node.step());
                self.node.collect(&mut sip);
                waiters.extend(self.time_late_entries(began));
                turn.step("timers and signalling", now());
                match self.inbox.try_recv() {
                    Ok(Some((command, name, given))) => {
                        let answer = command(&mut self.node);
                        waiters.extend(self.time_late_entries(given).into_iter().chain(answer));
                        self.node.collect(&mut sip);
                        turn.step(name, now());
                    }
                    Ok(None) | Err(TryRecvError::Disconnected) => is_stopping = true,
                    Err(TryRecvError::Empty) if had_work => {}
                    Err(TryRecvError::Empty) => break,
                }
                is_busy = true;
                if now().since(turn.began) > TURN_TIME {
                    break;
                }
            }
            self.publish_events(turn.began);
            turn.step("events", now());
            self.node.commit(sip, waiters);
            turn.step("records for the store", now());
            is_busy |= self.node.absorb();
            turn.step("records from the cluster", now());
            turn.end();
            if !is_busy && !is_stopping {
                self.sleep();
            }
        }
        self.node
    }

    /// An entry is complete when it is stored, since its answer leaves only then.
    fn time_late_entries(&mut self, asked: Time) -> Option<Waiter> {
        let count = self.node.board().take_late_entries();
        (count > 0).then(|| Box::new(move |_| telemetry::record_late_entries(count, asked)) as _)
    }

    /// Refuses all that has come, and waits a moment. Returns whether it is asked to stop.
    fn abstain(&mut self) -> bool {
        while self.node.sip.as_mut().is_some_and(|(_, inputs)| inputs.try_recv().is_ok()) {}
        matches!(self.inbox.recv_timeout(ABSTAIN), Ok(None) | Err(RecvTimeoutError::Disconnected))
    }

    fn publish_events(&mut self, turn_began: Time) {
        while let Some(event) = self.node.exchange.poll_event() {
            tracing::debug!(?event);
            self.node.tcf.observe(&event);
            telemetry::count_event(event.what);
            self.recorder.note(self.node.board(), &event, turn_began);
            let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            _ = self.events.send(Stamped { event, time_ms: since_epoch.as_millis() as u64 });
        }
        for change in self.node.exchange.take_alarm_changes() {
            self.recorder.note_alarm(&change);
            telemetry::log_alarm(change);
        }
    }

    fn sleep(&mut self) {
        let deadline = self.node.next_deadline();
        let mut watched = [self.bell.0.as_fd(), DataPlane::as_fd(self.node.board().plane())]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        _ = ppoll(&mut watched, deadline.map(|due| due.since(now()).into()), None);
        if watched[0].any() == Some(true) {
            _ = self.bell.0.read();
        }
    }
}
