use std::collections::BTreeSet;

use floorcast_srtcp::{Error, INDEX_LIMIT, Sender};
use serde_json::json;

use super::keyring::{BLOCK, MOST_IDLE};
use super::link::OVERLAP;
use super::*;
use crate::Time;
use crate::ledger::Records;
use crate::plane::Subchannel;

const IDLE: [u8; 12] = *b"\x85\xcc\0\x02\0\0\0\x07MCPT";
const START: Time = Time(0);

fn key(number: usize) -> FloorKey {
    let key = (number as u128).to_be_bytes();
    FloorKey::new(MasterKey { key, salt: [1; 12], mki: Mki::default() }, None)
}

/// A gateway's keyring and its store.
#[derive(Default)]
struct Run {
    ring: Keyring,
    store: Records,
}

impl Run {
    fn of(store: &Records) -> Self {
        Self { ring: Keyring::load(store).unwrap(), store: store.clone() }
    }

    fn open(&mut self, key: &FloorKey) -> Link {
        let link = Link::open(&mut self.ring, key);
        self.commit();
        link
    }

    fn commit(&mut self) {
        let mut changes = Vec::new();
        let reservation = self.ring.save(&mut changes, true);
        for (name, value) in changes {
            match value {
                Some(value) => self.store.insert(name, value),
                None => self.store.remove(&name),
            };
        }
        self.ring.settle(reservation.unwrap_or_default());
    }

    fn send(&mut self, link: &mut Link, now: Time) -> Vec<Vec<u8>> {
        let mut packets = Vec::new();
        link.push(Post { datagram: IDLE.into(), on: Subchannel::Own, is_relayed: false });
        link.drain(&mut self.ring, now, |_, packet| packets.extend(packet));
        packets
    }

    /// The SSRC and the index of the next packet.
    fn nonce(&mut self, link: &mut Link) -> (u32, u32) {
        let packet = self.send(link, START).remove(0);
        let word = |at: usize| u32::from_be_bytes(packet[at..at + 4].try_into().unwrap());
        (word(4), word(packet.len() - 4) - INDEX_LIMIT)
    }
}

#[test]
fn nothing_is_sent_above_the_stored_ceiling_and_it_is_raised_in_good_time() {
    let mut run = Run::default();
    let mut link = Link::open(&mut run.ring, &key(1));
    assert!(run.send(&mut link, START).is_empty());
    run.commit();
    assert_eq!(run.send(&mut link, START).len(), 2);
    for index in 2..BLOCK + 10 {
        assert_eq!(run.nonce(&mut link).1, index);
        if index == BLOCK / 2 {
            run.commit();
        }
    }
    let mut next = Run::of(&run.store);
    let mut link = next.open(&key(1));
    assert_eq!(next.nonce(&mut link).1, 2 * BLOCK);
}

#[test]
fn indices_belong_to_the_key_and_a_stale_store_repeats_no_nonce() {
    let mut run = Run::default();

    let (mut one, mut other) = (run.open(&key(1)), run.open(&key(1)));
    assert_eq!([run.nonce(&mut one).1, run.nonce(&mut other).1], [0, 1]);
    [one, other].into_iter().for_each(|link| link.close(&mut run.ring));
    let mut again = run.open(&key(1));
    assert_eq!(run.nonce(&mut again).1, BLOCK);

    let restored = |_| {
        let mut next = Run::of(&run.store);
        let mut link = next.open(&key(1));
        next.nonce(&mut link)
    };
    assert_eq!((0..5).map(restored).collect::<BTreeSet<_>>().len(), 5);
}

#[test]
fn two_ends_change_their_key_at_different_times_and_lose_nothing() {
    let (mut here, mut there) = (Run::default(), Run::default());
    let (mut ours, mut theirs) = (here.open(&key(1)), there.open(&key(1)));
    let pass = |from: (&mut Run, &mut Link), to: (&mut Run, &mut Link)| {
        from.0.commit();
        let packets = from.0.send(from.1, START);
        let opened = packets.iter().filter(|own| to.1.accept(&mut to.0.ring, own, START).is_ok());
        (opened.count(), packets.len())
    };
    ours.rekey(&mut here.ring, &key(2), START);
    assert_eq!(pass((&mut here, &mut ours), (&mut there, &mut theirs)), (1, 2));
    assert_eq!(pass((&mut there, &mut theirs), (&mut here, &mut ours)), (1, 1));
    theirs.rekey(&mut there.ring, &key(2), START);
    assert_eq!(pass((&mut there, &mut theirs), (&mut here, &mut ours)), (1, 2));
    assert_eq!(pass((&mut here, &mut ours), (&mut there, &mut theirs)), (1, 1));
    assert_eq!(pass((&mut there, &mut theirs), (&mut here, &mut ours)), (1, 1));

    ours.rekey(&mut here.ring, &key(3), START);
    here.commit();
    let late = there.send(&mut theirs, START).remove(0);
    let outcome = ours.accept(&mut here.ring, &late, START + OVERLAP);
    assert_eq!(outcome, Err(Rejection::Srtcp(Error::Authentication)));
    assert_eq!(here.send(&mut ours, START + OVERLAP).len(), 1);
}

#[test]
fn a_packet_counts_once_on_all_links_of_its_key_and_ours_never() {
    let mut run = Run::default();
    let (mut one, mut other) = (run.open(&key(1)), run.open(&key(1)));
    let theirs = Sender::new(key(1).own(), 0, 1).protect(&IDLE).unwrap();
    let (ours, replay) = (run.send(&mut one, START).remove(0), Rejection::Srtcp(Error::Replay));
    assert_eq!(one.accept(&mut run.ring, &theirs, START).unwrap(), IDLE);
    assert_eq!(other.accept(&mut run.ring, &theirs, START), Err(replay));
    run.commit();
    let mut next = Run::of(&run.store);
    let mut link = next.open(&key(1));
    assert_eq!(link.accept(&mut next.ring, &theirs, START), Err(replay));
    assert_eq!(link.accept(&mut next.ring, &ours, START), Err(Rejection::OwnSsrc));
}

#[test]
fn unused_keys_are_bounded_and_those_of_sdes_push_out_no_declared_one() {
    let mut run = Run::default();
    run.open(&key(0)).close(&mut run.ring);
    for number in 1..MOST_IDLE {
        let [own, peer] = [2 * number, 2 * number + 1].map(|number| key(number).own().clone());
        run.open(&FloorKey::new(own, Some(peer))).close(&mut run.ring);
    }
    run.commit();
    assert_eq!((run.store.len(), run.ring.keys_in_use()), (MOST_IDLE + 1, 0));
    let mut link = run.open(&key(0));
    assert_eq!(run.nonce(&mut link).1, BLOCK);
}

#[test]
fn a_key_is_stored_whole_and_no_error_quotes_it() {
    let pair = FloorKey::new(key(1).own().clone(), Some(key(2).own().clone()));
    assert_eq!(serde_json::from_value::<FloorKey>(json!(pair)).unwrap(), pair);
    let secret = "5ec2e7".repeat(4);
    for bad in [
        json!(secret),
        json!([secret]),
        json!({&secret: 1}),
        json!({"key": secret, "salt": secret}),
        json!({"key": "00".repeat(16), "salt": secret, "peer": secret}),
    ] {
        let error = serde_json::from_value::<FloorKey>(bad).unwrap_err().to_string();
        assert!(!error.contains("5ec2e7"), "{error}");
    }
}
