//! Four cores. `g` controls group 900, `v` and `w` are visited, and `h` is home to the users whose
//! numbers begin with 1. Those that begin with 2 are at home in `w`, and the rest in `g`.

use std::collections::{BTreeSet, VecDeque};
use std::mem::take;
use std::net::SocketAddr;
use std::time::Duration;

use floorcast_btrunc::{Desk, Settings, Tcf};
use floorcast_core::floor::Rank;
use floorcast_core::ledger::Records;
use floorcast_core::value::Name;
use floorcast_core::{Clock, Epoch, Limits, Stamp, Switchboard, Time};
use floorcast_sip::{Command, Hop, Incoming, Input, Listener, Message, Tokens, Transport};
use floorcast_wire::floor::{self, Kind};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::plane::Model;

pub const CORES: [&str; 4] = ["g", "h", "v", "w"];
pub const G: usize = 0;
pub const H: usize = 1;
pub const V: usize = 2;
pub const W: usize = 3;

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn from<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}

pub fn address(core: usize) -> SocketAddr {
    ([192, 0, 2, core as u8 + 1], 5060).into()
}

fn listener(core: usize) -> Listener {
    Listener { transport: Transport::Udp, address: address(core) }
}

fn client(user: &str, port: u16) -> SocketAddr {
    ([198, 51, 100, 1], 2 * user.parse::<u16>().unwrap() + port).into()
}

pub struct Core {
    pub tcf: Tcf,
    pub board: Switchboard<Model>,
    records: Records,
}

impl Core {
    fn open(index: usize, records: Records, now: Time) -> Self {
        let others = (0..CORES.len()).filter(|&other| other != index);
        let peers = others.map(|own| format!("{}={}", CORES[own], address(own)).parse().unwrap());
        let settings = Settings {
            peers: peers.collect(),
            listeners: vec![listener(index)],
            heartbeat: Duration::from_secs(2),
        };
        let mut board = Switchboard::new(
            Model::new(address(index).ip()),
            Limits { max_calls: 9, max_legs: 99 },
        );
        board.restore(&records, Epoch { boot: "one".into(), origin: Stamp(0) }, now).unwrap();
        let tokens = Tokens::new(format!("{index} {now:?}").as_bytes());
        let mut tcf = Tcf::open(settings, tokens, Clock::default(), &records).unwrap();
        tcf.with(&mut board, now).resume();
        Self { tcf, board, records }
    }
}

pub struct Net {
    pub cores: Vec<Core>,
    pub now: Time,
    /// The cores that nothing reaches or leaves.
    pub cut: BTreeSet<usize>,
    /// From, to and message.
    pub flying: VecDeque<(usize, usize, Message)>,
    /// The requests that were lost, and when their senders give up.
    lost: Vec<(Time, usize, Message)>,
    pub log: Vec<(usize, usize, Message)>,
    transactions: u64,
}

impl Net {
    /// With the call running at `g`, `v` and `w`, whose trunks are yet to be made.
    pub fn apart(policy: Value) -> Self {
        let now = Time(1_000_000_000);
        let cores = (0..CORES.len()).map(|index| Core::open(index, Records::new(), now)).collect();
        let (cut, flying, lost, log) = Default::default();
        let mut net = Self { cores, now, cut, flying, lost, log, transactions: 0 };
        let mut floor = json!({"t1_ms": 600_000, "t2_ms": 600_000, "c7": 1});
        floor.as_object_mut().unwrap().extend(policy.as_object().unwrap().clone());
        for core in [G, V, W] {
            let call = from(json!({"group": "tel:900", "floor": floor}));
            net.cores[core].board.put_call(&name("c"), call, now).unwrap();
        }
        net.put_group(G, json!({"call": "c"}));
        net.put_group(H, json!({"controller": "g"}));
        [V, W]
            .into_iter()
            .for_each(|core| net.put_group(core, json!({"call": "c", "controller": "g"})));
        for (user, core) in [("301", G), ("101", V), ("102", V), ("201", W)] {
            net.attach(user, core);
            net.join(user, core, json!({}));
        }
        net
    }

    /// The same with the trunks up, and nothing heard yet.
    pub fn new(policy: Value) -> Self {
        let mut net = Self::apart(policy);
        ["v", "w"]
            .into_iter()
            .for_each(|core| net.add_core(core, json!({"priority": 9, "level": "emergency"})));
        net.forget();
        net
    }

    pub fn desk(&mut self, core: usize) -> Desk<'_, Model> {
        let Core { tcf, board, .. } = &mut self.cores[core];
        tcf.with(board, self.now)
    }

    pub fn put_group(&mut self, core: usize, group: Value) {
        self.desk(core).put_group(&name("900"), from(group)).unwrap();
        self.settle();
    }

    pub fn add_core(&mut self, core: &str, part: Value) {
        self.desk(G).set_core(&name("900"), &name(core), Some(from(part))).unwrap();
        self.settle();
    }

    /// Tells every core where a user is.
    pub fn attach(&mut self, user: &str, at: usize) {
        let home = [("1", H), ("2", W)]
            .into_iter()
            .find(|own| user.starts_with(own.0))
            .map_or(G, |own| own.1);
        for (index, core) in self.cores.iter_mut().enumerate() {
            let other = |own: usize| (own != index).then_some(CORES[own]);
            let known =
                json!({"home": other(home), "visiting": other(at), "attached": at == index});
            core.tcf.put_user(&name(user), from(known)).unwrap();
        }
    }

    pub fn join(&mut self, user: &str, core: usize, more: Value) {
        let mut leg = json!({"user": format!("tel:{user}"), "media": client(user, 0), "floor": client(user, 1), "priority": 9});
        leg.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        self.cores[core].board.put_leg("c", &name(user), from(leg), self.now).unwrap();
        self.settle();
    }

    pub fn core_of(&self, user: &str) -> usize {
        self.cores.iter().position(|core| core.board.leg("c", user).is_ok()).unwrap()
    }

    /// Nothing is delivered yet.
    pub fn begin_press(&mut self, user: &str, priority: u8) {
        let (core, rank) = (self.core_of(user), Rank { priority, ..Rank::default() });
        _ = self.cores[core].board.request("c", user, rank, self.now);
        self.collect();
    }

    pub fn begin_release(&mut self, user: &str) {
        self.desk(self.core_of(user)).release(&name("900"), &name(user)).unwrap();
        self.collect();
    }

    pub fn press(&mut self, user: &str, priority: u8) {
        self.begin_press(user, priority);
        self.settle();
    }

    pub fn release(&mut self, user: &str) {
        self.begin_release(user);
        self.settle();
    }

    pub fn restart(&mut self, core: usize) {
        self.collect();
        self.cores[core] = Core::open(core, take(&mut self.cores[core].records), self.now);
        self.settle();
    }

    /// Lets each core work, and stores its changes before its SIP leaves.
    pub fn collect(&mut self) {
        for (index, Core { tcf, board, records }) in self.cores.iter_mut().enumerate() {
            while board.handle_timeout(self.now) || tcf.with(board, self.now).handle_timeout() {}
            std::iter::from_fn(|| board.poll_event()).for_each(|event| tcf.observe(&event));
            tcf.with(board, self.now).work();
            let mut changes = Vec::new();
            board.save(&mut changes);
            tcf.save(&mut changes);
            for (key, value) in changes {
                records.remove(&key);
                records.extend(value.map(|value| (key, value)));
            }
            while let Some(command) = tcf.poll_command() {
                let (hop, message) = match command {
                    Command::Send(hop, request) => {
                        (hop, request.with("Via", format!("SIP/2.0/UDP {}", address(index))))
                    }
                    Command::Respond(_, hop, response) => (hop, response),
                    Command::Cancel(_) => continue,
                };
                assert_eq!(message.lines("Via").count(), 1, "{message:?}");
                let to = (0..CORES.len())
                    .find(|&own| hop.to.as_ref().unwrap().0 == address(own).ip().to_string());
                self.flying.push_back((index, to.unwrap_or(CORES.len()), message));
            }
        }
    }

    /// A message from a core, or from a stranger, whose index is that of no core.
    pub fn deliver(&mut self, (source, to, message): (usize, usize, Message)) {
        let is_request = message.status() == 0 && message.method() != "ACK";
        if self.cut.contains(&source) || self.cut.contains(&to) {
            self.lost
                .extend(is_request.then(|| (self.now + Duration::from_secs(32), source, message)));
            return;
        }
        self.log.push((source, to, message.clone()));
        self.transactions += 1;
        let back = Hop {
            from: listener(to),
            connection: None,
            to: Some((address(source).ip().to_string(), 5060)),
        };
        let input = match (is_request, message.status()) {
            (true, _) => Input::Request(Incoming {
                message,
                transaction: self.transactions,
                source: address(source),
                is_trusted: true,
                back,
            }),
            (false, 0) => Input::Ack(message),
            (false, _) => Input::Response(message),
        };
        // The MCPTT agent gets the rest, and knows no such dialog.
        if let Some(Input::Request(rest)) =
            (to < CORES.len()).then(|| self.desk(to).handle_input(input)).flatten()
        {
            self.flying.push_back((to, source, rest.message.response(481)));
        }
        self.collect();
    }

    pub fn settle(&mut self) {
        self.collect();
        for _ in 0..10_000 {
            let Some(next) = self.flying.pop_front() else { return };
            self.deliver(next);
        }
        panic!("the cores never fall silent");
    }

    pub fn wait(&mut self, ms: u64) {
        for _ in 0..ms / 50 {
            self.now = self.now + Duration::from_millis(50);
            let now = self.now;
            for (_, core, request) in
                self.lost.extract_if(.., |own| own.0 <= now).collect::<Vec<_>>()
            {
                self.desk(core).handle_input(Input::Response(request.response(408)));
            }
            self.settle();
        }
    }

    pub fn forget(&mut self) {
        self.log.clear();
        self.cores.iter_mut().for_each(|core| core.board.plane().sent.clear());
    }

    /// The SIP of these methods since the last call, each as its way, its kind and its verb.
    pub fn signalled(&mut self, methods: &str) -> String {
        let taken = self.log.extract_if(.., |(.., message)| methods.contains(message.method()));
        let lines = taken.map(|(from, to, message)| {
            let kind = if message.status() == 0 {
                message.method().into()
            } else {
                message.status().to_string()
            };
            let is_shown = |own: &&str| {
                !own.contains('=') || own.starts_with("cause") || own.starts_with("UDN")
            };
            let said: Vec<_> = message
                .header("Ptt-Extension")
                .unwrap_or_default()
                .split(';')
                .filter(is_shown)
                .collect();
            format!("{}>{} {kind} {}", CORES[from], CORES[to], said.join(";")).trim().to_owned()
        });
        lines.collect::<Vec<_>>().join(", ")
    }

    /// The floor messages that a user has had since the last call.
    pub fn heard(&mut self, user: &str) -> String {
        let core = self.core_of(user);
        let sent =
            self.cores[core].board.plane().sent.extract_if(.., |own| own.1 == client(user, 1));
        let lines = sent.map(|(.., datagram)| {
            let message = floor::messages(&datagram).next().unwrap().unwrap();
            match message.kind {
                Kind::Taken => format!("Taken {}", message.granted_party().unwrap()),
                Kind::Deny | Kind::Revoke => {
                    format!("{:?} {}", message.kind, message.cause().unwrap())
                }
                Kind::QueuePositionInfo => {
                    format!("Position {}", message.queue_position().unwrap().0)
                }
                kind => format!("{kind:?}"),
            }
        });
        lines.collect::<Vec<_>>().join(", ")
    }

    /// Who gets a voice packet of this user's.
    pub fn speak(&mut self, user: &str) -> String {
        let gateway = self.cores[self.core_of(user)].board.leg("c", user).unwrap().media;
        let (mut packets, mut listeners) = (vec![(client(user, 0), gateway)], Vec::new());
        while let Some((source, to)) = packets.pop() {
            let Some(core) = (0..CORES.len()).find(|&core| address(core).ip() == to.ip()) else {
                listeners.push((to.port() / 2).to_string());
                continue;
            };
            let plane = self.cores[core].board.plane();
            let leg = plane.leg_at(to).filter(|leg| plane.legs[leg].spec.media == source);
            packets.extend(leg.and_then(|leg| plane.forward(leg, self.now)).into_iter().flatten());
        }
        listeners.sort();
        listeners.join(" ")
    }

    pub fn talkers(&self, core: usize) -> String {
        let talkers = self.cores[core].board.call("c", self.now).unwrap().floor.talkers;
        talkers.iter().map(|talker| talker.user.to_string()).collect::<Vec<_>>().join(" ")
    }

    pub fn group(&self, core: usize) -> Value {
        self.cores[core].tcf.view_group(&name("900")).unwrap()
    }
}
