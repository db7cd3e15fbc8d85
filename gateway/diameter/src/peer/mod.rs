//! One transport connection, from either end (RFC 6733, section 5).
//!
//! Octets and the time go in; [`Output`]s and the next deadline come out. A node only connects
//! or only listens, so there is never an election.

mod base;
mod inbound;
mod watchdog;

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::Instant;

pub use self::base::Local;
use self::watchdog::{Step, Watchdog};
use crate::dictionary::{avp, command};
use crate::{Failure, Framer, Message, Reason};

/// Disconnect-Cause. The others would ask the peer not to expect us back.
const REBOOTING: u32 = 0;

/// Which end of the connection this is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It connected.
    Initiator,
    /// It connected again after a failure, and trusts the peer only after three watchdogs.
    Reopener,
    /// It accepted.
    Responder,
}

/// What a connection asks of its owner. `T` is whatever the owner knows a request by.
#[derive(Debug, PartialEq, Eq)]
pub enum Output<T> {
    /// Write this message.
    Transmit(Vec<u8>),
    /// Requests may be sent.
    Up,
    /// The watchdog went unanswered. `Up` or `Closed` follows.
    Suspect,
    /// A server's Origin-State-Id and Restart-Counter, ahead of the message that held them.
    Epoch {
        /// Its Origin-Host, in lower case.
        host: String,
        /// The two values, where present.
        marks: [Option<u32>; 2],
    },
    /// A request of the application, for [`Peer::answer`].
    Request(Message),
    /// The end of a request. Each has exactly one.
    Answer(T, Result<Message, Failure>),
    /// Write what is left and close the transport. Nothing but failed requests follows.
    Closed(Reason),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Greeting(Instant),
    Open,
    Leaving(Instant),
    Closed,
}

#[derive(Debug)]
struct Pending<T> {
    token: T,
    command: u32,
    deadline: Instant,
}

/// The state of one connection.
#[derive(Debug)]
pub struct Peer<T> {
    local: Local,
    role: Role,
    state: State,
    /// The neighbour's name, if it only passes requests on.
    relay: Option<String>,
    framer: Framer,
    watchdog: Watchdog,
    first_identifier: u32,
    sent: u64,
    /// By the count of requests sent before, which is also the order of their deadlines.
    pending: BTreeMap<u64, Pending<T>>,
    outputs: VecDeque<Output<T>>,
}

impl<T> Peer<T> {
    /// Takes over a transport that has just connected. `seed` should differ each time.
    pub fn new(local: Local, role: Role, seed: u64, now: Instant) -> Self {
        let mut peer = Self {
            role,
            state: State::Greeting(now + local.request_timeout),
            relay: None,
            framer: Framer::default(),
            watchdog: Watchdog::new(local.watchdog, role == Role::Reopener, seed, now),
            first_identifier: seed as u32,
            sent: 0,
            pending: BTreeMap::new(),
            outputs: VecDeque::new(),
            local,
        };
        if role != Role::Responder {
            peer.send_base(command::CAPABILITIES_EXCHANGE, peer.local.capabilities());
        }
        peer
    }

    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Output<T>> {
        self.outputs.pop_front()
    }

    /// When to call [`Self::handle_timeout`].
    pub fn deadline(&self) -> Option<Instant> {
        let own = match self.state {
            State::Greeting(deadline) | State::Leaving(deadline) => deadline,
            State::Open => self.watchdog.deadline,
            State::Closed => return None,
        };
        Some(self.pending.values().next().map_or(own, |oldest| oldest.deadline.min(own)))
    }

    /// Sends a request, to which identifiers and our origin are added.
    pub fn request(&mut self, token: T, request: Message, now: Instant) {
        if self.state != State::Open || !self.watchdog.is_okay() {
            return self.outputs.push_back(Output::Answer(token, Err(Failure::LinkDown)));
        }
        let (count, command) = (self.sent, request.command);
        if self.send_request(request) {
            let deadline = now + self.local.request_timeout;
            self.pending.insert(count, Pending { token, command, deadline });
        } else {
            let failure = Failure::Invalid("the message is too long");
            self.outputs.push_back(Output::Answer(token, Err(failure)));
        }
    }

    /// Sends an answer, to which our origin is added.
    pub fn answer(&mut self, answer: Message) {
        self.transmit(answer);
    }

    /// Takes leave of the peer. Answers that arrive before its own are still passed on.
    pub fn disconnect(&mut self, now: Instant) {
        match self.state {
            State::Open if self.watchdog.is_okay() => {
                self.send_base(command::DISCONNECT_PEER, [avp::DISCONNECT_CAUSE.u32(REBOOTING)]);
                self.state = State::Leaving(now + self.local.request_timeout);
            }
            State::Leaving(_) => {}
            _ => self.close(Reason::Shutdown),
        }
    }

    /// Ends the connection at once, as when its transport has failed.
    pub fn close(&mut self, reason: Reason) {
        if mem::replace(&mut self.state, State::Closed) != State::Closed {
            self.fail_pending();
            self.outputs.push_back(Output::Closed(reason));
        }
    }

    /// Does whatever is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(late) = self.pending.first_entry().filter(|due| due.get().deadline <= now) {
            self.outputs.push_back(Output::Answer(late.remove().token, Err(Failure::TimedOut)));
        }
        match self.state {
            State::Greeting(deadline) if deadline <= now => self.close(Reason::Silent),
            State::Leaving(deadline) if deadline <= now => self.close(Reason::Shutdown),
            State::Open if self.watchdog.deadline <= now => {
                let step = self.watchdog.handle_timeout(now);
                self.take(step);
            }
            _ => {}
        }
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Probe => self.send_base(command::DEVICE_WATCHDOG, self.local.state()),
            Step::Trust => self.outputs.push_back(Output::Up),
            Step::Suspect => {
                self.fail_pending();
                self.outputs.push_back(Output::Suspect);
            }
            Step::Close => self.close(Reason::Silent),
        }
    }

    fn fail_pending(&mut self) {
        let lost = mem::take(&mut self.pending).into_values();
        self.outputs.extend(lost.map(|lost| Output::Answer(lost.token, Err(Failure::LinkDown))));
    }

    fn send_base(&mut self, command: u32, avps: impl IntoIterator<Item = crate::Avp>) {
        self.send_request(Message::request(0, command).with(avps));
    }

    fn send_request(&mut self, request: Message) -> bool {
        let identifier = self.first_identifier.wrapping_add(self.sent as u32);
        self.sent += 1;
        self.transmit(Message { hop_by_hop: identifier, end_to_end: identifier, ..request })
    }

    /// Whether the message could be sent.
    fn transmit(&mut self, mut message: Message) -> bool {
        // Only Session-Id has a fixed place, which is the first.
        let place = usize::from(message.avps.find(avp::SESSION_ID).is_some());
        message.avps.0.splice(place..place, self.local.origin());
        let bytes = message.encode().ok().filter(|_| self.state != State::Closed);
        bytes.map(|bytes| self.outputs.push_back(Output::Transmit(bytes))).is_some()
    }
}
