//! The network's resources for calls: MBMS bearers from a BM-SC, and unicast ones from a PCRF
//! (TS 23.179, 10.10, 10.11 and 10.14). No I/O and no clock.
//!
//! Inputs only edit state and note what they touched. Each leg, bearer and TMGI that was touched
//! is then *reviewed*: brought to where the present state says it should be. So a refusal, a
//! timeout and a restart need no procedures of their own.
#![forbid(unsafe_code)]

mod backoff;
mod bearers;
mod bmsc;
mod carriage;
mod clients;
mod contacts;
mod leases;
mod listeners;
mod needs;
mod plan;
mod sessions;
pub mod view;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use floorcast_core::bearer::{Reporting, Tidings};
use floorcast_core::exchange::Exchange;
use floorcast_core::ledger::{Change, Damage, Records, Table};
use floorcast_core::plane::Plane;
use floorcast_core::timers::Timers;
use floorcast_core::value::{Name, Uri};
use floorcast_core::{Stamp, Time};
use floorcast_diameter::{Event, Failure, Mb2, Refusal, Rx, mb2, rx};
use schemars::JsonSchema;
use serde::Serialize;

use self::bearers::{Bearer, Life};
use self::clients::Client;
use self::contacts::Contacts;
use self::leases::Leases;
use self::listeners::Seat;
pub use self::needs::RxSettings;
pub use self::plan::Plan;
use self::sessions::Sessions;

/// How many reviews are done before the arbiter gets its thread back.
const REVIEWS_AT_ONCE: usize = 32;

/// A leg, by its call and its name.
type LegKey = (Name, Name);

/// What an operator chooses.
#[derive(Debug, Clone)]
pub struct Settings {
    /// Whether there is a BM-SC to ask.
    pub has_bmsc: bool,
    /// None if there is no PCRF.
    pub rx: Option<RxSettings>,
    /// How often a BM-SC that has bearers of ours is asked whether it is there.
    pub heartbeat: Option<Duration>,
    /// The wait after a failure. It doubles with each one in a row, up to five minutes.
    pub retry: Duration,
    /// For clients that have none of their own.
    pub reporting: Option<Reporting>,
}

/// News from a Diameter link.
#[derive(Debug)]
pub enum Input {
    /// From the BM-SC.
    Mb2(Event<Mb2>),
    /// From the PCRF.
    Rx(Event<Rx>),
}

/// Something to send, once the changes that came with it are stored.
#[derive(Debug)]
pub enum Output {
    /// To the BM-SC. Exactly one answer with this tag must follow.
    Mb2(u64, mb2::Request),
    /// The same, to the PCRF.
    Rx(u64, rx::Request),
    /// To the client with this MCPTT ID.
    Tell(Uri, Tidings),
}

/// How a Diameter peer is doing.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, JsonSchema)]
pub struct Peer {
    /// The link to it is open.
    pub up: bool,
    /// Why it is not.
    failure: Option<String>,
    /// How often it has been seen to restart.
    restarts: u64,
}

/// The state. Act on it through [`Control::with`], then call [`Desk::work`], and take everything
/// from [`Control::poll_output`].
#[derive(Debug)]
pub struct Control {
    settings: Settings,
    bearers: Table<Name, Bearer>,
    /// One for each of `bearers`.
    lives: BTreeMap<Name, Life>,
    leases: Leases,
    clients: Table<Uri, Client>,
    contacts: Contacts,
    seats: BTreeMap<LegKey, Seat>,
    sessions: Sessions,
    unreviewed_legs: BTreeSet<LegKey>,
    unreviewed_bearers: BTreeSet<Name>,
    leg_timers: Timers<LegKey, Stamp>,
    bearer_timers: Timers<Name, Stamp>,
    outputs: VecDeque<Output>,
}

/// The state at work on an exchange.
#[derive(Debug)]
pub struct Desk<'a, P> {
    control: &'a mut Control,
    exchange: &'a mut Exchange<P>,
    time: Time,
    now: Stamp,
}

impl Control {
    /// With what was stored in `records`. Call [`Desk::resume`] next.
    pub fn open(settings: Settings, records: &Records) -> Result<Self, Damage> {
        let bearers: Table<Name, Bearer> = Table::load(records)?;
        Ok(Self {
            lives: bearers.iter().map(|(name, _)| (name.clone(), Life::default())).collect(),
            bearers,
            leases: Leases::load(records)?,
            clients: Table::load(records)?,
            contacts: Contacts::default(),
            seats: BTreeMap::new(),
            sessions: Sessions::load(records, settings.rx.clone(), settings.retry)?,
            unreviewed_legs: BTreeSet::new(),
            unreviewed_bearers: BTreeSet::new(),
            leg_timers: Timers::default(),
            bearer_timers: Timers::default(),
            outputs: VecDeque::new(),
            settings,
        })
    }

    /// Adds the records that have changed since the last call.
    pub fn save(&mut self, changes: &mut Vec<Change>) {
        self.bearers.save(changes);
        self.leases.table.save(changes);
        self.clients.save(changes);
        self.sessions.table.save(changes);
    }

    /// At work on an exchange, at this time.
    pub fn with<'a, P: Plane>(
        &'a mut self,
        exchange: &'a mut Exchange<P>,
        time: Time,
    ) -> Desk<'a, P> {
        Desk { now: exchange.clock().stamp(time), control: self, exchange, time }
    }

    /// The next thing to send.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }
}

impl<P: Plane> Desk<'_, P> {
    /// Picks up the calls as the switchboard has them.
    pub fn resume(&mut self) {
        self.resume_bearers();
        self.resume_carriages();
        let control = &mut *self.control;
        control.clients.iter().for_each(|(user, _)| control.contacts.touch(user));
        control.unreviewed_legs.extend(control.sessions.legs().cloned());
        let Settings { rx, reporting, .. } = &control.settings;
        if rx.is_some() || reporting.is_some() || !control.lives.is_empty() {
            self.exchange.board().follow_legs();
        }
    }

    /// Acts on news from a link.
    pub fn handle_input(&mut self, input: Input) {
        match input {
            Input::Mb2(event) => self.on_mb2(event),
            Input::Rx(event) => self.control.sessions.handle(event, self.now),
        }
    }

    /// Does a bounded amount of what is due.
    pub fn work(&mut self) {
        for _ in 0..REVIEWS_AT_ONCE {
            if !self.review_one() {
                break;
            }
        }
        self.tend_leases();
        self.control.tell_clients(self.now);
        self.control.sessions.work(self.now, &mut self.control.outputs);
    }

    /// When [`work`](Self::work) next has any.
    pub fn next_deadline(&mut self) -> Option<Time> {
        let control = &mut *self.control;
        let is_behind = self.exchange.board().has_changed()
            || !control.unreviewed_legs.is_empty()
            || !control.unreviewed_bearers.is_empty()
            || control.contacts.is_sweeping();
        let all = [
            is_behind.then_some(self.now),
            control.leg_timers.next_deadline(),
            control.bearer_timers.next_deadline(),
            control.leases.next_deadline(),
            control.contacts.next_deadline(),
            control.sessions.next_deadline(self.now),
        ];
        all.into_iter().flatten().min().map(|due| self.exchange.clock().time(due))
    }

    /// Legs come first, so that a bearer is judged by its whole audience, and no call is put on
    /// it while a leg that has not heard of it still names it.
    fn review_one(&mut self) -> bool {
        let control = &mut *self.control;
        let leg = (self.exchange.board().poll_changed())
            .or_else(|| control.unreviewed_legs.pop_first())
            .or_else(|| control.leg_timers.pop_due(self.now));
        if let Some(leg) = leg {
            self.review_leg(&leg);
        } else if control.contacts.is_sweeping() {
            control.sweep_one();
        } else if let Some(bearer) = (control.unreviewed_bearers.pop_first())
            .or_else(|| control.bearer_timers.pop_due(self.now))
        {
            self.review_bearer(&bearer);
        } else {
            return false;
        }
        true
    }
}

/// Whether the server itself has said no. A result of the 3000s is from an agent on the way.
fn is_final(failure: Failure) -> bool {
    match failure {
        Failure::Refused(Refusal::Result(3000..4000)) => false,
        Failure::Refused(_) | Failure::Invalid(_) | Failure::Malformed(_) => true,
        Failure::TimedOut | Failure::LinkDown | Failure::Busy => false,
    }
}
