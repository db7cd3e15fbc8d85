//! A client on tokio, behind bounded queues.

mod driver;
mod transport;

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::{Application, Event, Failure, Settings};

/// How many requests may be unanswered before more fail as [`Failure::Busy`].
pub const MOST_IN_FLIGHT: usize = 1024;
/// How many events may be unread or promised. With this many, the link waits for its reader.
pub const EVENT_QUEUE: usize = 16 * MOST_IN_FLIGHT;

/// A connection to a Diameter peer that is kept up until this is dropped.
///
/// It then sends a Disconnect-Peer-Request. The events end when that is answered or given up on.
#[derive(Debug)]
pub struct Link<A: Application> {
    requests: mpsc::Sender<(Reply<A>, A::Request)>,
    events: mpsc::Sender<Event<A>>,
    in_flight: Arc<Semaphore>,
}

impl<A: Application> Link<A> {
    /// Starts connecting, on the tokio runtime that this must be called from.
    pub fn start(settings: Settings) -> (Self, mpsc::Receiver<Event<A>>) {
        Self::start_in(settings, None)
    }

    /// The same from inside the VRF of this name. The peer's name is looked up outside it.
    pub fn start_in(settings: Settings, vrf: Option<String>) -> (Self, mpsc::Receiver<Event<A>>) {
        let (requests, inbox) = mpsc::channel(MOST_IN_FLIGHT);
        let (events, receiver) = mpsc::channel(EVENT_QUEUE);
        tokio::spawn(driver::run(settings, vrf, inbox, events.clone()));
        (Self { requests, events, in_flight: Arc::new(Semaphore::new(MOST_IN_FLIGHT)) }, receiver)
    }

    /// Sends a request from any thread, without waiting. Exactly one [`Event::Answer`] follows.
    ///
    /// The exception is when the events are full or their receiver is gone. There is then nowhere
    /// to put the answer, so [`Failure::Busy`] is returned instead.
    pub fn send(&self, tag: u64, request: A::Request) -> Result<(), Failure> {
        let slot = self.events.clone().try_reserve_owned().map_err(|_| Failure::Busy)?;
        let turn = Arc::clone(&self.in_flight).try_acquire_owned().ok();
        let mut reply = Reply { tag, slot: Some(slot), turn };
        if reply.turn.is_some() {
            // A turn ensures room. If the runtime has ended, the reply is dropped and says so.
            _ = self.requests.try_send((reply, request));
        } else {
            reply.deliver(Err(Failure::Busy));
        }
        Ok(())
    }
}

/// A request's place among the events. It is filled however the request ends.
#[derive(Debug)]
struct Reply<A: Application> {
    tag: u64,
    slot: Option<mpsc::OwnedPermit<Event<A>>>,
    turn: Option<OwnedSemaphorePermit>,
}

impl<A: Application> Reply<A> {
    fn deliver(&mut self, result: Result<A::Answer, Failure>) {
        // Whoever reads the answer may send again at once.
        self.turn = None;
        if let Some(slot) = self.slot.take() {
            slot.send(Event::Answer { tag: self.tag, result });
        }
    }
}

impl<A: Application> Drop for Reply<A> {
    fn drop(&mut self) {
        self.deliver(Err(Failure::LinkDown));
    }
}
