//! The codec against what real stacks send, and against arbitrary bytes.

use floorcast_wire::floor::{
    self, CancelPurpose, CancelResult, Field, Indicator, Kind, Message, QueuePosition, Source,
    TrackInfo,
};
use floorcast_wire::report::{self, Reception};
use floorcast_wire::{Error, describe};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn bytes(spaced: &str) -> Vec<u8> {
    hex::decode(spaced.replace(' ', "")).unwrap()
}

fn read(spaced: &str) -> Vec<Result<Message, Error>> {
    floor::messages(&bytes(spaced)).collect()
}

fn request(priority: u8) -> Result<Message, Error> {
    Ok(Message::new(Kind::Request, 9).with(Field::Priority(priority)))
}

#[test]
fn a_message_is_encoded_with_its_length_and_padding() {
    let taken = Message::new(Kind::Taken, 9)
        .wanting_ack(true)
        .with(Field::GrantedParty("sip:x".into()))
        .with(Field::Sequence(258));
    assert_eq!(taken.encode(), bytes("92cc0005 00000009 4d435054 04057369 703a7800 08020102"));
}

#[test]
fn old_field_ids_are_understood() {
    let old = read("80cc0005 00000009 4d435054 66022100 74021000 6c020001");
    let fields =
        [Field::Priority(33), Field::Indicator(Indicator::EMERGENCY), Field::MayRequest(true)];
    assert_eq!(old[0].as_ref().unwrap().fields, fields);
}

#[test]
fn a_client_of_release_13_is_known_by_old_ids_or_by_its_ack() {
    let ack = "8acc0004 00000009 4d435054 0a020000 0c021100";
    assert_eq!(read(ack)[0].as_ref().unwrap().acknowledged(), Some(Kind::Granted));
    for (datagram, is_old) in [
        (ack, true),
        ("80cc0003 00000009 4d435054 66022100", true),
        ("8acc0004 00000009 4d435054 0a020000 0c020100", false),
        ("80cc0003 00000009 4d435054 6b020000", false),
        ("80cc0003 00000009 41424344 66022100", false),
    ] {
        assert_eq!(floor::shows_release_13(&bytes(datagram)), is_old, "{datagram}");
    }
}

#[test]
fn a_denial_always_has_a_phrase_that_begins_with_a_capital() {
    let deny = |fields| Message { fields, ..Message::new(Kind::Deny, 9) }.for_any_client();
    let busy =
        deny(vec![Field::RejectCause(1, String::new()), Field::Indicator(Indicator(0x8400))]);
    assert_eq!(busy.encode(), bytes("83cc0004 00000009 4d435054 02060001 42757379"));
    assert_eq!(
        deny(vec![Field::Other(2, vec![1])]).fields,
        [Field::RejectCause(255, "Denied".into())]
    );
    for (cause, given) in
        (0..=256).flat_map(|cause| ["", "m", "\u{6}", "é"].map(|own| (cause, own)))
    {
        let sent = deny(vec![Field::RejectCause(cause, given.into())]).encode();
        assert!(sent[16].is_ascii_uppercase(), "{cause} {given:?}");
    }
}

#[test]
fn floor_taken_has_its_permission_first_and_for_release_13_nothing_later() {
    let (party, ssrc) = (Field::GrantedParty("sip:x".into()), Field::Ssrc(5));
    let later = [Field::Location(1, vec![]), Field::Ssrcs(vec![5]), Field::Other(8, vec![])];
    let fields = [&[party.clone(), ssrc.clone()][..], &later, &[Field::MayRequest(false)]].concat();
    let taken = Message { fields, ..Message::new(Kind::Taken, 9) }.for_any_client();
    let first = [party, Field::MayRequest(false), ssrc];
    assert_eq!(taken.fields, [&first[..], &later].concat());
    assert_eq!(taken.for_release_13().unwrap().fields, first);
    let nameless = Message::new(Kind::Taken, 9).for_release_13().unwrap();
    assert!(nameless.granted_party().is_some());
}

#[test]
fn a_datagram_may_hold_several_messages_among_other_rtcp() {
    let messages = read(
        "80c90001 00000009  80cc0003 00000009 4d435054 00020100  80cc0002 00000009 41424344 \
         80cc0003 00000009 4d435054 00020200",
    );
    assert_eq!(messages, [request(1), request(2)]);
}

#[test]
fn padding_is_tolerated_wherever_stacks_put_it() {
    for padded in [
        "a0cc0004 00000009 4d435054 00020500 ffffff04",
        "80cc0004 00000009 4d435054 00020500 00000000",
        "80cc0003 00000009 4d435054 00020500 00000004",
        "80cc0003 00000009 4d435054 00020500 0000",
    ] {
        assert_eq!(read(padded), [request(5)], "{padded}");
    }
}

#[test]
fn unknown_and_malformed_fields_are_passed_over() {
    let messages = read("80cc0006 00000009 4d435054 f0000201 02000000 00010700 00020500");
    let message = messages[0].as_ref().unwrap();
    assert_eq!(message.fields[..2], [Field::Other(240, vec![1, 2]), Field::Other(0, vec![7])]);
    assert_eq!(message.priority(), Some(5));
}

#[test]
fn both_layouts_of_the_ssrc_list_are_read() {
    for list in ["10060100 00000007", "10070100 00000000 07000000"] {
        let words = 2 + bytes(list).len() / 4;
        let messages = read(&format!("82cc000{words} 00000009 4d435054 {list}"));
        assert_eq!(messages[0].as_ref().unwrap().fields, [Field::Ssrcs(vec![7])]);
    }
}

#[test]
fn each_kind_of_damage_has_its_error() {
    for (damaged, error) in [
        ("", Error::Truncated { needed: 4, present: 0 }),
        ("80cc0003 00000009 4d435054", Error::Truncated { needed: 16, present: 12 }),
        ("80cc0001 00000009", Error::Truncated { needed: 12, present: 8 }),
        ("40cc0002 00000009 4d435054", Error::Version(1)),
        ("a0cc0003 00000009 4d435054 000000ff", Error::Padding(255)),
        ("a0cc0003 00000009 4d435054 00000000", Error::Padding(0)),
        ("80cc0003 00000009 4d435054 04097369", Error::FieldOverrun(4)),
        ("8ccc0002 00000009 4d435054", Error::Subtype(12)),
        ("90cc0002 00000009 4d435054", Error::Subtype(16)),
    ] {
        assert_eq!(read(damaged), [Err(error)], "{damaged}");
    }
}

#[test]
fn a_bad_message_does_not_hide_its_neighbours() {
    let messages = read("8ccc0002 00000009 4d435054  80cc0003 00000009 4d435054 00020100  80cc00");
    assert!(matches!(messages[..], [Err(Error::Subtype(12)), Ok(_), Err(Error::Truncated { .. })]));
}

#[test]
fn an_identity_too_long_for_its_field_is_left_out_and_not_cut() {
    let taken = Message::new(Kind::Taken, 9).with(Field::GrantedParty("x".repeat(256)));
    assert_eq!(taken.encode(), Message::new(Kind::Taken, 9).encode());
}

#[test]
fn control_characters_never_reach_the_terminal() {
    let taken = Message::new(Kind::Taken, 9).with(Field::GrantedParty("a\x1b[2J".into())).encode();
    assert!(describe(&taken).next().unwrap().unwrap().ends_with("a\\u{1b}[2J"));
}

#[test]
fn reception_reports_are_read_from_receiver_reports() {
    let datagram = bytes("81c90007 00000009 0000000a 40fffffe 00001000 00000050 00000000 00000000");
    let expected = Reception { ssrc: 10, fraction_lost: 64, cumulative_lost: -2, jitter: 80 };
    assert_eq!(report::receptions(&datagram).collect::<Vec<_>>(), [expected]);
}

fn any_field() -> impl Strategy<Value = Field> {
    let text = || "[a-z:@.é]{0,20}";
    let texts = move || vec(text(), 0..5);
    prop_oneof![
        any::<u8>().prop_map(Field::Priority),
        any::<u16>().prop_map(Field::Duration),
        (any::<u16>(), text()).prop_map(|(cause, phrase)| Field::RejectCause(cause, phrase)),
        any::<(u8, u8)>().prop_map(|(at, priority)| Field::QueueInfo(QueuePosition(at), priority)),
        text().prop_map(Field::GrantedParty),
        any::<bool>().prop_map(Field::MayRequest),
        text().prop_map(Field::UserId),
        any::<u16>().prop_map(Field::QueueSize),
        any::<u16>().prop_map(Field::Sequence),
        text().prop_map(Field::QueuedUserId),
        any::<u16>().prop_map(|code| Field::Source(Source(code))),
        (any::<bool>(), text(), vec(any::<u32>(), 0..4)).prop_map(
            |(queueing, participant_type, references)| {
                Field::TrackInfo(TrackInfo { queueing, participant_type, references })
            }
        ),
        any::<u8>().prop_map(Field::MessageType),
        any::<u16>().prop_map(|bits| Field::Indicator(Indicator(bits))),
        any::<u32>().prop_map(Field::Ssrc),
        texts().prop_map(Field::GrantedUsers),
        vec(any::<u32>(), 0..5).prop_map(Field::Ssrcs),
        text().prop_map(Field::FunctionalAlias),
        texts().prop_map(Field::FunctionalAliases),
        (any::<u8>(), vec(any::<u8>(), 0..8)).prop_map(|(kind, at)| Field::Location(kind, at)),
        any::<u16>().prop_map(|code| Field::CancelPurpose(CancelPurpose(code))),
        texts().prop_map(Field::QueuedUsers),
        any::<u16>().prop_map(|code| Field::CancelResult(CancelResult(code))),
        any::<bool>().prop_map(Field::MediaFlow),
        text().prop_map(Field::RevokeUser),
        (192..=255u8, vec(any::<u8>(), 0..300)).prop_map(|(id, value)| Field::Other(id, value)),
    ]
}

fn any_message() -> impl Strategy<Value = Message> {
    let kind = proptest::sample::select(&Kind::ALL[..]);
    (kind, any::<bool>(), any::<u32>(), vec(any_field(), 0..6)).prop_map(
        |(kind, ack, ssrc, fields)| Message { fields, ..Message::new(kind, ssrc).wanting_ack(ack) },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(24_380),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn messages_survive_the_wire(sent in vec(any_message(), 1..4)) {
        let datagram: Vec<u8> = sent.iter().flat_map(Message::encode).collect();
        prop_assert_eq!(floor::messages(&datagram).collect::<Result<Vec<_>, _>>(), Ok(sent));
    }

    #[test]
    fn whatever_is_read_from_damaged_bytes_can_be_written_and_read_again(
        message in any_message(),
        name in proptest::sample::select(vec![*b"MCPT", *b"MCPC", *b"MCMC"]),
        damage in vec(any::<(prop::sample::Index, u8)>(), 0..4),
    ) {
        let mut datagram = message.encode();
        datagram[8..12].copy_from_slice(&name);
        for (at, octet) in damage {
            *at.get_mut(&mut datagram) = octet;
        }
        prop_assert!(describe(&datagram).count() > 0);
        for read in floor::messages(&datagram).flatten() {
            let again = floor::messages(&read.encode()).next().unwrap().unwrap();
            prop_assert_eq!(again.kind, read.kind);
            prop_assert_eq!(again.priority(), read.priority());
            prop_assert_eq!(again.granted_party(), read.granted_party());
        }
    }
}
