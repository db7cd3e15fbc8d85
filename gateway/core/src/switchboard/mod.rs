//! Every call of the gateway, by name.

mod inspect;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::mem::replace;

use floorcast_wire::floor::{self as wire, Kind, RevokeCause};
use floorcast_wire::report::{self, Reception};

use crate::event::{Event, Happening};
use crate::floor::{Claimant, Floor, Output, Rank};
use crate::plane::{Plane, Signal};
use crate::spec::{CallSpec, LegSpec};
use crate::value::Name;
use crate::{CallId, Error, LegId, Time};

/// The floor messages of one datagram that are acted on; real stacks bundle two or three.
const MESSAGES_PER_DATAGRAM: usize = 8;

/// How much the gateway holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// Calls.
    pub max_calls: u32,
    /// Legs, in all calls together.
    pub max_legs: u32,
}

/// What a `put_*` did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Put {
    /// It made something new.
    Created,
    /// It replaced the settings of something that was there.
    Replaced,
}

/// Keeps the calls and connects their arbiters to a data plane.
///
/// Every method has told the plane all it needs by the time it returns. Take the events from
/// [`poll_event`](Self::poll_event), and call [`handle_timeout`](Self::handle_timeout) at
/// [`next_deadline`](Self::next_deadline).
#[derive(Debug)]
pub struct Switchboard<P> {
    plane: P,
    limits: Limits,
    names: BTreeMap<Name, CallId>,
    calls: HashMap<CallId, Call>,
    legs: HashMap<LegId, Leg>,
    deadlines: BTreeSet<(Time, CallId)>,
    events: VecDeque<Event>,
    last_id: u64,
}

#[derive(Debug)]
struct Call {
    name: Name,
    spec: CallSpec,
    floor: Floor,
    legs: BTreeMap<Name, LegId>,
    /// Its entry in `deadlines`.
    deadline: Option<Time>,
}

#[derive(Debug)]
struct Leg {
    name: Name,
    call: CallId,
    spec: LegSpec,
    reception: Option<Reception>,
}

impl<P: Plane> Switchboard<P> {
    /// A switchboard with no calls.
    pub fn new(plane: P, limits: Limits) -> Self {
        Self {
            plane,
            limits,
            names: BTreeMap::new(),
            calls: HashMap::new(),
            legs: HashMap::new(),
            deadlines: BTreeSet::new(),
            events: VecDeque::new(),
            last_id: 0,
        }
    }

    /// The data plane.
    pub fn plane(&mut self) -> &mut P {
        &mut self.plane
    }

    /// Makes a call, or replaces its settings and keeps its legs and floor.
    pub fn put_call(&mut self, name: &Name, spec: CallSpec, now: Time) -> Result<Put, Error> {
        spec.check()?;
        let existing = self.names.get(name).copied();
        match existing {
            Some(id) => self.check_legs_suit(&self.calls[&id], &spec)?,
            None if self.calls.len() >= self.limits.max_calls as usize => {
                return Err(Error::limit("max_calls", self.limits.max_calls));
            }
            None => {}
        }
        let id = existing.unwrap_or_else(|| CallId(self.next_id()));
        let ssrc = ssrc_of(id, name);
        self.plane.put_call(id, &spec, ssrc)?;
        let policy = spec.floor.clone();
        if let Some(call) = self.calls.get_mut(&id) {
            call.spec = spec;
        } else {
            let floor = Floor::new(policy.clone(), ssrc, now);
            let call =
                Call { name: name.clone(), spec, floor, legs: BTreeMap::new(), deadline: None };
            self.names.insert(name.clone(), id);
            self.calls.insert(id, call);
            self.events.push_back(event(name, None, Happening::CallStarted));
        }
        self.drive(id, |floor, _| floor.handle_policy(policy, now));
        Ok(existing.map_or(Put::Created, |_| Put::Replaced))
    }

    /// Ends a call.
    pub fn remove_call(&mut self, name: &str) -> Result<(), Error> {
        let id = self.call_id(name)?;
        self.plane.remove_call(id);
        self.names.remove(name);
        if let Some(call) = self.calls.remove(&id) {
            if let Some(due) = call.deadline {
                self.deadlines.remove(&(due, id));
            }
            call.legs.values().for_each(|leg| _ = self.legs.remove(leg));
            self.events.push_back(event(&call.name, None, Happening::CallEnded));
        }
        Ok(())
    }

    /// Adds a leg to a call, or replaces its settings and keeps its place on the floor.
    pub fn put_leg(
        &mut self,
        call: &str,
        name: &Name,
        spec: LegSpec,
        now: Time,
    ) -> Result<Put, Error> {
        let call = self.call_id(call)?;
        spec.check(&self.calls[&call].spec)?;
        let existing = self.calls[&call].legs.get(name).copied();
        match existing.map(|id| &self.legs[&id].spec) {
            Some(before) if *before == spec => return Ok(Put::Replaced),
            Some(before) if before.user != spec.user => {
                let user = &before.user;
                return Err(Error::Conflict(format!(
                    "user: leg `{name}` is {user}'s; delete it first"
                )));
            }
            None if self.legs.len() >= self.limits.max_legs as usize => {
                return Err(Error::limit("max_legs", self.limits.max_legs));
            }
            _ => {}
        }
        let id = existing.unwrap_or_else(|| LegId(self.next_id()));
        self.plane.put_leg(call, id, &spec)?;
        let has_moved = self.legs.get(&id).is_some_and(|leg| leg.spec.floor != spec.floor);
        let (profile, implicit_request) = (spec.profile(), spec.implicit_request);
        self.legs.insert(id, Leg { name: name.clone(), call, spec, reception: None });
        self.calls.entry(call).and_modify(|call| _ = call.legs.insert(name.clone(), id));
        self.drive(call, |floor, _| {
            floor.handle_join(id, profile, implicit_request, now);
            if has_moved {
                floor.handle_moved(id);
            }
        });
        Ok(existing.map_or(Put::Created, |_| Put::Replaced))
    }

    /// Takes a leg out of its call.
    pub fn remove_leg(&mut self, call: &str, name: &str, now: Time) -> Result<(), Error> {
        let (call, id) = self.leg_id(call, name)?;
        self.drive(call, |floor, _| floor.handle_leave(id, now));
        self.plane.remove_leg(id);
        self.legs.remove(&id);
        self.calls.entry(call).and_modify(|call| _ = call.legs.remove(name));
        Ok(())
    }

    /// Asks for the floor on a leg's behalf. A denial is an error here, as well as a Floor Deny.
    pub fn request(&mut self, call: &str, leg: &str, rank: Rank, now: Time) -> Result<(), Error> {
        let (call, leg) = self.leg_id(call, leg)?;
        let earlier = self.events.len();
        self.drive(call, |floor, _| floor.handle_request(leg, rank, now));
        let own = self
            .events
            .range(earlier..)
            .filter(|event| event.leg.as_ref() == Some(&self.legs[&leg].name));
        match own.map(|event| event.what).next_back() {
            Some(Happening::Denied { cause, reason }) => {
                Err(Error::Conflict(format!("denied with cause {cause}: {reason}")))
            }
            _ => Ok(()),
        }
    }

    /// Takes the floor from one talker, or from all; after the grace time if `graceful`.
    pub fn revoke(
        &mut self,
        call: &str,
        leg: Option<&str>,
        cause: RevokeCause,
        graceful: bool,
        now: Time,
    ) -> Result<(), Error> {
        let id = self.call_id(call)?;
        let talkers = self.calls[&id].floor.talkers();
        for talker in self.pick(call, leg, talkers, "does not have the floor")? {
            self.drive(id, |floor, _| _ = floor.handle_revoke(talker, cause, graceful, now));
        }
        Ok(())
    }

    /// Cancels one queued request, or all.
    pub fn cancel(&mut self, call: &str, leg: Option<&str>, now: Time) -> Result<(), Error> {
        let id = self.call_id(call)?;
        let legs = self.pick(call, leg, self.calls[&id].floor.queue(), "is not in the queue")?;
        self.drive(id, |floor, _| _ = floor.handle_cancel(&legs, now));
        Ok(())
    }

    /// Acts on news from the plane. The error is the first fault of a floor datagram, whose sound
    /// messages have been acted on.
    pub fn handle_signal(
        &mut self,
        id: LegId,
        signal: Signal,
        now: Time,
    ) -> Result<(), floorcast_wire::Error> {
        let Some(leg) = self.legs.get_mut(&id) else { return Ok(()) };
        let call = leg.call;
        let mut outcome = Ok(());
        match signal {
            Signal::Floor(datagram) => {
                leg.note_reception(&datagram);
                let mut has_requested = false;
                for message in wire::messages(&datagram).take(MESSAGES_PER_DATAGRAM) {
                    match message {
                        // A grant is told to the whole call, and `max_floor_rate` counts datagrams.
                        Ok(message)
                            if message.kind == Kind::Request
                                && replace(&mut has_requested, true) => {}
                        Ok(message) => {
                            self.drive(call, |floor, _| floor.handle_message(id, &message, now))
                        }
                        Err(error) => outcome = outcome.and(Err(error)),
                    }
                }
            }
            Signal::Rtcp(datagram) => leg.note_reception(&datagram),
            Signal::VoiceBegan(at) => self.drive(call, |floor, _| floor.handle_voice_began(id, at)),
            Signal::Moved => self.drive(call, |floor, _| floor.handle_moved(id)),
            Signal::StrayVoice => self.drive(call, |floor, _| floor.handle_stray_voice(id, now)),
            Signal::Denied(cause) => {
                let denied = Happening::Denied { cause: cause.0, reason: cause.meaning() };
                self.events.push_back(event(&self.calls[&call].name, Some(leg), denied));
            }
        }
        outcome
    }

    /// Fires the timers of the call that is most overdue. Returns whether there was one.
    pub fn handle_timeout(&mut self, now: Time) -> bool {
        let due = self.deadlines.first().copied().filter(|&(due, _)| due <= now);
        due.map(|(_, call)| {
            self.drive(call, |floor, plane| floor.handle_timeout(now, |leg| plane.activity(leg)));
        })
        .is_some()
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn next_deadline(&self) -> Option<Time> {
        self.deadlines.first().map(|&(due, _)| due)
    }

    /// The next thing that happened.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Gives a call's arbiter one input and carries out all that follows from it.
    fn drive(&mut self, id: CallId, input: impl FnOnce(&mut Floor, &P)) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        input(&mut call.floor, &self.plane);
        while let Some(output) = call.floor.poll_output() {
            match output {
                Output::Order(order) => self.plane.apply(id, order),
                Output::Event(leg, what) => {
                    let leg = leg.and_then(|leg| self.legs.get(&leg));
                    self.events.push_back(event(&call.name, leg, what));
                }
            }
        }
        let deadline = call.floor.next_deadline();
        if let Some(before) = replace(&mut call.deadline, deadline) {
            self.deadlines.remove(&(before, id));
        }
        self.deadlines.extend(deadline.map(|due| (due, id)));
    }

    fn check_legs_suit(&self, call: &Call, spec: &CallSpec) -> Result<(), Error> {
        let mut legs =
            call.legs.values().map(|id| &self.legs[id]).take_while(|_| spec.end_to_end_srtp);
        match legs.find_map(|leg| Some((&leg.name, leg.spec.rewrites()?))) {
            Some((name, field)) => {
                let reason = format!("leg `{name}` has `{field}`, which changes the RTP header");
                Err(Error::invalid("end_to_end_srtp", reason))
            }
            None => Ok(()),
        }
    }

    /// All of `claimants`, or the one named.
    fn pick(
        &self,
        call: &str,
        leg: Option<&str>,
        claimants: impl Iterator<Item = Claimant>,
        otherwise: &str,
    ) -> Result<Vec<LegId>, Error> {
        let legs: Vec<LegId> = claimants.map(|claimant| claimant.leg).collect();
        let Some(name) = leg else { return Ok(legs) };
        let (_, id) = self.leg_id(call, name)?;
        legs.contains(&id)
            .then(|| vec![id])
            .ok_or_else(|| Error::Conflict(format!("leg `{name}` {otherwise}")))
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn call_id(&self, name: &str) -> Result<CallId, Error> {
        self.names
            .get(name)
            .copied()
            .ok_or_else(|| Error::NotFound { what: "call", name: name.into() })
    }

    fn leg_id(&self, call: &str, name: &str) -> Result<(CallId, LegId), Error> {
        let call = self.call_id(call)?;
        let leg = self.calls[&call].legs.get(name).map(|&leg| (call, leg));
        leg.ok_or_else(|| Error::NotFound { what: "leg", name: name.into() })
    }
}

impl Leg {
    fn note_reception(&mut self, datagram: &[u8]) {
        let worst = report::receptions(datagram).max_by_key(|reception| reception.fraction_lost);
        self.reception = worst.or(self.reception);
    }
}

fn event(call: &Name, leg: Option<&Leg>, what: Happening) -> Event {
    let (leg, user) = leg.map(|leg| (leg.name.clone(), leg.spec.user.clone())).unzip();
    Event { what, call: call.clone(), leg, user }
}

/// The SSRC of a call's floor messages: well spread, and the same on every run.
fn ssrc_of(id: CallId, name: &Name) -> u32 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one((id, name)) as u32
}
