//! Clients that press and release at random, over a link that loses, repeats and reorders.

use std::collections::{BTreeMap, BTreeSet};

use floorcast_wire::floor::{self as wire, CancelPurpose, RevokeCause, Source};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::json;

use super::invariants::check_comes_to_rest;
use super::stage::Stage;
use super::*;
use crate::Time;
use crate::floor::Hears;

const CLIENTS: u64 = 6;
const LEVELS: [Level; 5] =
    [Level::Normal, Level::Normal, Level::Normal, Level::ImminentPeril, Level::Emergency];

#[derive(Clone)]
enum Packet {
    Up(Vec<u8>),
    Down(Vec<u8>),
    Voice,
}

struct Simulation {
    rng: SmallRng,
    call: Stage,
    in_flight: BTreeMap<(Time, u64), (LegId, Packet)>,
    /// The clients that believe they have the floor.
    talking: BTreeSet<LegId>,
    seen: BTreeSet<&'static str>,
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let rng = SmallRng::seed_from_u64(seed);
        let call = Stage::new(json!({}), []);
        let mut simulation = Self {
            rng,
            call,
            in_flight: BTreeMap::new(),
            talking: BTreeSet::new(),
            seen: BTreeSet::new(),
        };
        simulation.change_policy();
        (0..CLIENTS).for_each(|leg| simulation.join(LegId(leg)));
        simulation
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.rng).unwrap()
    }

    fn change_policy(&mut self) {
        let (mode, max_talkers) = self.pick(&[
            ("revoke", 1),
            ("revoke", 1),
            ("revoke", 3),
            ("dual", 1),
            ("cut_in", 1),
            ("cut_in", 2),
        ]);
        let policy = policy(json!({
            "override": mode,
            "max_talkers": max_talkers,
            "pre_emption": self.pick(&["priority", "priority", "level", "never"]),
            "broadcast": self.rng.random_ratio(1, 10),
            "level": self.pick(&["normal", "normal", "emergency"]),
            "acknowledge": self.rng.random::<bool>(),
            "queue_depth": self.pick(&[0, 2, 8]),
            "queue_wait_ms": self.pick(&[0, 1500]),
            "retry_after_ms": self.pick(&[0, 2000]),
            "tail_ms": self.pick(&[0, 200]),
            "t1_ms": 900, "t2_ms": 1200, "t3_ms": self.pick(&[0, 500]), "t4_ms": 500,
            "t8_ms": 200, "t11_ms": 900, "t12_ms": 700, "t20_ms": 200, "warning_ms": 300,
        }));
        self.call.act(|floor, now| floor.handle_policy(policy, now));
    }

    fn join(&mut self, leg: LegId) {
        let profile = Profile {
            ceiling: Rank { level: self.pick(&LEVELS), priority: self.rng.random_range(0..4) },
            queueing: self.rng.random(),
            receive_only: self.rng.random_ratio(1, 12),
            shut_out: self.rng.random_ratio(1, 12),
            initiator: self.rng.random(),
            dispatcher: self.rng.random_ratio(1, 4),
            hears: self.pick(&[None, Some(Hears::Overriding), Some(Hears::Overridden)]),
            ssrc: self.pick(&[None, Some(7), Some(8)]),
            ..member(leg, 0)
        };
        let asks = self.pick(&[None, None, Some(Level::Normal), Some(Level::Emergency)]);
        self.call.act(|floor, now| floor.join(leg, profile, asks, now));
    }

    /// One packet in ten is lost and one in ten repeated; each is delayed by up to 150 ms.
    fn transmit(&mut self, leg: LegId, packet: Packet) {
        for _ in 0..self.pick(&[0, 1, 1, 1, 1, 1, 1, 1, 1, 2]) {
            let arrival = self.call.now + ms(self.rng.random_range(0..150));
            self.in_flight.insert((arrival, self.rng.random()), (leg, packet.clone()));
        }
    }

    fn send(&mut self, leg: LegId, message: Message) {
        self.transmit(leg, Packet::Up(message.encode()));
    }

    fn arrive(&mut self, leg: LegId, packet: Packet) {
        let read = |datagram: &[u8]| wire::messages(datagram).next().unwrap().unwrap();
        match packet {
            Packet::Voice => _ = self.call.speak(leg),
            Packet::Up(datagram) => self.call.send(leg, read(&datagram)),
            Packet::Down(datagram) => {
                let message = read(&datagram);
                if let Some(ack) = message.acknowledgement(7, Source::PARTICIPANT) {
                    self.send(leg, ack);
                }
                if message.kind == Kind::Granted {
                    self.talking.insert(leg);
                } else if message.kind == Kind::Revoke && self.rng.random() {
                    self.talking.remove(&leg);
                    self.send(leg, bare(Kind::Release));
                }
            }
        }
    }

    fn step(&mut self) {
        let leg = LegId(self.rng.random_range(0..CLIENTS));
        let (level, priority) = (self.pick(&LEVELS), self.rng.random_range(0..5));
        let flag = self.rng.random();
        match self.rng.random_range(0..1000) {
            0 => self.change_policy(),
            1..8 => self.call.act(|floor, now| floor.handle_leave(leg, now)),
            8..24 => self.join(leg),
            24..27 => {
                _ = self
                    .call
                    .act(|floor, now| floor.handle_revoke(leg, RevokeCause::OTHER, flag, now))
            }
            27..30 => _ = self.call.act(|floor, now| floor.handle_cancel(&[leg], now)),
            30..33 => self.send(leg, bare(Kind::RevokeRequest)),
            33..36 => self.send(
                leg,
                bare(Kind::QueuedRequests).with(Field::CancelPurpose(CancelPurpose::REQUEST)),
            ),
            36..40 => self.send(leg, bare(Kind::MediaFlowControl).with(Field::MediaFlow(flag))),
            40..50 => self.send(leg, bare(Kind::QueuePositionRequest)),
            50..130 => self.send(leg, request_at(level, priority)),
            130..180 => {
                self.talking.remove(&leg);
                self.send(leg, bare(Kind::Release).wanting_ack(flag));
            }
            180..190 => self.call.act(|floor, now| floor.handle_reminder(leg, now)),
            190..200 => {
                self.call.act(|floor, now| floor.handle_voice_ssrc(leg, priority.into(), now))
            }
            _ if self.talking.contains(&leg) => self.transmit(leg, Packet::Voice),
            _ if flag => {
                self.call.mirror.check_precedence(&self.call.floor, leg, self.call.now).unwrap()
            }
            _ => self.call.mirror.check_denial(&self.call.floor, leg, self.call.now).unwrap(),
        }
        self.call.wait(ms(self.rng.random_range(0..20)));
        while let Some(entry) =
            self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.call.now)
        {
            let (leg, packet) = entry.remove();
            self.arrive(leg, packet);
        }
        for (leg, messages) in std::mem::take(&mut self.call.inboxes) {
            messages.iter().for_each(|message| self.transmit(leg, Packet::Down(message.encode())));
        }
        self.seen.extend(self.call.events.drain(..).map(|(_, what)| what.name()));
    }

    fn run(&mut self, steps: u32) {
        for step in 0..steps {
            self.step();
            if step % 100 == 0 {
                check_comes_to_rest(&self.call.floor, &self.call.mirror, self.call.now).unwrap();
            }
        }
    }
}

#[test]
fn a_million_random_steps_keep_the_invariants() {
    for seed in 0..10 {
        println!("seed {seed}");
        let mut simulation = Simulation::new(seed);
        simulation.run(100_000);
        assert_eq!(simulation.seen.len(), 11, "every kind of floor event: {:?}", simulation.seen);
    }
}

#[test]
#[should_panic(expected = "gates")]
fn the_simulation_catches_a_gate_that_is_left_open() {
    let mut simulation = Simulation::new(0);
    simulation.call.mirror.ignores_close_gate = true;
    simulation.run(1000);
}
