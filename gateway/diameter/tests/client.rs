//! The client and its connections, on a simulated clock against a scripted peer.

use std::mem::take;
use std::time::{Duration, Instant};

use floorcast_diameter::client::{Client, Output};
use floorcast_diameter::dictionary::{application, avp, command, result};
use floorcast_diameter::mb2::{Answer, Request};
use floorcast_diameter::{Avp, Error, Event, Failure, Mb2, Message, Reason, Refusal, Settings};

struct Stage {
    client: Client<Mb2, u64>,
    now: Instant,
    sent: Vec<Message>,
    events: Vec<Event<Mb2>>,
    connects: usize,
}

impl Stage {
    fn new() -> Self {
        let settings = Settings {
            peer: String::new(),
            origin_host: "gateway".into(),
            origin_realm: "here".into(),
            destination_realm: "there".into(),
            destination_host: None,
            watchdog: Duration::from_secs(30),
            request_timeout: Duration::from_secs(5),
            reconnect: Duration::from_secs(4),
        };
        let now = Instant::now();
        Self {
            client: Client::new(settings, 1, now),
            now,
            sent: vec![],
            events: vec![],
            connects: 0,
        }
    }

    fn up() -> Self {
        let mut stage = Self::new();
        stage.greet("bmsc", application::MB2C, 1);
        assert_eq!(stage.events(), [Event::Up]);
        stage
    }

    fn greet(&mut self, host: &str, application: u32, state: u32) {
        self.wait();
        self.client.handle_connected([127, 0, 0, 1].into(), self.now);
        let offer = [avp::AUTH_APPLICATION_ID.u32(application), avp::ORIGIN_STATE_ID.u32(state)];
        self.answer(command::CAPABILITIES_EXCHANGE, host, offer);
    }

    fn collect(&mut self) {
        while let Some(output) = self.client.poll() {
            match output {
                Output::Connect => self.connects += 1,
                Output::Transmit(bytes) => self.sent.push(Message::decode(&bytes).unwrap()),
                Output::Close => {}
                Output::Answer(tag, result) => self.events.push(Event::Answer { tag, result }),
                Output::Event(event) => self.events.push(event),
            }
        }
    }

    fn events(&mut self) -> Vec<Event<Mb2>> {
        self.collect();
        take(&mut self.events)
    }

    /// The oldest message that has not been looked at.
    fn sent(&mut self) -> Message {
        self.collect();
        self.sent.remove(0)
    }

    /// Goes to the next deadline, and returns how many seconds away it was.
    fn wait(&mut self) -> u64 {
        let deadline = self.client.deadline().unwrap();
        let waited = deadline - std::mem::replace(&mut self.now, deadline);
        self.client.handle_timeout(deadline);
        waited.as_secs()
    }

    fn receive(&mut self, message: Message) {
        self.client.handle_bytes(&message.encode().unwrap(), self.now);
    }

    fn answer(&mut self, command: u32, host: &str, avps: impl IntoIterator<Item = Avp>) {
        let request = self.sent();
        assert_eq!((request.command, request.is_request()), (command, true));
        let origin = [avp::ORIGIN_HOST.octets(host)];
        self.receive(request.answer(result::SUCCESS).with(origin).with(avps));
    }

    fn ask(&mut self, tag: u64) {
        self.client.request(tag, Request::Heartbeat, self.now);
    }
}

fn ended(tag: u64, result: Result<Answer, Failure>) -> Event<Mb2> {
    Event::Answer { tag, result }
}

#[test]
fn a_quiet_peer_is_probed_then_suspected_then_left() {
    let mut stage = Stage::up();
    assert!((28..=32).contains(&stage.wait()));
    assert_eq!(stage.sent().command, command::DEVICE_WATCHDOG);
    stage.now = stage.client.deadline().unwrap() - Duration::from_secs(1);
    stage.ask(1);
    stage.wait();
    stage.ask(2);
    let lost = |tag| ended(tag, Err(Failure::LinkDown));
    assert_eq!(stage.events(), [lost(1), Event::Down(Reason::Silent), lost(2)]);
    stage.wait();
    assert_eq!((stage.wait(), stage.events(), stage.connects), (4, vec![], 2));
}

#[test]
fn a_suspect_peer_that_speaks_is_trusted_again() {
    let mut stage = Stage::up();
    stage.wait();
    stage.wait();
    stage.answer(command::DEVICE_WATCHDOG, "bmsc", []);
    assert_eq!(stage.events(), [Event::Down(Reason::Silent), Event::Up]);
}

#[test]
fn reconnecting_backs_off_and_ends_with_three_watchdogs() {
    let mut stage = Stage::up();
    let waits = [(); 5].map(|()| {
        stage.client.handle_lost("refused".into(), stage.now);
        stage.wait()
    });
    assert_eq!(waits, [4, 8, 16, 30, 30]);
    assert_eq!(stage.wait(), 5);
    let reasons = [Reason::Transport("refused".into()), Reason::Silent];
    assert_eq!(stage.events(), reasons.map(Event::Down));
    stage.greet("bmsc", application::MB2C, 1);
    for _ in 0..3 {
        assert_eq!(stage.events(), []);
        stage.answer(command::DEVICE_WATCHDOG, "bmsc", []);
    }
    assert_eq!(stage.events(), [Event::Up]);
    stage.client.handle_lost("reset".into(), stage.now);
    assert_eq!(stage.wait(), 4);
}

#[test]
fn answers_find_their_requests_in_any_order_and_only_once() {
    let mut stage = Stage::up();
    let [first, second, third, fourth] = [1, 2, 3, 4].map(|tag| {
        stage.ask(tag);
        stage.sent()
    });
    stage.receive(third.answer(3002));
    stage.receive(first.answer(result::SUCCESS));
    stage.receive(first.answer(result::SUCCESS));
    stage.receive(Message { command: 9, ..fourth.answer(result::SUCCESS) });
    assert_eq!(stage.wait(), 5);
    stage.receive(second.answer(result::SUCCESS));
    let expected = [
        ended(3, Err(Failure::Refused(Refusal::Result(3002)))),
        ended(1, Ok(Answer::Alive)),
        ended(4, Err(Failure::Malformed(Error::Command(9)))),
        ended(2, Err(Failure::TimedOut)),
    ];
    assert_eq!(stage.events(), expected);
}

#[test]
fn behind_a_relay_only_the_server_can_restart() {
    let mut stage = Stage::new();
    stage.greet("relay", application::RELAY, 1);
    stage.wait();
    stage.answer(command::DEVICE_WATCHDOG, "relay", [avp::ORIGIN_STATE_ID.u32(2)]);
    for (tag, host, counter) in [(1, "one", 5), (2, "two", 8), (3, "one", 5), (4, "One", 6)] {
        stage.ask(tag);
        stage.answer(command::GCS_ACTION, host, [avp::RESTART_COUNTER.u32(counter)]);
    }
    let alive = |tag| ended(tag, Ok(Answer::Alive));
    let expected = [Event::Up, alive(1), alive(2), alive(3), Event::Restarted, alive(4)];
    assert_eq!(stage.events(), expected);
}

#[test]
fn each_request_of_the_peer_is_answered() {
    let mut stage = Stage::up();
    let notification = Message::request(application::MB2C, command::GCS_NOTIFICATION);
    let short_tmgi = avp::TMGI_EXPIRY.group([avp::TMGI.octets([1])]);
    for (request, code, flags) in [
        (Message::request(0, command::DEVICE_WATCHDOG), 2001, 0),
        (Message::request(0, 999), 3001, 0x20),
        (Message::request(application::MB2C, 999), 3001, 0x60),
        (Message::request(4, 272), 3007, 0x60),
        (notification.clone().with([short_tmgi]), 5004, 0x40),
        (notification.with([avp::TMGI_EXPIRY.octets([0])]), 5014, 0x40),
    ] {
        let proxy = avp::PROXY_INFO.group([]);
        stage.receive(Message { hop_by_hop: code, ..request }.with([proxy.clone()]));
        let answer = stage.sent();
        assert_eq!(answer.avps.get(avp::RESULT_CODE).unwrap().u32(), Ok(code));
        assert_eq!((answer.flags, answer.hop_by_hop), (flags, code));
        assert!(answer.avps.0.contains(&proxy));
    }
    assert_eq!(stage.events(), []);
}

#[test]
fn a_disconnection_or_a_broken_stream_ends_the_connection() {
    let mut stage = Stage::up();
    let farewell = Message::request(0, command::DISCONNECT_PEER);
    stage.receive(farewell.with([avp::DISCONNECT_CAUSE.u32(1)]));
    assert_eq!(stage.sent().outcome(), Ok(()));
    assert_eq!(stage.events(), [Event::Down(Reason::Disconnected(1))]);

    let mut stage = Stage::up();
    stage.client.handle_bytes(b"HTTP/1.1 400", stage.now);
    assert_eq!(stage.events(), [Event::Down(Reason::Protocol(Error::Version(b'H')))]);
}

#[test]
fn shutting_down_takes_leave_and_waits_only_so_long() {
    let mut stage = Stage::up();
    stage.ask(1);
    stage.client.shut_down(stage.now);
    stage.answer(command::GCS_ACTION, "bmsc", []);
    assert_eq!(stage.sent().command, command::DISCONNECT_PEER);
    assert_eq!(stage.wait(), 5);
    assert_eq!(stage.events(), [ended(1, Ok(Answer::Alive)), Event::Down(Reason::Shutdown)]);
    assert_eq!(stage.client.deadline(), None);
}
