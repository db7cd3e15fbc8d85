//! Clients and an operator that do anything in any order. Nothing may panic, and when the clients
//! have gone nothing may be left.

use floorcast_core::directory::Batch;
use floorcast_core::exchange::{Direction, Flags, Media};
use floorcast_sip::body::Info;
use floorcast_sip::{Command, Dialog, Input, Message};
use floorcast_wire::floor::Indicator;
use floorcast_wire::mcpc;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::json;

use crate::lab::*;

const TARGETS: [&str; 6] = ["chat", "team", "both", "bob", "carol", "nothing"];

struct World {
    lab: Lab,
    random: SmallRng,
    dialogs: Vec<(&'static str, Dialog)>,
}

impl World {
    fn pick<T: Clone>(&mut self, among: &[T]) -> T {
        among.choose(&mut self.random).unwrap().clone()
    }

    fn flags(&mut self) -> Flags {
        let [emergency, imminent_peril, alert] =
            [(); 3].map(|()| self.pick(&[None, None, None, Some(false), Some(true)]));
        Flags { emergency, imminent_peril, alert }
    }

    fn media(&mut self, user: &str) -> Media {
        let mut media = Media { implicit_request: self.random.random(), ..media(user) };
        match self.random.random_range(0..12) {
            0 => media.floor = None,
            1 => media.direction = Direction::SendOnly,
            2 => media.formats.reverse(),
            3 => media.rtp.set_port(7),
            4 => media.rtp = "224.0.0.1:4".parse().unwrap(),
            _ => {}
        }
        media
    }

    fn act(&mut self) {
        let (user, target) = (self.pick(&USERS), self.pick(&TARGETS));
        match self.random.random_range(0..14) {
            0..=2 => {
                let info = Info {
                    flags: self.flags(),
                    broadcast: self.random.random_ratio(1, 8),
                    ..to(target)
                };
                let (info, media) =
                    (self.pick(&[info.clone(), info, Info::default()]), self.media(user));
                let dialog = self.lab.dial(user, info, &media);
                self.dialogs.push((user, dialog));
            }
            3 => {
                let groups = self.pick(&[&["chat", "team"][..], &["team"], &["both"], &[]]);
                self.lab.publish(user, groups);
            }
            4..=6 if !self.dialogs.is_empty() => {
                let at = self.random.random_range(0..self.dialogs.len());
                let (user, method) = (self.dialogs[at].0, self.pick(&["BYE", "INVITE", "REFER"]));
                let parts = [
                    Info { flags: self.flags(), ..Info::default() }.write(),
                    sdp(&self.media(user)),
                ];
                let request = self.dialogs[at].1.request(method).with("Refer-To", id(target));
                self.lab.send(user, request.containing(parts));
            }
            7 => self.lab.input(Input::Cancelled(self.lab.transaction)),
            8 => self.lab.press(user, Indicator::NORMAL),
            9 => self
                .lab
                .signal(user, mcpc::Message::Acknowledge(self.random.random_range(0..2)).encode(1)),
            10 => {
                let span = self.pick(&[100, 2500, 31_000]);
                self.lab.wait(span);
            }
            11 => self.operate(user),
            12 if self.random.random_ratio(1, 4) => self.lab = self.lab.restarted(),
            _ => self.lab.release(user),
        }
    }

    fn operate(&mut self, user: &str) {
        let model = self.pick(&["chat", "prearranged"]);
        match self.random.random_range(0..6) {
            0 => self.lab.put_group(
                "both",
                json!({"model": model, "regroups": [id("chat"), id("team")], "members": []}),
            ),
            1 => {
                _ = self.lab.exchange.provision(Batch {
                    groups: vec![("both".parse().unwrap(), None)],
                    ..Batch::default()
                })
            }
            2 => self.lab.put_user(
                user,
                json!({"enabled": self.random.random_ratio(3, 4), "dispatcher": true}),
            ),
            3 => {
                let members =
                    json!([id("alice"), {"user": id("bob"), "required": true}, id("eve")]);
                self.lab.put_group(
                    "team",
                    json!({"model": model, "members": members, "phones": "talk"}),
                );
            }
            _ => {
                let call = self.pick(&["group:chat", "group:team", "group:both", "sip:lobby"]);
                _ = self.lab.exchange.board().remove_call(call);
            }
        }
        self.lab.flush();
    }

    /// Deals with one of the server's messages, as a client that is there or one that is gone.
    fn react(&mut self, (port, message): (u16, Message), is_there: bool) {
        let user = USERS.into_iter().find(|user| address(user).port() == port).unwrap();
        match (message.status(), message.method()) {
            (200, "INVITE") if is_there => {
                let own = |dialog: &Dialog| {
                    dialog.clone().request("ACK").header("Call-ID") == message.header("Call-ID")
                };
                if let Some((_, dialog)) = self.dialogs.iter_mut().find(|(_, dialog)| own(dialog)) {
                    dialog.confirm(&message, &[]);
                    let Command::Send(_, ack) = dialog.ack(&message) else { unreachable!() };
                    self.lab.input(Input::Ack(ack));
                }
            }
            (0, "INVITE") if is_there && self.random.random_ratio(3, 4) => {
                let answer = sdp(&self.media(user));
                self.lab.input(Input::Response(
                    message.response(200).tagged("theirs").containing([answer]),
                ));
            }
            (0, "INVITE" | "MESSAGE") => {
                let status = if is_there { self.pick(&[180, 486, 491, 503, 603]) } else { 408 };
                self.lab.respond(&message, status);
            }
            _ => {}
        }
    }
}

#[test]
fn nothing_panics_and_nothing_is_left_behind() {
    let mut most_legs = 0;
    for seed in 0..150 {
        let mut world =
            World { lab: Lab::new(), random: SmallRng::seed_from_u64(seed), dialogs: Vec::new() };
        for _ in 0..120 {
            world.act();
            while !world.lab.sent.is_empty() && world.random.random_ratio(5, 6) {
                let message = world.lab.sent.remove(0);
                world.react(message, true);
            }
            let legs = world.lab.plane().legs.len();
            assert_eq!(
                legs,
                world.lab.exchange.session_count(),
                "seed {seed}: each session has one leg"
            );
            most_legs = most_legs.max(legs);
        }
        for _ in 0..3 {
            world.lab.wait(1_000_000);
            std::mem::take(&mut world.lab.sent)
                .into_iter()
                .for_each(|message| world.react(message, false));
        }
        world.lab.wait(60_000);
        println!("seed {seed}");
        world.lab.is_empty();
    }
    assert!(most_legs >= 8, "the simulation made few calls");
}
