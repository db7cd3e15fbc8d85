//! The Diameter codec, and both clients given whatever a peer may send.
#![no_main]

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use floorcast_diameter::client::{Client, Output};
use floorcast_diameter::dictionary::command::{ABORT_SESSION, GCS_NOTIFICATION, RE_AUTH};
use floorcast_diameter::dictionary::{avp, result};
use floorcast_diameter::mb2::{self, Qos};
use floorcast_diameter::{Application, Mb2, Message, Rx, Settings, rx};

/// Sends `request` on an open link, and has `body` arrive as the AVPs of its answer and of a
/// request with `command`, and then as the stream itself.
fn converse<A: Application>(request: A::Request, command: u32, body: &[u8]) {
    let (second, now) = (Duration::from_secs(1), Instant::now());
    let settings = Settings {
        peer: String::new(),
        origin_host: "a".into(),
        origin_realm: "r".into(),
        destination_realm: "r".into(),
        destination_host: None,
        watchdog: second,
        request_timeout: second,
        reconnect: second,
    };
    let mut client = Client::<A, ()>::new(settings, 1, now);
    let sent = |client: &mut Client<A, ()>| match std::iter::from_fn(|| client.poll()).last() {
        Some(Output::Transmit(bytes)) => Message::decode(&bytes).unwrap(),
        other => panic!("{other:?}"),
    };
    client.handle_connected(Ipv4Addr::LOCALHOST.into(), now);
    let offer = [avp::ORIGIN_HOST.octets("b"), avp::AUTH_APPLICATION_ID.u32(A::ID)];
    let welcome = sent(&mut client).answer(result::SUCCESS).with(offer);
    client.handle_bytes(&welcome.encode().unwrap(), now);
    client.request((), request, now);
    let answer = sent(&mut client).answer(result::SUCCESS);
    for head in [answer, Message::request(A::ID, command)] {
        let mut bytes = [&head.encode().unwrap(), body].concat();
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        let length = bytes.len() as u32;
        bytes[1..4].copy_from_slice(&length.to_be_bytes()[1..]);
        client.handle_bytes(&bytes, now);
    }
    client.handle_bytes(body, now);
    let outputs = std::iter::from_fn(|| client.poll());
    assert_eq!(outputs.filter(|output| matches!(output, Output::Answer(..))).count(), 1);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(message) = Message::decode(bytes) {
        assert_eq!(Message::decode(&message.encode().unwrap()), Ok(message));
    }
    let qos = Qos { qci: 65, bit_rate: 1, priority: 1, may_preempt: true, preemptable: true };
    for request in [
        mb2::Request::Allocate { count: 1 },
        mb2::Request::Deallocate(vec![[0; 6]]),
        mb2::Request::Start { tmgi: None, areas: vec![1], qos },
    ] {
        converse::<Mb2>(request, GCS_NOTIFICATION, bytes);
    }
    for command in [RE_AUTH, ABORT_SESSION] {
        converse::<Rx>(rx::Request::Release(1), command, bytes);
    }
});
