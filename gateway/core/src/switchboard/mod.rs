//! Every call of the gateway, by name.

mod actions;
mod bearers;
mod following;
mod inspect;
mod profiles;
mod signals;
mod stopwatch;
mod stored;
mod trunks;
mod voices;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::mem::{replace, take};

use floorcast_wire::dtmf::Detector;
use floorcast_wire::report::Reception;

use self::bearers::Bearer;
pub use self::stopwatch::Asked;
use self::stored::Unsaved;
pub use self::stored::{Epoch, Unrestored};
pub use self::voices::Voice;
use crate::bearer::Notice;
use crate::event::{Event, Happening};
use crate::floor::{Floor, Level, Output, Snapshot};
use crate::plane::{Order, Placement, Plane, Recipients};
use crate::spec::{CallSpec, LegSpec, PayloadTypes};
use crate::trunk::TrunkMessage;
use crate::value::Name;
use crate::{CallId, Error, LegId, Time};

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
    /// The calls that have bearers.
    on_bearers: BTreeSet<CallId>,
    deadlines: BTreeSet<(Time, CallId)>,
    events: VecDeque<Event>,
    stopwatch: stopwatch::Stopwatch,
    changed: following::Changed,
    last_id: u64,
    unsaved: Unsaved,
    peers: trunks::Peers,
    for_adapters: VecDeque<TrunkMessage>,
}

#[derive(Debug)]
struct Call {
    name: Name,
    spec: CallSpec,
    floor: Floor,
    legs: BTreeMap<Name, LegId>,
    /// Those of them that are clients of Release 13.
    release_13: BTreeSet<LegId>,
    bearers: BTreeMap<Name, Bearer>,
    /// Its entry in `deadlines`.
    deadline: Option<Time>,
    /// The floor as it was last stored.
    saved: Option<Snapshot>,
}

#[derive(Debug)]
struct Leg {
    name: Name,
    call: CallId,
    spec: LegSpec,
    reception: Option<Reception>,
    /// Its latest DTMF.
    presses: Detector,
    /// Its Floor Request that has yet to be decided.
    asked: Option<Asked>,
    /// The level of that request, until the alarm log has seen its answer.
    asked_level: Level,
    /// It has written as only a client of Release 13 does.
    shows_release_13: bool,
}

/// What goes with a leg's settings when it takes its place in a call.
#[derive(Debug, Clone, Copy, Default)]
struct Seating {
    /// That of its implicit request.
    level: Level,
    /// What it showed in the call that it comes from.
    shows_release_13: bool,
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
            on_bearers: BTreeSet::new(),
            deadlines: BTreeSet::new(),
            events: VecDeque::new(),
            stopwatch: stopwatch::Stopwatch::default(),
            changed: None,
            last_id: 0,
            unsaved: Unsaved::default(),
            peers: trunks::Peers::default(),
            for_adapters: VecDeque::new(),
        }
    }

    /// The data plane.
    pub fn plane(&mut self) -> &mut P {
        &mut self.plane
    }

    /// Makes a call, or replaces its settings and keeps its legs and floor.
    pub fn put_call(&mut self, name: &Name, spec: CallSpec, now: Time) -> Result<Put, Error> {
        self.place_call(name, spec, None, now)
    }

    /// `trunk` is where the call's end of its trunk was before a restart.
    fn place_call(
        &mut self,
        name: &Name,
        spec: CallSpec,
        trunk: Option<&Placement>,
        now: Time,
    ) -> Result<Put, Error> {
        spec.check()?;
        let existing = self.names.get(name).copied();
        match existing {
            Some(id) => self.check_listeners_suit(&self.calls[&id], &spec)?,
            None if self.calls.len() >= self.limits.max_calls as usize => {
                return Err(Error::limit("max_calls", self.limits.max_calls));
            }
            None => {}
        }
        let id = existing.unwrap_or_else(|| CallId(self.next_id()));
        let ssrc = ssrc_of(id, name);
        self.plane.put_call(id, &spec, ssrc)?;
        let uplink = self.put_uplink(id, &spec, ssrc, trunk)?;
        self.unsaved.call(id);
        if self.calls.get(&id).is_some_and(|call| call.spec != spec) {
            self.note_call(id);
        }
        let policy = spec.floor.clone();
        if let Some(call) = self.calls.get_mut(&id) {
            let is_regrouped = call.spec.group != spec.group;
            if is_regrouped {
                call.drive_mappings(id, &mut self.plane, |mapping, _| {
                    take(mapping).is_mapped().then_some(Notice::Unmap)
                });
            }
            call.spec = spec;
            if is_regrouped {
                call.drive_mappings(id, &mut self.plane, |mapping, bearer| {
                    mapping.handle_traffic(bearer, now)
                });
            }
        } else {
            let floor = Floor::new(policy.clone(), ssrc, now);
            let call = Call {
                name: name.clone(),
                spec,
                floor,
                legs: BTreeMap::new(),
                release_13: BTreeSet::new(),
                bearers: BTreeMap::new(),
                deadline: None,
                saved: None,
            };
            self.names.insert(name.clone(), id);
            self.calls.insert(id, call);
            self.events.push_back(event(name, None, Happening::CallStarted));
        }
        self.link_floor(id, uplink, now);
        self.drive(id, now, |floor, _| floor.handle_policy(policy, now));
        Ok(existing.map_or(Put::Created, |_| Put::Replaced))
    }

    /// Ends a call.
    pub fn remove_call(&mut self, name: &str) -> Result<(), Error> {
        let id = self.call_id(name)?;
        for bearer in self.calls[&id].bearers.keys().cloned().collect::<Vec<_>>() {
            self.drop_bearer(id, &bearer);
        }
        self.note_call(id);
        self.plane.remove_call(id);
        self.names.remove(name);
        if let Some(call) = self.calls.remove(&id) {
            if let Some(due) = call.deadline {
                self.deadlines.remove(&(due, id));
            }
            for &leg in call.legs.values() {
                self.legs.remove(&leg);
                self.unsaved.leg(leg);
            }
            self.unsaved.call(id);
            self.unsaved.floor(id);
            call.floor.upstream().inspect(|leg| _ = self.legs.remove(leg));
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
        self.place_leg(call, name, spec, Level::Normal, now)
    }

    /// Puts a session's leg in a call, or moves it there `from` another. Its implicit request is
    /// made at its `level`, so in an emergency it overrides (TS 24.380, 14.3.5).
    pub(crate) fn put_session_leg(
        &mut self,
        (from, to): (Option<&str>, &str),
        name: &Name,
        spec: LegSpec,
        now: Time,
    ) -> Result<(), Error> {
        let level = spec.level;
        match from {
            Some(from) => self.transfer_leg((from, to), name, spec, level, now),
            None => self.place_leg(to, name, spec, level, now).map(drop),
        }
    }

    /// `level` is that of its implicit request, here and below.
    fn place_leg(
        &mut self,
        call: &str,
        name: &Name,
        spec: LegSpec,
        level: Level,
        now: Time,
    ) -> Result<Put, Error> {
        let call = self.call_id(call)?;
        spec.check(&self.calls[&call].spec)?;
        self.check_trunk_leg(&spec)?;
        let existing = self.calls[&call].legs.get(name).copied();
        let spec = self.keeping_bearer(existing, spec);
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
        self.seat(call, id, name, spec, Seating { level, ..Seating::default() }, now)?;
        Ok(existing.map_or(Put::Created, |_| Put::Replaced))
    }

    /// Moves a leg to another call, with new settings and the same ports. If the data plane
    /// refuses those settings, the leg is in neither call.
    pub fn move_leg(
        &mut self,
        (from, to): (&str, &str),
        name: &Name,
        spec: LegSpec,
        now: Time,
    ) -> Result<(), Error> {
        self.transfer_leg((from, to), name, spec, Level::Normal, now)
    }

    fn transfer_leg(
        &mut self,
        (from, to): (&str, &str),
        name: &Name,
        spec: LegSpec,
        level: Level,
        now: Time,
    ) -> Result<(), Error> {
        let ((from, id), to) = (self.leg_id(from, name.as_str())?, self.call_id(to)?);
        spec.check(&self.calls[&to].spec)?;
        self.check_trunk_leg(&spec)?;
        if self.calls[&to].legs.contains_key(name) {
            return Err(Error::Conflict(format!("there is a leg `{name}` there already")));
        }
        let shows_release_13 = self.legs[&id].shows_release_13;
        self.unseat(from, id, now);
        let seating = Seating { level, shows_release_13 };
        self.seat(to, id, name, spec, seating, now).inspect_err(|_| self.plane.remove_leg(id))
    }

    /// Takes a leg out of its call.
    pub fn remove_leg(&mut self, call: &str, name: &str, now: Time) -> Result<(), Error> {
        let (call, id) = self.leg_id(call, name)?;
        self.unseat(call, id, now);
        self.plane.remove_leg(id);
        Ok(())
    }

    fn seat(
        &mut self,
        call: CallId,
        id: LegId,
        name: &Name,
        spec: LegSpec,
        Seating { level, shows_release_13 }: Seating,
        now: Time,
    ) -> Result<(), Error> {
        self.plane.put_leg(call, id, &spec)?;
        self.unsaved.leg(id);
        let before = self.legs.get(&id);
        // One that stops listening to a bearer may have lost it some notices ago, and one whose stream
        // changes has another SSRC to play.
        let has_moved = before.is_some_and(|Leg { spec: old, .. }| {
            old.floor != spec.floor
                || old.continuous_stream != spec.continuous_stream
                || (old.bearer.is_some() && spec.bearer.is_none())
        });
        let was_away = before.is_none_or(|leg| leg.spec.on_hold());
        self.stopwatch.note_entry(was_away && !spec.on_hold(), &self.calls[&call].floor);
        let presses = before.map(|leg| leg.presses.clone()).unwrap_or_default();
        let shows_release_13 = shows_release_13 || before.is_some_and(|leg| leg.shows_release_13);
        let (profile, asks) = (self.profile_of(&spec), spec.implicit_request.then_some(level));
        self.legs.insert(
            id,
            Leg {
                name: name.clone(),
                call,
                spec,
                reception: None,
                presses,
                asked: None,
                asked_level: Default::default(),
                shows_release_13,
            },
        );
        self.calls.entry(call).and_modify(|call| _ = call.legs.insert(name.clone(), id));
        self.note_leg(id);
        self.publish_profile(id);
        self.drive(call, now, |floor, _| {
            floor.join(id, profile, asks, now);
            if has_moved {
                floor.handle_moved(id);
            }
        });
        Ok(())
    }

    fn unseat(&mut self, call: CallId, id: LegId, now: Time) {
        self.note_leg(id);
        self.drive(call, now, |floor, _| floor.handle_leave(id, now));
        self.unsaved.leg(id);
        if let Some(leg) = self.legs.remove(&id) {
            self.calls.entry(call).and_modify(|call| {
                call.legs.remove(&leg.name);
                call.release_13.remove(&id);
            });
        }
    }

    /// Fires the timers of the call that is most overdue. Returns whether there was one.
    pub fn handle_timeout(&mut self, now: Time) -> bool {
        let due = self.deadlines.first().copied().filter(|&(due, _)| due <= now);
        due.map(|(_, call)| {
            self.drive(call, now, |floor, plane| {
                floor.handle_timeout(now, |leg| plane.activity(leg))
            });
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

    /// Gives a call's arbiter one input, carries out all that follows from it, and serves the timers
    /// of the call's bearers.
    fn drive(&mut self, id: CallId, now: Time, input: impl FnOnce(&mut Floor, &P)) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        input(&mut call.floor, &self.plane);
        self.unsaved.floor(id);
        let mut is_release_13_behind = false;
        while let Some(output) = call.floor.poll_output() {
            match output {
                Output::Order(order) => {
                    if matches!(order, Order::Send(Recipients::Audience(..), _)) {
                        call.drive_mappings(id, &mut self.plane, |mapping, bearer| {
                            mapping.handle_traffic(bearer, now)
                        });
                    }
                    is_release_13_behind = profiles::are_behind(is_release_13_behind, &order);
                    let answered = stopwatch::answered(&order, &mut self.legs);
                    self.plane.apply(id, order);
                    self.stopwatch.report(answered);
                }
                Output::Event(leg, what) => {
                    stopwatch::follow(leg, what, &mut self.legs);
                    let leg = leg.and_then(|leg| self.legs.get(&leg));
                    self.events.push_back(event(&call.name, leg, what));
                }
                Output::Distant(trunk, user, what) => {
                    let own = event(&call.name, self.legs.get(&trunk), what);
                    self.events.push_back(Event { user, ..own });
                }
                Output::Adapter(trunk, message) => {
                    let leg = self.legs.get(&trunk).map(|leg| leg.name.clone());
                    let leg = leg.filter(|name| call.legs.get(name) == Some(&trunk));
                    if self.for_adapters.len() >= trunks::MOST_FOR_ADAPTERS {
                        self.for_adapters.pop_front();
                    }
                    self.for_adapters.push_back(TrunkMessage {
                        call: call.name.clone(),
                        leg,
                        message,
                    });
                }
            }
        }
        if is_release_13_behind {
            call.catch_up_release_13(id, &mut self.plane);
        }
        let is_talking = call.floor.is_taken();
        call.drive_mappings(id, &mut self.plane, |mapping, bearer| {
            mapping.handle_timeout(bearer, is_talking, now)
        });
        let mappings = call.bearers.values().filter_map(|bearer| bearer.mapping.next_deadline());
        let deadline = mappings.chain(call.floor.next_deadline()).min();
        if let Some(before) = replace(&mut call.deadline, deadline) {
            self.deadlines.remove(&(before, id));
        }
        self.deadlines.extend(deadline.map(|due| (due, id)));
    }

    fn check_listeners_suit(&self, call: &Call, spec: &CallSpec) -> Result<(), Error> {
        self.check_still_transcodes(call, spec)?;
        if !spec.end_to_end_srtp {
            return Ok(());
        }
        let legs = call.legs.values().map(|id| &self.legs[id]);
        let legs = legs.filter_map(|leg| Some(("leg", &leg.name, leg.spec.rewrites()?)));
        let bearers = call.bearers.iter();
        let bearers =
            bearers.filter(|(_, bearer)| bearer.spec.payload_types != PayloadTypes::default());
        match legs.chain(bearers.map(|(name, _)| ("bearer", name, "payload_types"))).next() {
            Some((what, name, field)) => {
                let reason = format!("{what} `{name}` has `{field}`, which changes the RTP header");
                Err(Error::invalid("end_to_end_srtp", reason))
            }
            None => Ok(()),
        }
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

fn event(call: &Name, leg: Option<&Leg>, what: Happening) -> Event {
    let (leg, user) = leg.map(|leg| (leg.name.clone(), leg.spec.user.clone())).unzip();
    Event { what, call: call.clone(), leg, user }
}

/// The SSRC of a call's floor messages: well spread, and the same on every run.
fn ssrc_of(id: CallId, name: &Name) -> u32 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one((id, name)) as u32
}
