//! Sites, their users, and the links between them. Each site has one call, `c`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use floorcast_core::plane::Signal;
use floorcast_core::{Error, Limits, Switchboard, Time};
use floorcast_wire::floor::{self, Field, Kind, Message};
use floorcast_wire::rtcp;
use rand::prelude::*;
use rand::rngs::SmallRng;
use serde_json::{Value, json};

use crate::plane::Model;

/// The clock's step, and the delay of every link.
const STEP_MS: u64 = 10;

pub struct Net {
    pub sites: Vec<Switchboard<Model>>,
    pub now: Time,
    /// Pairs of sites: what the first sends to the second is lost.
    pub cuts: BTreeSet<(usize, usize)>,
    /// The share of floor datagrams that trunks lose.
    pub loss: f64,
    pub rng: SmallRng,
    /// The floor messages that trunks have carried, with the sites from and to.
    pub carried: Vec<(usize, usize, Message)>,
    pub events: Vec<(usize, Value)>,
    calls: Vec<Value>,
    /// Each user's site, and its one address.
    users: BTreeMap<String, (usize, SocketAddr)>,
    inboxes: BTreeMap<SocketAddr, Vec<Message>>,
    flying: VecDeque<(SocketAddr, SocketAddr, Vec<u8>)>,
}

pub fn ip(site: usize) -> IpAddr {
    [192, 0, 2, site as u8].into()
}

fn site_of(address: SocketAddr) -> Option<usize> {
    (0..16).find(|&site| ip(site) == address.ip())
}

fn merged(mut base: Value, more: &Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

/// A message in a few words.
pub fn gist(message: &Message) -> String {
    let detail = match message.kind {
        Kind::Granted => format!(" {}s", message.duration().unwrap()),
        Kind::Taken => format!(" {}", message.granted_party().unwrap()),
        Kind::Deny | Kind::Revoke => format!(" {}", message.cause().unwrap()),
        Kind::QueuePositionInfo => format!(" {}", message.queue_position().unwrap().0),
        _ => String::new(),
    };
    format!("{:?}{detail}", message.kind)
}

impl Net {
    /// Sites that are not linked yet. Site 0 has this policy, and the others the default one.
    pub fn new(count: usize, policy: Value) -> Self {
        let limits = Limits { max_calls: 1, max_legs: 1000 };
        let mut net = Self {
            sites: (0..count).map(|site| Switchboard::new(Model::new(ip(site)), limits)).collect(),
            now: Time(1),
            cuts: BTreeSet::new(),
            loss: 0.0,
            rng: SmallRng::seed_from_u64(0),
            carried: Vec::new(),
            events: Vec::new(),
            calls: vec![json!({"group": "sip:group", "floor": {"c7": 1}}); count],
            users: BTreeMap::new(),
            inboxes: BTreeMap::new(),
            flying: VecDeque::new(),
        };
        net.calls[0]["floor"] = merged(json!({"c7": 1, "t1_ms": 600_000}), &policy);
        (0..count).for_each(|site| net.put_call(site, json!({})).unwrap());
        net
    }

    /// Site 0 arbitrates. Each further site hangs from the one that `parents` gives it, and has
    /// these `upstream` settings. A user such as `1a` is on site 1; all may queue.
    pub fn tree(parents: &[usize], policy: Value, upstream: Value, users: &[&str]) -> Self {
        let mut net = Self::new(parents.len() + 1, policy);
        for (index, &parent) in parents.iter().enumerate() {
            net.link(index + 1, parent, &upstream, &json!({"priority": 255}));
        }
        users.iter().for_each(|user| net.join(user, json!({"queueing": true, "priority": 9})));
        net.wait(100);
        net.forget();
        net
    }

    pub fn put_call(&mut self, site: usize, more: Value) -> Result<(), Error> {
        let spec = merged(self.calls[site].clone(), &more);
        let parsed = serde_json::from_value(spec.clone()).unwrap();
        self.sites[site].put_call(&"c".parse().unwrap(), parsed, self.now)?;
        self.calls[site] = spec;
        Ok(())
    }

    pub fn put_leg(&mut self, site: usize, name: &str, spec: Value) -> Result<Value, Error> {
        let spec = serde_json::from_value(merged(json!({"user": format!("sip:{name}")}), &spec));
        self.sites[site].put_leg("c", &name.parse().unwrap(), spec.unwrap(), self.now)?;
        Ok(json!(self.sites[site].leg("c", name)?))
    }

    /// The three requests that make a trunk.
    pub fn link(&mut self, site: usize, parent: usize, upstream: &Value, leg: &Value) {
        let ends =
            |of: &Value, more| merged(json!({"media": of["media"], "floor": of["floor"]}), more);
        let nowhere = json!({"media": "0.0.0.0:0", "floor": "0.0.0.0:0"});
        self.put_call(site, json!({"upstream": nowhere})).unwrap();
        let spec = ends(&self.view(site)["trunk"], leg);
        let made = self.put_leg(parent, &format!("site{site}"), spec).unwrap();
        self.put_call(site, json!({"upstream": ends(&made, upstream)})).unwrap();
    }

    pub fn join(&mut self, user: &str, settings: Value) {
        let site = user[..1].parse().unwrap();
        let address = ([198, 51, 100, 1], 1 + self.users.len() as u16).into();
        let (_, address) = *self.users.entry(user.into()).or_insert((site, address));
        let spec = merged(json!({"media": address, "floor": address}), &settings);
        self.put_leg(site, user, spec).unwrap();
    }

    pub fn view(&self, site: usize) -> Value {
        json!(self.sites[site].call("c", self.now).unwrap())
    }

    pub fn state(&self, site: usize) -> Value {
        self.view(site)["trunk"]["state"].clone()
    }

    /// The users in a site's `talkers` or `queue`.
    pub fn listed(&self, site: usize, list: &str) -> String {
        let view = self.view(site);
        let users = view[list].as_array().unwrap().iter().map(|own| own["user"].as_str().unwrap());
        users.collect::<Vec<_>>().join(" ")
    }

    pub fn post(&mut self, user: &str, datagram: Vec<u8>) {
        let (site, address) = self.users[user];
        let to = self.sites[site].leg("c", user).unwrap().floor;
        self.flying.push_back((address, to, datagram));
    }

    /// Sends a message, and waits for all that follows at once.
    pub fn send(&mut self, user: &str, message: Message) {
        self.post(user, message.encode());
        self.wait(200);
    }

    pub fn request(&self, user: &str, priority: u8) -> Message {
        Message::new(Kind::Request, self.users[user].1.port().into())
            .with(Field::Priority(priority))
    }

    pub fn press(&mut self, user: &str, priority: u8) {
        self.send(user, self.request(user, priority));
    }

    pub fn release(&mut self, user: &str) {
        self.send(user, Message::new(Kind::Release, 0));
    }

    /// Sends one voice packet, and returns who hears it, once for each copy.
    pub fn speak(&mut self, user: &str) -> String {
        let (site, address) = self.users[user];
        let mut copies = vec![(address, self.sites[site].leg("c", user).unwrap().media)];
        let mut heard = Vec::new();
        while let Some((from, to)) = copies.pop() {
            assert!(heard.len() < 1000, "voice goes round in a loop");
            let Some(site) = site_of(to) else {
                heard.extend(
                    self.users.iter().find(|(_, own)| own.1 == to).map(|own| own.0.clone()),
                );
                continue;
            };
            let Some(leg) = self.sites[site].plane().leg_at(to) else { continue };
            let is_cut = site_of(from).is_some_and(|from| self.cuts.contains(&(from, site)));
            let plane = self.sites[site].plane();
            let Some(seat) = plane.legs.get(&leg).filter(|_| !is_cut) else { continue };
            let is_first = seat.activity.is_none();
            let forwarded = plane.forward(leg, self.now);
            let signal = match forwarded {
                Some(_) => is_first.then_some(Signal::VoiceBegan(self.now)),
                None => Some(Signal::StrayVoice),
            };
            copies.extend(forwarded.into_iter().flatten());
            signal.map(|signal| self.sites[site].handle_signal(leg, signal, self.now));
        }
        heard.sort();
        heard.join(" ")
    }

    /// Voice with this SSRC comes to one of a site's media ports.
    pub fn shows_ssrc(&mut self, site: usize, port: SocketAddr, ssrc: u32) {
        let board = &mut self.sites[site];
        let leg = board.plane().leg_at(port).unwrap();
        board.plane().legs.get_mut(&leg).unwrap().ssrc = Some(ssrc);
        board.handle_signal(leg, Signal::VoiceBegan(self.now), self.now).unwrap();
        self.wait(200);
    }

    pub fn wait(&mut self, ms: u64) {
        for _ in 0..ms / STEP_MS {
            for (site, board) in self.sites.iter_mut().enumerate() {
                while board.handle_timeout(self.now) {}
                self.flying.extend(board.plane().sent.drain(..));
                let events = std::iter::from_fn(|| board.poll_event());
                self.events.extend(events.map(|event| (site, json!(event))));
            }
            self.now = self.now + Duration::from_millis(STEP_MS);
            for (from, to, datagram) in std::mem::take(&mut self.flying) {
                self.deliver(from, to, datagram);
            }
        }
    }

    fn deliver(&mut self, from: SocketAddr, to: SocketAddr, datagram: Vec<u8>) {
        let messages = floor::messages(&datagram).flatten();
        let is_from_gateway = site_of(from).is_some();
        assert!(!is_from_gateway || rtcp::packets(&datagram).count() == 1, "two in one datagram");
        let Some(site) = site_of(to) else {
            return self.inboxes.entry(to).or_default().extend(messages);
        };
        if let Some(source) = site_of(from) {
            if self.cuts.contains(&(source, site)) || self.rng.random_bool(self.loss) {
                return;
            }
            self.carried.extend(messages.map(|message| (source, site, message)));
        }
        let board = &mut self.sites[site];
        let Some(leg) = board.plane().leg_at(to) else { return };
        if board.plane().legs.get(&leg).is_some_and(|seat| seat.spec.floor == Some(from)) {
            _ = board.handle_signal(leg, Signal::Floor(datagram.clone()), self.now);
        }
    }

    pub fn cut(&mut self, one: usize, other: usize) {
        self.cuts.extend([(one, other), (other, one)]);
    }

    pub fn messages(&mut self, user: &str) -> Vec<Message> {
        self.inboxes.remove(&self.users[user].1).unwrap_or_default()
    }

    /// What a user has received since it was last asked.
    pub fn heard(&mut self, user: &str) -> String {
        self.messages(user).iter().map(gist).collect::<Vec<_>>().join(", ")
    }

    /// The messages of one kind that one site has sent another.
    pub fn sent(&self, from: usize, to: usize, kind: Kind) -> Vec<&Message> {
        let between = self.carried.iter().filter(|own| (own.0, own.1) == (from, to));
        between.map(|own| &own.2).filter(|message| message.kind == kind).collect()
    }

    pub fn forget(&mut self) {
        self.inboxes.clear();
        self.carried.clear();
        self.events.clear();
    }
}
