//! Both directions against libsrtp2. Unlike the RFC's vectors, this covers key derivation and MKIs.
//!
//! Without the library the tests are reported as ignored. In CI they are run all the same, and fail.

use std::process::{Command, ExitCode};

use floorcast_srtcp::{Error, INDEX_LIMIT, MasterKey, Mki, Receiver, Sender};
use libtest_mimic::{Arguments, Trial};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/libsrtp_peer.c");
const PEER: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/libsrtp_peer");
const REPLAY_FAILURE: &str = "error 9";
const AUTHENTICATION_FAILURE: &str = "error 7";

fn peer(key: &MasterKey, verb: &str, packets: &[Vec<u8>]) -> Vec<String> {
    let output = Command::new(PEER)
        .args([hex::encode([&key.key[..], &key.salt].concat()), hex::encode(&*key.mki)])
        .args(packets.iter().flat_map(|packet| [verb.to_owned(), hex::encode(packet)]))
        .output()
        .expect("the peer needs libsrtp2-dev");
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().lines().map(str::to_owned).collect()
}

/// APP packets of many lengths.
fn messages() -> Vec<Vec<u8>> {
    let message = |words: u8| {
        let head = [0x80, 204, 0, 2 + words, 0xde, 0xad, 0xbe, 0xef, b'M', b'C', b'P', b'T'];
        head.into_iter().chain(0..4 * words).collect()
    };
    (0..60).map(message).collect()
}

fn what_libsrtp_protects_is_opened(key: &MasterKey) {
    let (mut receiver, packets) = (Receiver::new(key, 1), peer(key, "protect", &messages()));
    assert_eq!(packets.len(), messages().len());
    // libsrtp's first index is 1.
    let mut twin = Sender::new(key, 1, INDEX_LIMIT);
    for (packet, message) in packets.iter().zip(messages()) {
        let mut packet = hex::decode(packet).expect(packet);
        assert_eq!(twin.protect(&message).unwrap(), packet);
        assert_eq!(receiver.unprotect(&packet), Ok(message));
        assert_eq!(receiver.unprotect(&packet), Err(Error::Replay));
        packet[9] ^= 1;
        assert_eq!(receiver.unprotect(&packet), Err(Error::Authentication));
    }
}

/// Each packet comes after a restart, which leaps to a new range of indices.
fn libsrtp_opens_what_is_protected(key: &MasterKey) {
    let (mut packets, mut expected) = (Vec::new(), Vec::new());
    for (next, message) in (0..).step_by(35_000_001).zip(messages()) {
        let packet = Sender::new(key, next, next + 1).protect(&message).unwrap();
        let mut altered = packet.clone();
        altered[9] ^= 1;
        packets.extend([altered, packet.clone(), packet]);
        expected.extend(
            [AUTHENTICATION_FAILURE, &hex::encode(message), REPLAY_FAILURE].map(str::to_owned),
        );
    }
    assert_eq!(peer(key, "unprotect", &packets), expected);
}

fn main() -> ExitCode {
    let in_ci = std::env::var_os("CI").is_some_and(|value| !value.is_empty() && value != "false");
    let build = Command::new("cc").args([SOURCE, "-o", PEER, "-lsrtp2"]).status();
    let is_built = build.is_ok_and(|status| status.success());
    if !is_built {
        _ = std::fs::remove_file(PEER);
    }
    let is_skipped = !is_built && !in_ci;
    if is_skipped {
        eprintln!("SKIPPED: the tests against libsrtp2: they need libsrtp2-dev and a C compiler");
    }
    let tests = [
        ("what_libsrtp_protects_is_opened", what_libsrtp_protects_is_opened as fn(&MasterKey)),
        ("libsrtp_opens_what_is_protected", libsrtp_opens_what_is_protected),
    ];
    let mut trials = Vec::new();
    for (name, test) in tests {
        for mki in [&b""[..], b"\x20\0\0\x01", b"eight or"] {
            let (key, salt) = (*b"sixteen octets!?", *b"twelve more.");
            let key = MasterKey { key, salt, mki: Mki::new(mki).unwrap() };
            let trial = Trial::test(format!("{name}::mki_of_{}", mki.len()), move || {
                test(&key);
                Ok(())
            });
            trials.push(trial.with_ignored_flag(is_skipped));
        }
    }
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
