//! An application's client, over one connection after another. No I/O and no clock.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::peer::{self, Local, Peer, Role};
use crate::restarts::Restarts;
use crate::{Application, Event, Failure, Reason, Settings};

/// Tc (RFC 6733, section 2.1).
const LONGEST_BACK_OFF: Duration = Duration::from_secs(30);

/// What a client asks of its owner. `T` is whatever the owner knows a request by.
#[derive(Debug, PartialEq, Eq)]
pub enum Output<A: Application, T> {
    /// Connect, and call [`Client::handle_connected`] or [`Client::handle_lost`].
    Connect,
    /// Write this message.
    Transmit(Vec<u8>),
    /// Write what is left and close the transport, or stop connecting.
    Close,
    /// The end of a request. Each has exactly one.
    Answer(T, Result<A::Answer, Failure>),
    /// Anything else to report.
    Event(Event<A>),
}

#[derive(Debug)]
enum State<T> {
    Waiting(Instant),
    Connecting(Instant),
    Connected(Box<Peer<T>>),
    Finished,
}

/// Keeps a connection to one peer, and gives its messages their types.
#[derive(Debug)]
pub struct Client<A: Application, T> {
    settings: Settings,
    state: State<(T, A::Request)>,
    random: SmallRng,
    restarts: Restarts,
    back_off: Duration,
    was_up: bool,
    leaving: bool,
    /// The reason last reported, while it holds.
    down: Option<Reason>,
    outputs: VecDeque<Output<A, T>>,
}

impl<A: Application, T> Client<A, T> {
    /// A client that is due to connect. `seed` should differ each time.
    pub fn new(mut settings: Settings, seed: u64, now: Instant) -> Self {
        for time in [&mut settings.watchdog, &mut settings.request_timeout, &mut settings.reconnect]
        {
            *time = (*time).clamp(Duration::from_millis(1), Duration::from_hours(24));
        }
        Self {
            state: State::Waiting(now),
            random: SmallRng::seed_from_u64(seed),
            restarts: Restarts::default(),
            back_off: settings.reconnect,
            was_up: false,
            leaving: false,
            down: None,
            outputs: VecDeque::new(),
            settings,
        }
    }

    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Output<A, T>> {
        self.outputs.pop_front()
    }

    /// When to call [`Self::handle_timeout`]. There is none once the client has shut down.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Waiting(deadline) | State::Connecting(deadline) => Some(*deadline),
            State::Connected(peer) => peer.deadline(),
            State::Finished => None,
        }
    }

    /// Sends a request. Nothing is held back for a later connection.
    pub fn request(&mut self, token: T, request: A::Request, now: Instant) {
        match (A::write(&request, &self.settings, self.random.random()), &mut self.state) {
            (Ok(message), State::Connected(peer)) => peer.request((token, request), message, now),
            (written, _) => {
                let failure = written.err().unwrap_or(Failure::LinkDown);
                self.outputs.push_back(Output::Answer(token, Err(failure)));
            }
        }
        self.settle(now);
    }

    /// Takes leave of the peer, and connects no more.
    pub fn shut_down(&mut self, now: Instant) {
        self.leaving = true;
        match &mut self.state {
            State::Connected(peer) => peer.disconnect(now),
            _ => self.closed(Reason::Shutdown, now),
        }
        self.settle(now);
    }

    /// The transport has connected, from this address of ours.
    pub fn handle_connected(&mut self, address: IpAddr, now: Instant) {
        let local = Local {
            host: self.settings.origin_host.clone(),
            realm: self.settings.origin_realm.clone(),
            address,
            application: A::ID,
            // Bearers and Rx sessions are meant to outlive our own restarts.
            state: None,
            watchdog: self.settings.watchdog,
            request_timeout: self.settings.request_timeout,
        };
        let role = if self.was_up { Role::Reopener } else { Role::Initiator };
        self.state = State::Connected(Box::new(Peer::new(local, role, self.random.random(), now)));
        self.settle(now);
    }

    /// The transport could not connect, or has broken.
    pub fn handle_lost(&mut self, why: String, now: Instant) {
        match &mut self.state {
            State::Connected(peer) => peer.close(Reason::Transport(why)),
            State::Connecting(_) => self.closed(Reason::Transport(why), now),
            State::Waiting(_) | State::Finished => {}
        }
        self.settle(now);
    }

    /// Takes what was read from the transport.
    pub fn handle_bytes(&mut self, bytes: &[u8], now: Instant) {
        if let State::Connected(peer) = &mut self.state {
            peer.handle_bytes(bytes, now);
        }
        self.settle(now);
    }

    /// Does whatever is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        match &mut self.state {
            State::Waiting(deadline) if *deadline <= now => {
                self.state = State::Connecting(now + self.settings.request_timeout);
                self.outputs.push_back(Output::Connect);
            }
            State::Connecting(deadline) if *deadline <= now => self.closed(Reason::Silent, now),
            State::Connected(peer) => peer.handle_timeout(now),
            _ => {}
        }
        self.settle(now);
    }

    fn settle(&mut self, now: Instant) {
        while let State::Connected(peer) = &mut self.state
            && let Some(output) = peer.poll()
        {
            match output {
                peer::Output::Transmit(bytes) => self.outputs.push_back(Output::Transmit(bytes)),
                peer::Output::Up => {
                    (self.was_up, self.down, self.back_off) = (true, None, self.settings.reconnect);
                    self.report(Event::Up);
                }
                peer::Output::Suspect => self.report_down(Reason::Silent),
                peer::Output::Epoch { host, marks } => {
                    if self.restarts.observe(host, marks) {
                        self.report(Event::Restarted);
                    }
                }
                peer::Output::Request(request) => {
                    let (answer, news) = A::serve(&request, &self.settings);
                    peer.answer(answer);
                    news.into_iter().for_each(|news| self.report(Event::Notification(news)));
                }
                peer::Output::Answer((token, request), answer) => {
                    let result = answer.and_then(|answer| A::read(&request, &answer));
                    self.outputs.push_back(Output::Answer(token, result));
                }
                peer::Output::Closed(reason) => self.closed(reason, now),
            }
        }
    }

    fn closed(&mut self, reason: Reason, now: Instant) {
        self.outputs.push_back(Output::Close);
        self.report_down(reason);
        self.state =
            if self.leaving { State::Finished } else { State::Waiting(now + self.back_off) };
        self.back_off = (self.back_off * 2).min(LONGEST_BACK_OFF).max(self.settings.reconnect);
    }

    fn report_down(&mut self, reason: Reason) {
        if self.down.replace(reason.clone()).as_ref() != Some(&reason) {
            self.report(Event::Down(reason));
        }
    }

    fn report(&mut self, event: Event<A>) {
        self.outputs.push_back(Output::Event(event));
    }
}
