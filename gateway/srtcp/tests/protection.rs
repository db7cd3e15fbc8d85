//! A sender against a receiver.

use floorcast_srtcp::{Error, INDEX_LIMIT, Mark, MasterKey, Mki, Receiver, Sender};

fn key(secret: u8, mki: &[u8]) -> MasterKey {
    MasterKey { key: [secret; 16], salt: [!secret; 12], mki: Mki::new(mki).unwrap() }
}

fn request(ssrc: u32) -> Vec<u8> {
    [&[0x80, 204, 0, 3], &ssrc.to_be_bytes(), b"MCPT", &[0, 2, 5, 0]].map(|word| *word).concat()
}

fn packet(key: &MasterKey, ssrc: u32, index: u32) -> Vec<u8> {
    Sender::new(key, index, INDEX_LIMIT).protect(&request(ssrc)).unwrap()
}

fn offer(receiver: &mut Receiver, key: &MasterKey, ssrc: u32, index: u32) -> Result<(), Error> {
    receiver.unprotect(&packet(key, ssrc, index)).map(|rtcp| assert_eq!(rtcp, request(ssrc)))
}

#[test]
fn no_bit_can_be_changed_and_no_octet_cut() {
    let key = key(1, b"name");
    let (mut receiver, sound) = (Receiver::new(&key, 1), packet(&key, 1, 9));
    assert_eq!(sound.len(), 16 + 24);
    for bit in 0..8 * sound.len() {
        let mut altered = sound.clone();
        altered[bit / 8] ^= 0x80 >> (bit % 8);
        let expected = match bit {
            256 => Error::NotEncrypted,
            288.. => Error::UnknownMki,
            _ => Error::Authentication,
        };
        assert_eq!(receiver.unprotect(&altered), Err(expected), "bit {bit}");
    }
    assert!((0..sound.len()).all(|len| receiver.unprotect(&sound[..len]).is_err()));
    assert_eq!(receiver.unprotect(&sound[..31]), Err(Error::TooShort));
    assert_eq!(receiver.unprotect(&sound), Ok(request(1)), "the failures left no trace");
}

#[test]
fn plain_rtcp_is_named_as_such() {
    for mki in [&b""[..], b"name"] {
        for count in 1..4 {
            let outcome = Receiver::new(&key(1, mki), 1).unprotect(&request(1).repeat(count));
            assert_eq!(outcome.map_err(Error::label), Err("not_encrypted"));
        }
    }
}

#[test]
fn each_index_in_the_window_is_accepted_once_in_any_order() {
    let key = key(1, b"");
    let receiver = &mut Receiver::new(&key, 1);
    for index in [0, 2, 1, 1000, 873, 999, INDEX_LIMIT - 1] {
        assert_eq!(offer(receiver, &key, 1, index), Ok(()));
        assert_eq!(offer(receiver, &key, 1, index), Err(Error::Replay));
    }
    assert_eq!(offer(receiver, &key, 1, INDEX_LIMIT - 128), Ok(()));
    assert_eq!(offer(receiver, &key, 1, INDEX_LIMIT - 129), Err(Error::Replay));
    assert_eq!(offer(receiver, &key, 1, 3), Err(Error::Replay));
}

#[test]
fn sources_have_their_own_windows_up_to_the_bound() {
    let (key, forged) = (key(1, b""), key(2, b""));
    let receiver = &mut Receiver::new(&key, 2);
    assert_eq!(offer(receiver, &forged, 9, 0), Err(Error::Authentication));
    assert_eq!(offer(receiver, &key, 1, 500), Ok(()));
    assert_eq!(offer(receiver, &key, 2, 0), Ok(()));
    assert_eq!(offer(receiver, &key, 3, 0), Err(Error::TooManySources));
    assert_eq!(offer(receiver, &key, 1, 500), Err(Error::Replay));
    assert_eq!(offer(receiver, &key, 1, 501), Ok(()));
}

#[test]
fn both_keys_work_after_rekeying_whatever_their_mkis() {
    for (old, new) in [("old!", "new!"), ("same", "same"), ("", ""), ("", "new!"), ("long one", "")]
    {
        let (old, new) = (key(1, old.as_bytes()), key(2, new.as_bytes()));
        let receiver = &mut Receiver::new(&old, 1);
        assert_eq!(offer(receiver, &old, 1, 500), Ok(()));
        receiver.rekey(&new);
        receiver.rekey(&new);
        assert_eq!(offer(receiver, &new, 1, 0), Ok(()));
        assert_eq!(offer(receiver, &old, 1, 501), Ok(()));
        assert_eq!(offer(receiver, &old, 1, 500), Err(Error::Replay));
        receiver.retire_previous();
        assert!(offer(receiver, &old, 1, 502).is_err());
        assert_eq!(offer(receiver, &new, 1, 1), Ok(()));
        assert_eq!(receiver.marks(), [Mark { key: new.fingerprint(), ssrc: 1, index: 1 }]);
    }
}

#[test]
fn renaming_a_key_or_going_back_to_it_allows_no_replay() {
    let (first, renamed, other) = (key(1, b"a"), key(1, b"b"), key(2, b"c"));
    let receiver = &mut Receiver::new(&first, 1);
    assert_eq!(offer(receiver, &first, 1, 5), Ok(()));
    receiver.rekey(&renamed);
    assert_eq!(offer(receiver, &renamed, 1, 5), Err(Error::Replay));
    receiver.rekey(&other);
    assert_eq!(offer(receiver, &first, 1, 6), Err(Error::UnknownMki));
    receiver.rekey(&first);
    assert_eq!(offer(receiver, &first, 1, 5), Err(Error::Replay));
}

#[test]
fn a_successor_refuses_everything_up_to_the_saved_marks() {
    let (key, other) = (key(1, b"name"), key(2, b"name"));
    let before = &mut Receiver::new(&key, 2);
    offer(before, &key, 1, 40).unwrap();
    let saved = serde_json::to_string(&before.marks()).unwrap();
    let marks: Vec<Mark> = serde_json::from_str(&saved).unwrap();

    let after = &mut Receiver::new(&key, 2);
    after.restore(&marks);
    assert!((0..=40).all(|index| offer(after, &key, 1, index) == Err(Error::Replay)));
    assert_eq!(offer(after, &key, 1, 42), Ok(()));
    after.restore(&marks);
    assert_eq!(offer(after, &key, 1, 42), Err(Error::Replay), "an old mark undoes nothing");
    assert_eq!(offer(after, &key, 1, 41), Ok(()));

    let unrelated = &mut Receiver::new(&other, 2);
    unrelated.restore(&marks);
    assert_eq!(offer(unrelated, &other, 1, 0), Ok(()));
}

#[test]
fn a_sender_stops_at_its_ceiling_and_runs_on_through_rekeying() {
    let (old, new) = (key(1, b"a"), key(2, b"b"));
    let mut sender = Sender::new(&old, 10, 11);
    assert_eq!(sender.protect(&[0x80; 7]), Err(Error::TooShort));
    assert_eq!(sender.protect(&vec![0x80; 65_535]), Err(Error::TooLong));
    assert_eq!(sender.protect(&request(1)), Ok(packet(&old, 1, 10)));
    assert_eq!(sender.protect(&request(1)), Err(Error::Ceiling));
    sender.raise_ceiling(20);
    sender.raise_ceiling(5);
    sender.rekey(&new);
    assert_eq!((sender.next_index(), sender.remaining()), (11, 9));
    assert_eq!(sender.protect(&request(1)), Ok(packet(&new, 1, 11)));
}

#[test]
fn the_index_never_wraps() {
    let key = key(1, b"");
    let mut sender = Sender::new(&key, INDEX_LIMIT - 1, u32::MAX);
    assert!(sender.protect(&request(1)).unwrap().ends_with(&[0xff; 4]));
    sender.raise_ceiling(u32::MAX);
    assert_eq!(sender.protect(&request(1)), Err(Error::Exhausted));
    assert_eq!(Sender::new(&key, u32::MAX, u32::MAX).protect(&request(1)), Err(Error::Exhausted));
}
