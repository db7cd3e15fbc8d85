//! Labs wired together. Alice and Bob are at site 0, Carol and Eve at site 1, and Dave at site 2.
//! Each site is the home of `chat` and `team` for the next.

use std::collections::HashMap;
use std::mem::take;
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};

use floorcast_core::Limits;
use floorcast_core::directory::Batch;
use floorcast_core::plane::{Plane, Signal};
use floorcast_sip::{Dialog, Hop, Incoming, Input, Message};
use floorcast_wire::floor::{self, Indicator, Kind};
use serde_json::{Value, json};

use crate::lab::*;

const PEOPLE: [&[&str]; 3] = [&["alice", "bob"], &["carol", "eve"], &["dave"]];
const FIRST_PORT: u16 = 5100;

#[derive(Default)]
pub struct Net {
    labs: Vec<Lab>,
    /// Nothing crosses. SIP waits, as if it were sent again and again.
    pub is_cut: bool,
    /// Nothing crosses, and requests time out at once.
    pub is_dead: bool,
    /// The SIP that each site has sent to another.
    pub sip: Vec<(usize, Message)>,
    pub floor: Vec<(usize, floor::Message)>,
    /// Where each INVITE went, and its transaction there, by its From tag.
    invites: HashMap<String, (usize, u64)>,
}

impl Index<usize> for Net {
    type Output = Lab;

    fn index(&self, site: usize) -> &Lab {
        &self.labs[site]
    }
}

impl IndexMut<usize> for Net {
    fn index_mut(&mut self, site: usize) -> &mut Lab {
        &mut self.labs[site]
    }
}

pub fn server(site: usize) -> SocketAddr {
    ([192, 0, 2, 100 + site as u8], FIRST_PORT + site as u16).into()
}

fn site_of(user: &str) -> usize {
    PEOPLE.iter().position(|own| own.contains(&user)).unwrap()
}

impl Net {
    /// `upward` is what each site's settings for its home have beside the address.
    pub fn chain(count: usize, upward: Value) -> Self {
        let mut net = Self::default();
        (0..count).for_each(|site| net.labs.push(Self::lab(site, count, &upward)));
        net.wait(100);
        net
    }

    pub fn pair() -> Self {
        Self::chain(2, json!({}))
    }

    /// A site as it is configured, with no other state.
    pub fn lab(site: usize, count: usize, upward: &Value) -> Lab {
        let mut lab = Lab::at(Some(site as u8), Limits { max_calls: 100, max_legs: 100 });
        let others = USERS.iter().filter(|user| site_of(user) != site);
        let users = others.map(|user| (user.parse().unwrap(), None)).collect();
        lab.provision(Batch { users, ..Batch::default() });
        let mut members: Vec<Value> = PEOPLE[site].iter().map(|user| json!(id(user))).collect();
        if site + 1 < count {
            put_partner(&mut lab, site + 1, json!({"domains": ["test"]}));
            members.push(json!(id(&format!("site{}", site + 1))));
        }
        let home = site.checked_sub(1).map(|above| put_partner(&mut lab, above, upward.clone()));
        let floor = json!({"t1_ms": 600_000, "t2_ms": 600_000});
        for (name, model) in [("chat", "chat"), ("team", "prearranged")] {
            lab.put_group(
                name,
                json!({"model": model, "members": members, "home": home, "floor": floor}),
            );
        }
        lab
    }

    pub fn of(&mut self, user: &str) -> &mut Lab {
        &mut self.labs[site_of(user)]
    }

    pub fn wait(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds.div_ceil(20) {
            for site in 0..self.labs.len() {
                self[site].wait(20);
                self.carry_sip(site);
                self.carry_floor(site);
            }
        }
    }

    /// Lets whatever is under way run its course.
    pub fn settle(&mut self) {
        self.wait(160);
    }

    pub fn dial(&mut self, user: &str, info: floorcast_sip::body::Info) -> Dialog {
        let dialog = self.of(user).dial(user, info, &media(user));
        self.settle();
        dialog
    }

    #[track_caller]
    pub fn join(&mut self, user: &str, group: &str) -> Dialog {
        let mut dialog = self.dial(user, to(group));
        self.of(user).accepted(user, &mut dialog);
        dialog
    }

    pub fn refusal(&mut self, user: &str, info: floorcast_sip::body::Info) -> (u16, Option<u16>) {
        self.dial(user, info);
        verdict(&self.of(user).take(user).unwrap())
    }

    #[track_caller]
    pub fn pick_up(&mut self, user: &str) -> (Dialog, Message) {
        let picked = self.of(user).pick_up(user);
        self.settle();
        picked
    }

    pub fn affiliate(&mut self, users: &[&str], group: &str) {
        users.iter().for_each(|user| self.of(user).affiliate(&[user], group));
        self.settle();
    }

    /// What a Floor Request is answered with.
    pub fn press(&mut self, user: &str) -> Option<Kind> {
        self.press_at(user, Indicator::default())
    }

    pub fn press_at(&mut self, user: &str, indicator: Indicator) -> Option<Kind> {
        self.of(user).datagrams(user);
        self.of(user).press(user, indicator);
        self.settle();
        self.of(user).heard(user).map(|message| message.kind)
    }

    pub fn release(&mut self, user: &str) {
        self.of(user).release(user);
        self.settle();
    }

    /// Whom a user was last told has the floor.
    pub fn talker_for(&mut self, user: &str) -> Option<String> {
        self.of(user).heard(user)?.granted_party().map(Into::into)
    }

    /// The user takes the floor, each listener is told so, and the user releases it.
    #[track_caller]
    pub fn talk(&mut self, user: &str, listeners: &[&str]) {
        assert_eq!(self.press(user), Some(Kind::Granted));
        for listener in listeners {
            assert_eq!(self.talker_for(listener), Some(id(user).to_string()), "{listener}");
        }
        self.release(user);
    }

    /// How many requests a site has sent to others outside a dialog.
    pub fn began(&self, site: usize, method: &str) -> usize {
        let is_first =
            |own: &Message| own.status() == 0 && own.method() == method && own.tag("To").is_none();
        self.sip.iter().filter(|(from, own)| *from == site && is_first(own)).count()
    }

    #[track_caller]
    pub fn is_empty(&mut self) {
        self.settle();
        self.labs.iter_mut().for_each(Lab::is_empty);
    }

    fn carry_sip(&mut self, from: usize) {
        if self.is_cut {
            return;
        }
        let sent: Vec<_> = self[from].sent.extract_if(.., |(port, _)| *port < 6000).collect();
        for (port, message) in sent {
            let to = usize::from(port - FIRST_PORT);
            self.sip.push((from, message.clone()));
            let input = match (message.status(), message.method()) {
                (0, "ACK") if !self.is_dead => Input::Ack(message),
                (0, method) if self.is_dead => {
                    if method != "ACK" {
                        self[from].respond(&message, 408);
                    }
                    continue;
                }
                (0, _) => Input::Request(self.incoming(from, to, message)),
                _ => Input::Response(message),
            };
            self[to].input(input);
        }
        for tag in take(&mut self[from].cancelled) {
            if let Some((to, transaction)) = self.invites.remove(&tag) {
                self[to].input(Input::Cancelled(transaction));
            }
        }
    }

    fn incoming(&mut self, from: usize, to: usize, message: Message) -> Incoming {
        self[to].transaction += 1;
        let (transaction, source) = (self[to].transaction, server(from));
        self.invites.insert(message.tag("From").unwrap().into(), (to, transaction));
        let back = Hop {
            from: listener(),
            connection: None,
            to: Some((source.ip().to_string(), source.port())),
        };
        Incoming { message, transaction, source, is_trusted: false, back }
    }

    fn carry_floor(&mut self, from: usize) {
        let datagrams = &mut self[from].plane().datagrams;
        let sent: Vec<_> =
            datagrams.extract_if(.., |(port, _)| !(6000..7000).contains(port)).collect();
        let is_open = !self.is_cut && !self.is_dead;
        for (port, datagram) in sent.into_iter().filter(|&(port, _)| is_open && port > 0) {
            self.floor.extend(floor::messages(&datagram).flatten().map(|own| (from, own)));
            let lab = &mut self[usize::from(port / 10_000 - 2)];
            let (now, plane) = (lab.now, &*lab.plane());
            let is_there = |leg: &_| plane.connection(*leg).unwrap().gateway_floor.port() == port;
            if let Some(leg) = plane.legs.keys().copied().find(is_there) {
                _ = lab.exchange.board().handle_signal(leg, Signal::Floor(datagram), now);
            }
        }
    }
}

/// Returns the partner's ID.
pub fn put_partner(lab: &mut Lab, site: usize, mut settings: Value) -> Value {
    settings["address"] = json!(server(site));
    let name = format!("site{site}");
    lab.put_user(&name, json!({"partner": settings}));
    json!(id(&name))
}
