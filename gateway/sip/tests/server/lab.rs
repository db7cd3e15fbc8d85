//! A server with five registered users, a chat group `chat` and a pre-arranged group `team`.

use std::net::SocketAddr;
use std::time::Duration;

use floorcast_core::directory::Batch;
use floorcast_core::exchange::{Exchange, Flags, Format, Media, Payload, Rules};
use floorcast_core::ledger::Records;
use floorcast_core::plane::Signal;
use floorcast_core::spec::LegSpec;
use floorcast_core::{Clock, Id, LegId, Limits, Stamp, Switchboard, Time};
use floorcast_sip::body::presence::Presence;
use floorcast_sip::body::{Content, Info, Layout};
use floorcast_sip::*;
use floorcast_wire::floor::{self, Field, Indicator, Kind};
use serde_json::{Value, json};

use crate::plane::Notes;

pub const USERS: [&str; 5] = ["alice", "bob", "carol", "dave", "eve"];
pub const EMERGENCY: Flags = Flags { emergency: Some(true), imminent_peril: None, alert: None };

pub fn id(name: &str) -> Id {
    format!("sip:{name}@test").parse().unwrap()
}

pub fn address(user: &str) -> SocketAddr {
    ([192, 0, 2, 9], 6000 + 10 * USERS.iter().position(|own| *own == user).unwrap_or(9) as u16)
        .into()
}

pub fn listener() -> Listener {
    Listener { transport: Transport::Udp, address: ([192, 0, 2, 1], 5060).into() }
}

pub fn media(user: &str) -> Media {
    let at = |offset| SocketAddr::new(address(user).ip(), address(user).port() + offset);
    let formats = vec![Format::new(96, "AMR-WB", 16_000), Format::new(0, "PCMU", 8000)];
    Media { floor: Some(at(4)), ..Media::new(at(2), formats) }
}

pub fn sdp(media: &Media) -> Payload {
    Layout::of(media).write(media, 1, 1)
}

/// For a call to this user or group.
pub fn to(name: &str) -> Info {
    Info { request_uri: Some(id(name)), ..Info::default() }
}

pub fn content(message: &Message) -> Content {
    Content::of(message).unwrap()
}

/// The status, and the number of any Warning's text.
pub fn verdict(response: &Message) -> (u16, Option<u16>) {
    let text = response.header("Warning").and_then(|warning| warning.split('"').nth(1));
    (response.status(), text.and_then(|text| text.split(' ').next()?.parse().ok()))
}

pub struct Lab {
    pub exchange: Exchange<Notes>,
    pub agent: Agent,
    pub now: Time,
    pub records: Records,
    /// What the server has sent, after the port that it is for.
    pub sent: Vec<(u16, Message)>,
    pub cancelled: Vec<String>,
    pub is_trusting: bool,
    pub transaction: u64,
    tokens: Tokens,
    site: Option<u8>,
}

impl Lab {
    pub fn new() -> Self {
        Self::with_limits(Limits { max_calls: 100, max_legs: 100 })
    }

    pub fn with_limits(limits: Limits) -> Self {
        Self::at(None, limits)
    }

    /// With a site, it is one of several, and its service identity is `siteN`.
    pub fn at(site: Option<u8>, limits: Limits) -> Self {
        let mut lab = Self::open(site, limits, Records::new(), Time(1));
        USERS.iter().for_each(|user| lab.put_user(user, json!({})));
        lab.put_group("chat", json!({}));
        lab.put_group("team", json!({"model": "prearranged"}));
        for user in USERS {
            let register = lab.approach(user, user).request("REGISTER");
            assert_eq!(lab.ask(user, register).status(), 200);
        }
        lab
    }

    /// A server with what this one has stored.
    pub fn restarted(&self) -> Self {
        let mut lab = Self::open(
            self.site,
            Limits { max_calls: 100, max_legs: 100 },
            self.records.clone(),
            self.now,
        );
        lab.flush();
        lab
    }

    fn open(site: Option<u8>, limits: Limits, records: Records, now: Time) -> Self {
        let mut notes = Notes::default();
        notes.site = site;
        let board = Switchboard::new(notes, limits);
        let clock = Clock { origin: Stamp(1 << 40) };
        let mut exchange = Exchange::open(board, Rules::default(), clock, &records, now).unwrap();
        let settings = agent::Settings {
            listeners: vec![listener()],
            service: id(&site.map_or("mcptt".into(), |site| format!("site{site}"))),
            core: None,
            session_expires: 1800,
        };
        let seed = |side: &str| {
            Tokens::new(format!("{side} {site:?} {now:?} {}", records.len()).as_bytes())
        };
        let mut agent = Agent::open(settings, seed("server"), &records).unwrap();
        agent.with(&mut exchange).resume();
        let (sent, cancelled, tokens) = (Vec::new(), Vec::new(), seed("clients"));
        Self {
            exchange,
            agent,
            now,
            records,
            sent,
            cancelled,
            is_trusting: true,
            transaction: 0,
            tokens,
            site,
        }
    }

    pub fn put_user(&mut self, name: &str, mut settings: Value) {
        settings["id"] = json!(id(name));
        let users = vec![(name.parse().unwrap(), Some(serde_json::from_value(settings).unwrap()))];
        self.provision(Batch { users, ..Batch::default() });
    }

    /// All but Eve are members, unless `settings` say who is.
    pub fn put_group(&mut self, name: &str, mut settings: Value) {
        settings["id"] = json!(id(name));
        if settings["members"].is_null() {
            settings["members"] = USERS[..4].iter().map(|user| json!(id(user))).collect();
        }
        let groups = vec![(name.parse().unwrap(), Some(serde_json::from_value(settings).unwrap()))];
        self.provision(Batch { groups, ..Batch::default() });
    }

    pub fn provision(&mut self, batch: Batch) {
        self.exchange.provision(batch).unwrap();
        self.flush();
    }

    pub fn input(&mut self, input: Input) {
        self.agent.with(&mut self.exchange).handle_input(input);
        self.flush();
    }

    /// Collects the server's outputs, and lets the work that it paces be done.
    pub fn flush(&mut self) {
        self.wait(5);
    }

    pub fn wait(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        loop {
            self.exchange.advance(self.now);
            while let Some(command) = self.agent.with(&mut self.exchange).poll_command() {
                match command {
                    Command::Cancel(tag) => self.cancelled.push(tag),
                    Command::Respond(_, hop, message) | Command::Send(hop, message) => {
                        let message = Message::parse(&message.encode().unwrap()).unwrap();
                        self.sent.push((hop.to.unwrap().1, message));
                    }
                }
            }
            while self.exchange.poll_event().is_some() {}
            if self.exchange.handle_timeout()
                || self.agent.with(&mut self.exchange).handle_timeout()
            {
                continue;
            }
            let agent = self.agent.next_deadline().map(|due| self.exchange.clock().time(due));
            let next = [self.exchange.next_deadline(), agent, Some(end)]
                .into_iter()
                .flatten()
                .min()
                .unwrap();
            if self.now == end {
                break;
            }
            assert!(next > self.now, "a deadline is due and nothing acts on it");
            self.now = next;
        }
        let mut changes = Vec::new();
        self.exchange.save(&mut changes);
        self.agent.save(&mut changes);
        for (key, value) in changes {
            match value {
                Some(value) => self.records.insert(key, value),
                None => self.records.remove(&key),
            };
        }
    }

    pub fn approach(&mut self, user: &str, target: &str) -> Dialog {
        let from = format!("<{}>;tag={}", id(user), self.tokens.token());
        let hop = Hop { from: listener(), connection: None, to: None };
        Dialog::begin(
            self.tokens.token(),
            from,
            format!("<{}>", id(target)),
            id(target).to_string(),
            hop,
        )
    }

    fn incoming(&mut self, user: &str, message: Message) -> Incoming {
        let source = address(user);
        let back = Hop {
            from: listener(),
            connection: None,
            to: Some((source.ip().to_string(), source.port())),
        };
        self.transaction += 1;
        Incoming {
            message,
            transaction: self.transaction,
            source,
            is_trusted: self.is_trusting,
            back,
        }
    }

    pub fn send(&mut self, user: &str, request: Message) {
        let incoming =
            self.incoming(user, request.with("Contact", format_args!("<sip:{}>", address(user))));
        self.input(Input::Request(incoming));
    }

    /// Sends a request that is answered at once.
    pub fn ask(&mut self, user: &str, request: Message) -> Message {
        let ids = |message: &Message| {
            ["Call-ID", "CSeq"].map(|name| message.header(name).map(str::to_owned))
        };
        let asked = ids(&request);
        self.send(user, request);
        let at = self.sent.iter().position(|(_, own)| own.status() != 0 && ids(own) == asked);
        self.sent.remove(at.expect("there is no response")).1
    }

    pub fn take(&mut self, user: &str) -> Option<Message> {
        let at = self.sent.iter().position(|(port, _)| *port == address(user).port())?;
        Some(self.sent.remove(at).1)
    }

    /// The next message for a user, which must be a request with this method.
    #[track_caller]
    pub fn expect(&mut self, user: &str, method: &str) -> Message {
        let message =
            self.take(user).unwrap_or_else(|| panic!("{user} got no {method}: {:#?}", self.sent));
        assert_eq!((message.status(), message.method()), (0, method), "{message:#?}");
        message
    }

    #[track_caller]
    pub fn is_quiet(&self) {
        assert!(self.sent.is_empty(), "{:#?}", self.sent);
    }

    pub fn dial(&mut self, user: &str, info: Info, media: &Media) -> Dialog {
        let mut dialog = self.approach(user, "mcptt");
        self.send(user, dialog.request("INVITE").containing([sdp(media), info.write()]));
        dialog
    }

    /// Takes the 200 of an INVITE, and acknowledges it.
    #[track_caller]
    pub fn accepted(&mut self, user: &str, dialog: &mut Dialog) -> Message {
        let is_answer =
            |(port, own): &(u16, Message)| *port == address(user).port() && own.status() != 0;
        let response = self.sent.remove(self.sent.iter().position(is_answer).expect("no answer")).1;
        assert_eq!(response.status(), 200, "{response:#?}");
        dialog.confirm(&response, &[]);
        self.acknowledge(dialog, &response, None);
        response
    }

    /// Sends the ACK of a 200, with the answer if that made the offer.
    pub fn acknowledge(&mut self, dialog: &Dialog, accepted: &Message, answer: Option<&Media>) {
        let Command::Send(_, ack) = dialog.ack(accepted) else { unreachable!() };
        self.input(Input::Ack(ack.containing(answer.map(sdp))));
    }

    #[track_caller]
    pub fn join(&mut self, user: &str, group: &str) -> Dialog {
        let mut dialog = self.dial(user, to(group), &media(user));
        self.accepted(user, &mut dialog);
        dialog
    }

    /// What a call that fails is answered with.
    pub fn refusal(&mut self, user: &str, info: Info) -> (u16, Option<u16>) {
        self.dial(user, info, &media(user));
        verdict(&self.take(user).unwrap())
    }

    pub fn respond(&mut self, request: &Message, status: u16) {
        self.input(Input::Response(request.response(status).tagged("theirs")));
    }

    /// Accepts an INVITE with this media, and takes its ACK.
    #[track_caller]
    pub fn accept(&mut self, user: &str, invite: &Message, media: &Media) -> Dialog {
        let tag = self.tokens.token();
        let dialog = Dialog::accept(&self.incoming(user, invite.clone()), &tag, &[]).unwrap();
        let response = invite
            .response(200)
            .tagged(&tag)
            .with("Contact", format_args!("<sip:{}>", address(user)));
        self.input(Input::Response(response.containing([sdp(media)])));
        self.expect(user, "ACK");
        dialog
    }

    /// Accepts the INVITE that waits for a user, and returns it with its dialog.
    #[track_caller]
    pub fn pick_up(&mut self, user: &str) -> (Dialog, Message) {
        let invite = self.expect(user, "INVITE");
        (self.accept(user, &invite, &media(user)), invite)
    }

    /// Sends a re-INVITE, and returns its response.
    pub fn reinvite(
        &mut self,
        user: &str,
        dialog: &mut Dialog,
        flags: Flags,
        media: &Media,
    ) -> Message {
        let info = Info { flags, ..Info::default() };
        let response =
            self.ask(user, dialog.request("INVITE").containing([info.write(), sdp(media)]));
        self.acknowledge(dialog, &response, None);
        response
    }

    pub fn hang_up(&mut self, user: &str, dialog: &mut Dialog) {
        assert_eq!(self.ask(user, dialog.request("BYE")).status(), 200);
    }

    pub fn publication(&mut self, user: &str, subject: &str, groups: &[&str]) -> Message {
        let presence = Presence {
            groups: groups.iter().map(|group| id(group)).collect(),
            ..Presence::default()
        };
        let request = self.approach(user, "mcptt").request("PUBLISH").with("Event", "presence");
        request.containing([to(subject).write(), presence.write(&id(subject), false)])
    }

    pub fn publish(&mut self, user: &str, groups: &[&str]) -> (u16, Option<u16>) {
        let request = self.publication(user, user, groups);
        verdict(&self.ask(user, request))
    }

    pub fn affiliate(&mut self, users: &[&str], group: &str) {
        users.iter().for_each(|user| assert_eq!(self.publish(user, &[group]), (200, None)));
    }

    pub fn plane(&mut self) -> &mut Notes {
        self.exchange.board().plane()
    }

    /// A user's newest leg.
    pub fn leg(&mut self, user: &str) -> Option<(LegId, LegSpec)> {
        let mut legs = self.plane().legs.iter().rev();
        legs.find(|(_, (_, spec))| spec.user == *id(user).uri())
            .map(|(&leg, (_, spec))| (leg, spec.clone()))
    }

    pub fn signal(&mut self, user: &str, datagram: Vec<u8>) {
        if let Some((leg, _)) = self.leg(user) {
            self.exchange.board().handle_signal(leg, Signal::Floor(datagram), self.now).unwrap();
            self.flush();
        }
    }

    pub fn press(&mut self, user: &str, indicator: Indicator) {
        self.signal(
            user,
            floor::Message::new(Kind::Request, 1).with(Field::Indicator(indicator)).encode(),
        );
    }

    pub fn release(&mut self, user: &str) {
        self.signal(user, floor::Message::new(Kind::Release, 1).encode());
    }

    /// What has come on a user's floor channel since the last call.
    pub fn datagrams(&mut self, user: &str) -> Vec<Vec<u8>> {
        let port = address(user).port() + 4;
        self.plane()
            .datagrams
            .extract_if(.., |(own, _)| *own == port)
            .map(|(_, datagram)| datagram)
            .collect()
    }

    /// The latest floor message among them.
    pub fn heard(&mut self, user: &str) -> Option<floor::Message> {
        self.datagrams(user).iter().flat_map(|datagram| floor::messages(datagram).flatten()).last()
    }

    /// Who holds the floor of a call.
    pub fn talkers(&mut self, call: &str) -> Vec<String> {
        let talkers = self.exchange.board().call(call, self.now).unwrap().floor.talkers;
        talkers
            .iter()
            .map(|talker| talker.leg.as_str().split(':').next().unwrap().to_owned())
            .collect()
    }

    /// How many legs a call has.
    pub fn size(&mut self, call: &str) -> Option<usize> {
        self.exchange.board().size_of(call)
    }

    #[track_caller]
    pub fn is_empty(&mut self) {
        let held =
            (self.plane().calls.len(), self.plane().legs.len(), self.exchange.session_count());
        assert_eq!((held, self.agent.dialog_count()), ((0, 0, 0), 0));
        let tables = ["exchange/", "session/", "dialog/"];
        assert_eq!(
            self.records.keys().find(|key| tables.iter().any(|own| key.starts_with(own))),
            None
        );
    }
}
