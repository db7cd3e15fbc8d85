//! A link on a runtime of its own, used from a plain thread as the daemon uses it.

use std::io::{Write, stderr};
use std::net::SocketAddr;
use std::time::Duration;
use std::{env, sync, thread};

use floorcast_bmsc::{Bmsc, REALM};
use floorcast_diameter::mb2::{self, BearerId, Qos};
use floorcast_diameter::rx::{Flow, Session};
use floorcast_diameter::{Application, Event, Failure, Link, Mb2, Settings};
use floorcast_rig::PATIENCE;

pub const QOS: Qos =
    Qos { qci: 65, bit_rate: 48_000, priority: 5, may_preempt: true, preemptable: false };

pub fn settings(peer: SocketAddr) -> Settings {
    Settings {
        peer: peer.to_string(),
        origin_host: "gateway.ptt.example".into(),
        origin_realm: "ptt.example".into(),
        destination_realm: REALM.into(),
        destination_host: None,
        watchdog: PATIENCE * 2,
        request_timeout: PATIENCE,
        reconnect: Duration::from_millis(10),
    }
}

pub fn session(id: u64, ue: &str, gateway: &str) -> Session {
    let (ue, gateway) = (ue.parse().unwrap(), gateway.parse().unwrap());
    let flow = |offset: u16, bit_rate| Flow {
        ue: SocketAddr::new(ue, 4000 + offset),
        gateway: SocketAddr::new(gateway, 16384 + offset),
        bit_rate,
    };
    Session {
        id,
        subscriber: "sip:ada@ptt.example".into(),
        ue,
        audio: flow(0, 41_000),
        floor: Some(flow(2, 8_000)),
        priority: 3,
        mcptt_identifier: "mcpttp".into(),
    }
}

/// Whether a test must be skipped for want of a program. In CI that is a failure.
pub fn lacks(program: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let absent = !env::split_paths(&path).any(|folder| folder.join(program).is_file());
    absent && skip(&format!("{program} is not installed"))
}

pub fn skip(why: &str) -> bool {
    assert!(env::var_os("CI").is_none_or(|value| value.is_empty() || value == "false"), "{why}");
    // The harness would swallow `eprintln!`.
    writeln!(stderr(), "SKIPPED: {why}").is_ok()
}

pub struct Gateway<A: Application> {
    pub link: Link<A>,
    events: sync::mpsc::Receiver<Event<A>>,
}

impl<A: Application> Gateway<A> {
    pub fn start(settings: Settings) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (link, mut source) = runtime.block_on(async { Link::start(settings) });
        let (sink, events) = sync::mpsc::channel();
        thread::spawn(move || {
            runtime.block_on(async {
                while let Some(event) = source.recv().await {
                    _ = sink.send(event);
                }
            });
        });
        Self { link, events }
    }

    pub fn up(settings: Settings) -> Self {
        let gateway = Self::start(settings);
        assert!(matches!(gateway.next(), Event::Up));
        gateway
    }

    pub fn next(&self) -> Event<A> {
        self.events.recv_timeout(PATIENCE).expect("an event comes")
    }

    /// A failing connection may be reported more than once, for different reasons.
    pub fn next_but_down(&self) -> Event<A> {
        let mut events = std::iter::repeat_with(|| self.next()).take(100);
        events.find(|event| !matches!(event, Event::Down(_))).unwrap()
    }

    pub fn ask(&self, request: A::Request) -> Result<A::Answer, Failure> {
        self.link.send(7, request).unwrap();
        match self.next() {
            Event::Answer { tag: 7, result } => result,
            other => panic!("{other:?} is not the answer"),
        }
    }

    /// Drops the link, and returns the events that were still to come.
    pub fn stop(self) -> Vec<Event<A>> {
        drop(self.link);
        std::iter::from_fn(|| self.events.recv_timeout(PATIENCE * 2).ok()).collect()
    }
}

impl Gateway<Mb2> {
    pub fn with_bmsc() -> (Self, Bmsc) {
        let bmsc = Bmsc::start(Default::default()).unwrap();
        (Self::up(settings(bmsc.address())), bmsc)
    }

    pub fn start_bearer(&self, areas: &[u16]) -> (BearerId, SocketAddr) {
        match self.ask(mb2::Request::Start { tmgi: None, areas: areas.into(), qos: QOS }) {
            Ok(mb2::Answer::Started { bearer, tunnel, .. }) => (bearer, tunnel),
            other => panic!("{other:?} is not a bearer"),
        }
    }
}
