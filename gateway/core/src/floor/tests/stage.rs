//! An arbiter on a simulated clock, with the data plane that it directs.

use std::collections::BTreeMap;
use std::time::Duration;

use floorcast_wire::floor::{Kind, Message};
use serde_json::Value;

use super::invariants::Mirror;
use super::{bare, gist, ms, policy};
use crate::event::Happening;
use crate::floor::{Floor, Profile};
use crate::plane::Activity;
use crate::{LegId, Time};

pub struct Stage {
    pub floor: Floor,
    pub mirror: Mirror,
    pub now: Time,
    pub events: Vec<(Option<LegId>, Happening)>,
    pub inboxes: BTreeMap<LegId, Vec<Message>>,
    activity: BTreeMap<LegId, Activity>,
}

impl Stage {
    /// A call whose members, legs 0, 1, ..., have joined and been greeted. Floor Idle is sent
    /// only once unless `settings` say otherwise.
    pub fn new(mut settings: Value, members: impl IntoIterator<Item = Profile>) -> Self {
        settings.as_object_mut().unwrap().entry("c7").or_insert(1.into());
        let now = Time(1);
        let mut stage = Self {
            floor: Floor::new(policy(settings), 99, now),
            mirror: Mirror::default(),
            now,
            events: Vec::new(),
            inboxes: BTreeMap::new(),
            activity: BTreeMap::new(),
        };
        for (leg, profile) in (0..).map(LegId).zip(members) {
            stage.join(leg, profile);
        }
        stage.forget();
        stage
    }

    pub fn act<T>(&mut self, input: impl FnOnce(&mut Floor, Time) -> T) -> T {
        let outcome = input(&mut self.floor, self.now);
        let effects = self.mirror.follow(&mut self.floor).unwrap();
        self.activity.retain(|leg, _| !effects.opened.contains(leg));
        self.events.extend(effects.events);
        for (leg, message) in effects.messages {
            self.inboxes.entry(leg).or_default().push(message);
        }
        outcome
    }

    pub fn join(&mut self, leg: LegId, profile: Profile) {
        self.act(|floor, now| floor.handle_join(leg, profile, false, now));
    }

    pub fn send(&mut self, leg: LegId, message: Message) {
        self.act(|floor, now| floor.handle_message(leg, &message, now));
    }

    pub fn release(&mut self, leg: LegId) {
        self.send(leg, bare(Kind::Release));
    }

    /// Sends one voice packet, and returns who hears it.
    pub fn speak(&mut self, leg: LegId) -> Vec<LegId> {
        let now = self.now;
        let first = self.activity.get(&leg).map_or(now, |activity| activity.first);
        let gate = self.mirror.gates.get(&leg).copied();
        let Some(gate) = gate.filter(|gate| now < gate.until && now < first + gate.limit) else {
            self.act(|floor, now| floor.handle_stray_voice(leg, now));
            return Vec::new();
        };
        if self.activity.insert(leg, Activity { first, last: now }).is_none() {
            self.act(|floor, now| floor.handle_voice_began(leg, now));
        }
        let listeners = self.mirror.audience(gate.audience, Some(leg));
        listeners.filter(|(_, standing)| standing.voice).map(|(leg, _)| leg).collect()
    }

    /// Sends a packet every 20 ms from each of `legs`.
    pub fn talk(&mut self, legs: &[LegId], span: Duration) {
        for _ in 0..span.as_millis() / 20 {
            legs.iter().for_each(|&leg| _ = self.speak(leg));
            self.wait(ms(20));
        }
    }

    pub fn wait(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(due) = self.floor.next_deadline().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            let activity = self.activity.clone();
            self.act(|floor, now| floor.handle_timeout(now, |leg| activity.get(&leg).copied()));
        }
        self.now = end;
    }

    /// What the leg has received since it was last asked.
    pub fn messages(&mut self, leg: LegId) -> Vec<Message> {
        self.inboxes.remove(&leg).unwrap_or_default()
    }

    /// The same, in words.
    pub fn heard(&mut self, leg: LegId) -> String {
        self.messages(leg).iter().map(gist).collect::<Vec<_>>().join(", ")
    }

    pub fn forget(&mut self) {
        self.inboxes.clear();
        self.events.clear();
    }

    pub fn talkers(&self) -> Vec<LegId> {
        self.floor.talkers().map(|talker| talker.leg).collect()
    }

    pub fn queue(&self) -> Vec<LegId> {
        self.floor.queue().map(|waiting| waiting.leg).collect()
    }
}
