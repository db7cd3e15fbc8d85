//! Calls among the directory's users and groups (TS 23.179, 10.3 to 10.8).
//!
//! A *session* is one client's media, with a leg on the switchboard. A *call* gathers sessions.
//! Inputs edit those two tables, and then each call that was touched is *reviewed*: started,
//! failed or ended, as its state requires.

mod affiliation;
mod alarm_log;
mod alarms;
mod audience;
mod call;
mod chores;
mod clients;
mod data;
mod emergency;
mod ending;
mod group_call;
mod invitation;
mod media;
mod negotiation;
mod output;
mod partner;
mod pre_established;
mod private_call;
mod provisioning;
mod reason;
mod recipients;
mod reconciliation;
mod regroup;
mod request;
mod review;
mod seating;
mod session;
mod sharing;
mod transcoding;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

pub use affiliation::Affiliated;
pub use alarm_log::{AlarmAction, AlarmChange};
pub use alarms::{Alarm, AlarmKind};
pub use clients::{Client, ServiceSettings};
pub use data::{DeliveryId, Payload, Tally};
pub use media::{Direction, Format, Media};
pub use output::{CallKind, Context, Notice, Output};
pub use partner::{Arrival, Crossing};
pub use reason::Reason;
pub use reconciliation::Ticket;
pub use request::{Answer, Attempt, Flags, Target};
pub use session::{Kind, SessionId};

use self::affiliation::Affiliations;
use self::call::{Call, Roster};
use self::chores::Chores;
use self::clients::Clients;
use self::data::Deliveries;
use self::emergency::{Alert, Condition};
use self::ending::Ending;
use self::reconciliation::Reconciliations;
use self::session::Session;
use crate::directory::{Directory, User};
use crate::event::{Event, Happening};
use crate::ledger::{Change, Damage, Records, Table};
use crate::plane::Plane;
use crate::spec::Latch;
use crate::value::Name;
use crate::{Clock, Homes, Stamp, Switchboard, Time};

/// What holds for every user and group (TS 23.179, B.5).
#[derive(Debug, Clone)]
pub struct Rules {
    /// The host part of the MCPTT session identities that it makes.
    pub host: String,
    /// How far a client's real media address may differ from the one that it signals.
    pub latch: Latch,
    /// How long an invited user is waited for.
    pub ring_time: Duration,
    /// The idle time that ends a private call with floor control.
    pub private_hang_time: Option<Duration>,
    /// The longest private call.
    pub private_max_duration: Option<Duration>,
    /// In a cluster, which post does what.
    pub homes: Homes,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            host: "floorcast.invalid".into(),
            latch: Latch::Off,
            ring_time: Duration::from_secs(30),
            private_hang_time: Some(Duration::from_secs(30)),
            private_max_duration: None,
            homes: Homes::default(),
        }
    }
}

/// Makes and ends calls, on a switchboard that it owns.
///
/// Before each input, [`advance`](Self::advance) it to the present. Afterwards take everything
/// from [`poll_output`](Self::poll_output) and [`poll_event`](Self::poll_event). Call
/// [`handle_timeout`](Self::handle_timeout) at [`next_deadline`](Self::next_deadline).
#[derive(Debug)]
pub struct Exchange<P> {
    board: Switchboard<P>,
    rules: Rules,
    clock: Clock,
    now: Time,
    directory: Directory,
    /// The directory's changed records.
    unsaved: Vec<Change>,
    reconciliations: Reconciliations,
    affiliations: Affiliations,
    /// By user.
    clients: Table<Name, Clients>,
    /// By group.
    conditions: Table<Name, Condition>,
    /// By `USER/GROUP`.
    alerts: Table<String, Alert>,
    /// By their names on the switchboard.
    calls: Table<Name, Call>,
    rosters: HashMap<Name, Roster>,
    endings: Vec<Ending>,
    sessions: Table<SessionId, Session>,
    by_user: BTreeSet<(Name, SessionId)>,
    /// The sessions whose legs wait in the lobby.
    lobby: BTreeSet<SessionId>,
    /// It asks for the floor with the change that is being made, before it can be told of an idle
    /// or a taken one.
    implicit_requester: Option<SessionId>,
    unreviewed: BTreeSet<Name>,
    chores: Chores,
    deliveries: Deliveries,
    outputs: VecDeque<Output>,
    events: VecDeque<Event>,
    /// None while nobody takes them.
    alarm_changes: Option<Vec<AlarmChange>>,
    last_id: u64,
    is_draining: bool,
}

impl<P: Plane> Exchange<P> {
    /// An exchange with what was stored in `records`.
    pub fn open(
        board: Switchboard<P>,
        rules: Rules,
        clock: Clock,
        records: &Records,
        now: Time,
    ) -> Result<Self, Damage> {
        let (directory, unsaved) = Directory::load(records)?;
        let mut exchange = Self {
            board,
            rules,
            clock,
            now,
            directory,
            unsaved,
            reconciliations: Reconciliations::default(),
            affiliations: Affiliations::load(records)?,
            clients: Table::load(records)?,
            conditions: Table::load(records)?,
            alerts: Table::load(records)?,
            calls: Table::load(records)?,
            rosters: HashMap::new(),
            endings: Vec::new(),
            sessions: Table::load(records)?,
            by_user: BTreeSet::new(),
            lobby: BTreeSet::new(),
            implicit_requester: None,
            unreviewed: BTreeSet::new(),
            chores: Chores::default(),
            deliveries: Deliveries::default(),
            outputs: VecDeque::new(),
            events: VecDeque::new(),
            alarm_changes: None,
            last_id: 0,
            is_draining: false,
        };
        exchange.index_affiliations();
        exchange.resume_sessions();
        exchange.resume_reconciliation();
        Ok(exchange)
    }

    /// Adds the records that have changed since the last call.
    pub fn save(&mut self, changes: &mut Vec<Change>) {
        self.board.save(changes);
        changes.extend(std::mem::take(&mut self.unsaved));
        self.affiliations.save(changes);
        self.clients.save(changes);
        self.conditions.save(changes);
        self.alerts.save(changes);
        self.calls.save(changes);
        self.sessions.save(changes);
    }

    /// The switchboard. A call or a leg that is removed there is released here.
    pub fn board(&mut self) -> &mut Switchboard<P> {
        &mut self.board
    }

    /// The rules, which hold for what begins after they are changed.
    pub fn rules(&mut self) -> &mut Rules {
        &mut self.rules
    }

    /// The users and groups.
    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// Tells it the time.
    pub fn advance(&mut self, now: Time) {
        self.now = now;
    }

    /// The time that it was last told, as records hold it.
    pub fn stamp(&self) -> Stamp {
        self.clock.stamp(self.now)
    }

    /// What turns times into stamps.
    pub fn clock(&self) -> Clock {
        self.clock
    }

    /// Does a bounded amount of what is due. Returns whether there was anything.
    pub fn handle_timeout(&mut self) -> bool {
        let now = self.stamp();
        if self.board.handle_timeout(self.now) {
        } else if let Some(session) = self.sessions.pop_due(now) {
            self.on_session_due(session);
        } else if let Some(call) = self.calls.pop_due(now) {
            self.unreviewed.insert(call);
        } else if let Some(group) = self.conditions.pop_due(now) {
            self.on_condition_due(&group);
        } else {
            return self.expire_affiliation()
                || self.expire_delivery()
                || (self.do_chores() | self.reconcile_own());
        }
        true
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn next_deadline(&mut self) -> Option<Time> {
        let stamps = [
            self.sessions.next_deadline(),
            self.calls.next_deadline(),
            self.conditions.next_deadline(),
            self.affiliations.next_deadline(),
            self.deliveries.next_deadline(),
        ];
        let times = stamps.into_iter().flatten().map(|stamp| self.clock.time(stamp));
        let paced = [self.chores.next_deadline(), self.reconciliations.next_deadline()];
        times.chain(paced.into_iter().flatten()).chain(self.board.next_deadline()).min()
    }

    /// The next thing to signal.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.settle();
        self.outputs.pop_front()
    }

    /// The next thing that happened, here or on the switchboard.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.settle();
        self.events.pop_front()
    }

    fn settle(&mut self) {
        loop {
            if let Some(event) = self.board.poll_event() {
                self.log_floor_request(&event);
                self.observe(&event);
                self.events.push_back(event);
            } else if let Some(call) = self.unreviewed.pop_first() {
                self.review(&call);
            } else {
                return;
            }
        }
    }

    fn report(&mut self, call: Name, user: &Name, what: Happening) {
        let user = self.directory.user(user).map(|user| user.id.uri().clone());
        self.events.push_back(Event { what, call, leg: None, user });
    }

    fn enabled_user(&self, name: &Name) -> Result<&User, Reason> {
        let user = self.directory.user(name).ok_or(Reason::UnknownUser)?;
        user.enabled.then_some(user).ok_or(Reason::UserDisabled)
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

/// A name made of two parts that the directory has kept short enough.
fn compound(first: impl std::fmt::Display, second: impl std::fmt::Display) -> Name {
    format!("{first}:{second}").parse().expect("the parts are names, and short")
}
