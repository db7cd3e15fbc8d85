//! An Rx session for each leg (TS 23.179, 10.11). A call never waits for one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use floorcast_core::Stamp;
use floorcast_core::exchange::Exchange;
use floorcast_core::ledger::{Damage, Record, Records, Table};
use floorcast_core::plane::Plane;
use floorcast_core::timers::Timers;
use floorcast_core::value::Name;
use floorcast_diameter::dictionary::result::UNKNOWN_SESSION_ID;
use floorcast_diameter::rx::{BearerEvent, Notification, Request};
use floorcast_diameter::{Event, Failure, Refusal, Rx};
use serde::{Deserialize, Serialize};

use crate::backoff::Backoff;
use crate::needs::{Needs, RxSettings};
use crate::{LegKey, Output, Peer, REVIEWS_AT_ONCE, is_final};

const MOST_IN_FLIGHT: usize = 256;

#[derive(Debug, Serialize, Deserialize)]
pub struct Session {
    pub call: Name,
    pub leg: Name,
    /// What the PCRF has authorised.
    pub granted: Option<Needs>,
    pub is_ending: bool,
}

impl Record for Session {
    const TABLE: &'static str = "rx_session";
}

/// What a leg wants, and how it has fared.
#[derive(Debug)]
pub struct Wish {
    pub session: u64,
    pub needs: Option<Needs>,
    pub failure: Option<String>,
}

#[derive(Debug, Default)]
pub struct Sessions {
    pub table: Table<u64, Session>,
    pub wishes: BTreeMap<LegKey, Wish>,
    pub peer: Peer,
    settings: Option<RxSettings>,
    retry: Duration,
    /// To be looked at, the highest priority first.
    waiting: BTreeSet<(Reverse<u8>, u64)>,
    retries: Timers<u64, Stamp>,
    /// By session, for those that have failed.
    backoffs: HashMap<u64, Backoff>,
    /// By session, which is also the tag: what was asked for, or `None` for a release.
    in_flight: HashMap<u64, Option<Needs>>,
    /// Those that the PCRF has not been asked for yet.
    unasked: BTreeSet<u64>,
    last_id: u64,
}

impl Sessions {
    pub fn load(
        records: &Records,
        settings: Option<RxSettings>,
        retry: Duration,
    ) -> Result<Self, Damage> {
        let mut own = Self { table: Table::load(records)?, settings, retry, ..Self::default() };
        own.table.retain(|_, _| own.settings.is_some());
        for (&id, session) in own.table.iter() {
            own.last_id = id;
            own.waiting.insert((Reverse(0), id));
            if !session.is_ending {
                let wish = Wish { session: id, needs: session.granted.clone(), failure: None };
                own.wishes.insert((session.call.clone(), session.leg.clone()), wish);
            }
        }
        Ok(own)
    }

    pub fn legs(&self) -> impl Iterator<Item = &LegKey> {
        self.wishes.keys()
    }

    pub fn review<P: Plane>(&mut self, key: &LegKey, exchange: &mut Exchange<P>, now: Stamp) {
        let Some(settings) = &self.settings else { return };
        let (needs, before) = (Needs::of(key, exchange, settings), self.wishes.get(key));
        if needs.is_some() && before.is_some_and(|wish| wish.needs == needs) {
            return;
        }
        let kept = before.filter(|wish| {
            needs
                .as_ref()
                .is_some_and(|new| wish.needs.as_ref().is_none_or(|old| new.modifies(old)))
        });
        let kept = kept.map(|wish| wish.session);
        if let Some(wish) = self.wishes.remove(key).filter(|_| kept.is_none()) {
            self.end(wish.session);
        }
        let Some(needs) = needs else { return };
        let id = kept.unwrap_or_else(|| self.begin(key, now));
        self.retries.stop(id);
        self.backoffs.remove(&id);
        self.waiting.insert((Reverse(needs.priority), id));
        self.wishes.insert(key.clone(), Wish { session: id, needs: Some(needs), failure: None });
    }

    pub fn work(&mut self, now: Stamp, outputs: &mut VecDeque<Output>) {
        for _ in 0..REVIEWS_AT_ONCE {
            if let Some(id) = self.retries.pop_due(now) {
                self.queue(id);
            } else if self.can_send()
                && let Some((_, id)) = self.waiting.pop_first()
            {
                outputs.extend(self.request(id).map(|request| Output::Rx(id, request)));
            } else {
                return;
            }
        }
    }

    pub fn next_deadline(&self, now: Stamp) -> Option<Stamp> {
        self.can_send().then_some(now).or(self.retries.next_deadline())
    }

    pub fn handle(&mut self, event: Event<Rx>, now: Stamp) {
        match event {
            Event::Up => (self.peer.up, self.peer.failure) = (true, None),
            Event::Down(why) => (self.peer.up, self.peer.failure) = (false, Some(why.to_string())),
            Event::Restarted => {
                self.peer.restarts += 1;
                self.backoffs.clear();
                self.table.retain(|_, session| !session.is_ending);
                for id in self.table.iter().map(|(id, _)| *id).collect::<Vec<_>>() {
                    self.table.get_mut(&id).into_iter().for_each(|own| own.granted = None);
                    self.queue(id);
                }
            }
            Event::Answer { tag, result } => self.on_answer(tag, result.err(), now),
            Event::Notification(Notification::Aborted { session, .. }) => {
                self.replace(session, "the PCRF has aborted the session", now);
            }
            Event::Notification(Notification::Bearer { session, event }) => match event {
                BearerEvent::Lost => self.note(session, Some("the bearer is out of reach".into())),
                BearerEvent::Recovered => self.note(session, None),
                BearerEvent::Released => self.replace(session, "the bearer was released", now),
                BearerEvent::NotAllocated => self.replace(session, "no bearer was set up", now),
                BearerEvent::Other(_) => {}
            },
        }
    }

    fn can_send(&self) -> bool {
        self.peer.up && !self.waiting.is_empty() && self.in_flight.len() < MOST_IN_FLIGHT
    }

    fn request(&mut self, id: u64) -> Option<Request> {
        let (session, settings) = (self.table.get(&id)?, self.settings.as_ref()?);
        if self.in_flight.contains_key(&id) {
            return None;
        }
        if session.is_ending {
            self.in_flight.insert(id, None);
            return Some(Request::Release(id));
        }
        let wish = self.wishes.get(&(session.call.clone(), session.leg.clone()))?;
        let needs = wish.needs.as_ref().filter(|_| wish.needs != session.granted)?;
        self.in_flight.insert(id, Some(needs.clone()));
        self.unasked.remove(&id);
        let kind = if session.granted.is_some() { Request::Modify } else { Request::Create };
        Some(kind(needs.described(id, settings)))
    }

    fn on_answer(&mut self, id: u64, failure: Option<Failure>, now: Stamp) {
        let Some(asked) = self.in_flight.remove(&id) else { return };
        let wanted = self.leg_of(id).and_then(|key| self.wishes.get(&key)?.needs.as_ref());
        let is_outdated = asked.as_ref() != wanted;
        let Some(session) = self.table.get_mut(&id) else { return };
        let is_unknown = failure == Some(Failure::Refused(Refusal::Result(UNKNOWN_SESSION_ID)));
        match failure {
            _ if asked.is_none() && failure.is_none_or(is_final) => {
                self.table.remove(&id);
                self.backoffs.remove(&id);
            }
            None => session.granted = asked,
            Some(_) if is_unknown && session.granted.is_some() => session.granted = None,
            // What is wanted now, perhaps for an emergency, has not been refused.
            Some(_) if is_outdated => {}
            Some(why) => {
                self.back_off(id, now);
                return self.note(id, Some(why.to_string()));
            }
        }
        self.note(id, None);
        self.queue(id);
    }

    fn back_off(&mut self, id: u64, now: Stamp) {
        let due = self.backoffs.entry(id).or_default().fail(self.retry, now);
        self.retries.start(id, due);
    }

    /// Ids follow the clock, so a gateway that has lost its store does not use one again.
    fn begin(&mut self, (call, leg): &LegKey, now: Stamp) -> u64 {
        self.last_id = self.last_id.saturating_add(1).max(now.0 << 16);
        let (call, leg) = (call.clone(), leg.clone());
        self.table.insert(self.last_id, Session { call, leg, granted: None, is_ending: false });
        self.unasked.insert(self.last_id);
        self.last_id
    }

    /// One that the PCRF has never heard of is just dropped, so an outage piles nothing up.
    fn end(&mut self, id: u64) {
        self.retries.stop(id);
        self.backoffs.remove(&id);
        if self.unasked.remove(&id) {
            self.table.remove(&id);
            (0..=15).for_each(|priority| _ = self.waiting.remove(&(Reverse(priority), id)));
        } else if let Some(session) = self.table.get_mut(&id) {
            session.is_ending = true;
            self.queue(id);
        }
    }

    /// Releases a session that the network has given up, and tries another after a wait.
    fn replace(&mut self, id: u64, why: &str, now: Stamp) {
        let Some(key) = self.leg_of(id) else { return };
        let backoff = self.backoffs.remove(&id).unwrap_or_default();
        self.end(id);
        let next = self.begin(&key, now);
        self.backoffs.insert(next, backoff);
        self.back_off(next, now);
        if let Some(wish) = self.wishes.get_mut(&key) {
            (wish.session, wish.failure) = (next, Some(why.into()));
        }
    }

    fn note(&mut self, id: u64, failure: Option<String>) {
        if let Some(wish) = self.leg_of(id).and_then(|key| self.wishes.get_mut(&key)) {
            wish.failure = failure;
        }
    }

    fn queue(&mut self, id: u64) {
        let needs = self.leg_of(id).and_then(|key| self.wishes.get(&key)?.needs.as_ref());
        self.waiting.insert((Reverse(needs.map_or(0, |needs| needs.priority)), id));
    }

    fn leg_of(&self, id: u64) -> Option<LegKey> {
        let session = self.table.get(&id).filter(|session| !session.is_ending)?;
        Some((session.call.clone(), session.leg.clone()))
    }
}
