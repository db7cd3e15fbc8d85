//! B-TrunC between core networks: group calls whose floor is signalled in SIP, and short data.
//!
//! A group's *controlling* core invites each *visited* core to a *trunk*, a dialog that carries
//! the voice and the floor status. A user who asks for the floor has a *claim*, a dialog of its
//! own that passes through the user's *home* core. Both are turned into the floor messages of an
//! adapter's trunk, so the switchboard's arbiter decides as it does for anybody.
#![forbid(unsafe_code)]

mod channel;
mod claim;
mod controlling;
mod data;
mod home;
mod inbound;
mod joining;
mod peer;
mod register;
mod status;
mod syntax;
mod trunk;
mod view;
mod visited;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

pub use data::ShortData;
use floorcast_core::event::Event;
use floorcast_core::ledger::{Change, Damage, Record, Records, Table};
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_core::{Clock, Id, Stamp, Switchboard, Time};
use floorcast_sip::{Command, Listener, Tokens};
pub use peer::Peer;
pub use register::{Group, Presence, User};

use self::claim::Claim;
use self::data::Datum;
use self::home::Passages;
use self::trunk::Trunk;

/// What holds for every group.
#[derive(Debug, Clone)]
pub struct Settings {
    /// The other cores. With none, B-TrunC is off.
    pub peers: Vec<Peer>,
    /// Where this one takes SIP.
    pub listeners: Vec<Listener>,
    /// The silence after which a trunk is probed. Three of them end it.
    pub heartbeat: Duration,
}

/// One core's trunking control function (TCF), in all three roles.
#[derive(Debug)]
pub struct Tcf {
    settings: Settings,
    tokens: Tokens,
    clock: Clock,
    users: Table<Name, User>,
    groups: Table<Name, Group>,
    /// These three are kept under our tags. Those of trunks and claims begin with `GROUP~`.
    trunks: Table<String, Trunk>,
    claims: Table<String, Claim>,
    data: Table<String, Datum>,
    passages: Passages,
    group_of_call: HashMap<Name, Name>,
    number_of_id: HashMap<Id, Name>,
    unreviewed: BTreeSet<Name>,
    commands: VecDeque<Command>,
}

/// A TCF at work on a switchboard. After any input to either, call [`work`](Self::work) and take
/// everything from [`Tcf::poll_command`].
#[derive(Debug)]
pub struct Desk<'a, P> {
    tcf: &'a mut Tcf,
    board: &'a mut Switchboard<P>,
    now: Time,
    stamp: Stamp,
}

impl Tcf {
    /// A TCF with what was stored in `records`. Call [`Desk::resume`] next.
    pub fn open(
        settings: Settings,
        tokens: Tokens,
        clock: Clock,
        records: &Records,
    ) -> Result<Self, Damage> {
        let (users, groups): (Table<Name, User>, Table<Name, Group>) =
            (Table::load(records)?, Table::load(records)?);
        let ids =
            users.iter().filter_map(|(number, user)| Some((user.id.clone()?, number.clone())));
        let calls =
            groups.iter().filter_map(|(number, own)| Some((own.call.clone()?, number.clone())));
        Ok(Self {
            settings,
            tokens,
            clock,
            number_of_id: ids.collect(),
            group_of_call: calls.collect(),
            unreviewed: groups.iter().map(|(number, _)| number.clone()).collect(),
            users,
            groups,
            trunks: Table::load(records)?,
            claims: Table::load(records)?,
            data: Table::load(records)?,
            passages: Passages::default(),
            commands: VecDeque::new(),
        })
    }

    /// Puts it to work at this moment.
    pub fn with<'a, P>(&'a mut self, board: &'a mut Switchboard<P>, now: Time) -> Desk<'a, P> {
        Desk { stamp: self.clock.stamp(now), tcf: self, board, now }
    }

    /// Adds the records that have changed since the last call.
    pub fn save(&mut self, changes: &mut Vec<Change>) {
        self.users.save(changes);
        self.groups.save(changes);
        self.trunks.save(changes);
        self.claims.save(changes);
        self.data.save(changes);
    }

    /// Give it every event of the switchboard.
    pub fn observe(&mut self, event: &Event) {
        self.unreviewed.extend(self.group_of_call.get(&event.call).cloned());
    }

    /// The next SIP to send.
    pub fn poll_command(&mut self) -> Option<Command> {
        self.commands.pop_front()
    }

    /// When [`Desk::handle_timeout`] or [`Desk::work`] next has something to do.
    pub fn next_deadline(&mut self) -> Option<Time> {
        let stamps = [
            self.unreviewed.first().map(|_| Stamp::default()),
            self.trunks.next_deadline(),
            self.claims.next_deadline(),
            self.data.next_deadline(),
            self.passages.next_deadline(),
        ];
        stamps.into_iter().flatten().min().map(|stamp| self.clock.time(stamp))
    }

    fn new_tag(&mut self, group: &Name) -> String {
        format!("{group}~{}", self.tokens.token())
    }
}

impl<P: Plane> Desk<'_, P> {
    /// Takes up the stored dialogs. Their transactions did not survive.
    pub fn resume(&mut self) {
        tags(&self.tcf.trunks, "").iter().for_each(|tag| self.resume_trunk(tag));
        tags(&self.tcf.claims, "").iter().for_each(|tag| self.retry_claim(tag, Duration::ZERO));
    }

    /// Serves one timer that is due. Returns whether there was one.
    pub fn handle_timeout(&mut self) -> bool {
        if let Some(tag) = self.tcf.trunks.pop_due(self.stamp) {
            self.on_trunk_due(&tag);
        } else if let Some(tag) = self.tcf.claims.pop_due(self.stamp) {
            self.on_claim_due(&tag);
        } else if let Some(tag) = self.tcf.data.pop_due(self.stamp) {
            self.on_datum_due(&tag);
        } else {
            return self.tcf.passages.expire(self.stamp);
        }
        true
    }

    /// Signals what the arbiters have said, and then whatever else has changed in their calls.
    pub fn work(&mut self) {
        loop {
            if let Some(said) = self.board.poll_trunk_message() {
                let Some(group) = self.tcf.group_of_call.get(&said.call).cloned() else { continue };
                _ = match &said.leg {
                    Some(leg) => self.on_verdict(&group, leg, &said.message),
                    None => self.on_wish(&group, &said.call, &said.message),
                };
                self.tcf.unreviewed.insert(group);
            } else if let Some(group) = self.tcf.unreviewed.pop_first() {
                self.review(&group);
            } else {
                return;
            }
        }
    }

    /// Not every end of a burst has a floor message, so the call itself is gone by.
    fn review(&mut self, group: &Name) {
        let Some(call) = self.review_trunks(group) else { return };
        self.review_claims(group, &call.floor);
        self.review_status(group, &call.floor);
    }
}

/// The rows whose tags begin with `prefix`.
fn rows<'a, V: Record>(
    table: &'a Table<String, V>,
    prefix: &str,
) -> impl Iterator<Item = (&'a String, &'a V)> + use<'a, V> {
    let own = prefix.to_owned();
    table.after(prefix).take_while(move |(tag, _)| tag.starts_with(&own))
}

fn tags<V: Record>(table: &Table<String, V>, prefix: &str) -> Vec<String> {
    rows(table, prefix).map(|(tag, _)| tag.clone()).collect()
}

/// What the tags of a group's dialogs begin with.
fn of(group: &Name) -> String {
    format!("{group}~")
}
