//! The codec against known octets, and against arbitrary ones.

use std::time::Duration;

use floorcast_diameter::dictionary::avp;
use floorcast_diameter::mb2::values::{duration, read_duration, read_service_area, service_area};
use floorcast_diameter::{Avp, Avps, Code, Error, Framer, LONGEST_MESSAGE, Message};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn bytes(spaced: &str) -> Vec<u8> {
    hex::decode(spaced.replace(' ', "")).unwrap()
}

#[test]
fn a_message_is_encoded_with_its_lengths_flags_and_padding() {
    let message =
        Message { hop_by_hop: 1, end_to_end: 2, ..Message::request(16_777_335, 8_388_662) }.with([
            avp::SESSION_ID.octets("a"),
            avp::TMGI_EXPIRY.group([avp::TMGI.octets([7; 6])]),
        ]);
    let expected = bytes(
        "01000040 c0800036 01000077 00000001 00000002 00000107 40000009 61000000 \
         00000dbb c0000020 000028af 00000384 c0000012 000028af 07070707 07070000",
    );
    assert_eq!(message.encode().as_ref(), Ok(&expected));
    assert_eq!(Message::decode(&expected), Ok(message));
}

#[test]
fn impossible_lengths_are_refused() {
    for (start, error) in [
        ("02000014", Error::Version(2)),
        ("01000010", Error::Length(16)),
        ("01000015", Error::Length(21)),
        ("01010004", Error::Length(LONGEST_MESSAGE + 4)),
    ] {
        let mut framer = Framer::default();
        framer.push(&bytes(start));
        assert_eq!(framer.pop(), Err(error));
    }
    for member in ["00000001 00000000", "00000001 80000008 00000001", "00000001 00000009", "00"] {
        assert_eq!(avp::PROXY_INFO.octets(bytes(member)).group(), Err(Error::AvpLength));
    }
    let huge = Message::request(0, 1).with([avp::SESSION_ID.octets([0; LONGEST_MESSAGE])]);
    assert_eq!(huge.encode(), Err(Error::Length(LONGEST_MESSAGE + 28)));
}

#[test]
fn the_deepest_nesting_is_read_one_level_at_a_time() {
    let nest = (0..8000).fold(avp::PROXY_INFO.group([]), |inner, _| inner.code.group([inner]));
    let message = Message::decode(&Message::request(0, 1).with([nest]).encode().unwrap()).unwrap();
    let second = message.avps.get(avp::PROXY_INFO).unwrap().group().unwrap();
    assert_eq!(second.0[0].data.len(), 7999 * 8);
}

#[test]
fn the_same_number_from_another_vendor_is_another_avp() {
    let avps = Avps(vec![Code { vendor: 0, ..avp::TMGI }.u32(1)]);
    assert_eq!(avps.get(avp::TMGI), Err(Error::Missing(900)));
}

fn any_message() -> impl Strategy<Value = Message> {
    let avp = (any::<(u32, bool)>(), 0..3u32, vec(any::<u8>(), 0..20)).prop_map(
        |((number, mandatory), vendor, data)| Avp {
            code: Code { number, vendor, mandatory },
            data,
        },
    );
    (any::<(u8, [u32; 3])>(), 0..1u32 << 24, vec(avp, 0..6)).prop_map(
        |((flags, [application, hop_by_hop, end_to_end]), command, avps)| Message {
            flags,
            command,
            application,
            hop_by_hop,
            end_to_end,
            avps: Avps(avps),
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(6733),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn messages_survive_a_stream_cut_anywhere(sent in vec(any_message(), 1..4), cut in 1..90usize) {
        let stream: Vec<_> = sent.iter().flat_map(|message| message.encode().unwrap()).collect();
        let (mut framer, mut received) = (Framer::default(), Vec::new());
        for piece in stream.chunks(cut) {
            framer.push(piece);
            while let Some(frame) = framer.pop().unwrap() {
                received.push(Message::decode(&frame).unwrap());
            }
        }
        prop_assert_eq!(received, sent);
    }

    #[test]
    fn a_damaged_message_is_refused_or_read_consistently(
        message in any_message(),
        damage in vec(any::<(usize, u8)>(), 1..4),
    ) {
        let mut bytes = message.encode().unwrap();
        let length = bytes.len();
        damage.into_iter().for_each(|(place, octet)| bytes[place % length] = octet);
        if let Ok(read) = Message::decode(&bytes) {
            prop_assert_eq!(Message::decode(&read.encode().unwrap()), Ok(read));
        }
    }

    #[test]
    fn areas_and_durations_survive(areas in vec(any::<u16>(), 1..=256), seconds in 0..=1_641_600u64) {
        prop_assert_eq!(read_service_area(&service_area(&areas).unwrap()), Ok(areas));
        let time = Duration::from_secs(seconds);
        prop_assert_eq!(read_duration(&duration(time)), Ok(time));
    }
}
