//! Offers as phones and cores make them (RFC 3264).

use floorcast_core::exchange::{Direction, Flags, Format, Media, Payload};
use floorcast_sip::{Input, Message};
use floorcast_wire::floor::Indicator;
use serde_json::json;

use crate::lab::*;

fn offer(lines: &str) -> Payload {
    let text = format!("v=0\no=- 1 1 IN IP4 192.0.2.9\ns=-\nc=IN IP4 192.0.2.9\nt=0 0\n{lines}\n");
    Payload { content_type: "application/sdp".into(), bytes: text.replace('\n', "\r\n").into() }
}

fn media_lines(message: &Message) -> Vec<String> {
    let body = String::from_utf8_lossy(&message.body);
    body.lines().filter(|line| line.starts_with("m=")).map(Into::into).collect()
}

fn described(message: &Message) -> Media {
    content(message).sdp.unwrap().media
}

fn names(media: &Media) -> Vec<&str> {
    media.codecs().map(|codec| &*codec.name).collect()
}

fn speaking(user: &str, name: &str, number: u8) -> Media {
    let formats = vec![Format::new(number, name, if number < 96 { 8000 } else { 16_000 })];
    Media { formats, ..media(user) }
}

fn with_modes(user: &str, parameters: &str) -> Media {
    let mut media = speaking(user, "AMR-WB", 96);
    media.formats[0].parameters = parameters.into();
    media
}

#[test]
fn no_line_that_is_refused_spoils_an_offer() {
    for (lines, refused) in [
        ("m=audio 2252 RTP/SAVP 0", "m=audio 0 RTP/SAVP 0"),
        ("m=audio 2252 RTP/SAVP 0\na=key-mgmt:mikey AQ", "m=audio 0 RTP/SAVP 0"),
        ("m=audio 2252 UDP/TLS/RTP/SAVPF 0", "m=audio 0 UDP/TLS/RTP/SAVPF 0"),
        ("m=audio 2254 RTP/AVP 18", "m=audio 0 RTP/AVP 18"),
        ("m=audio 2254 RTP/AVP 101\na=rtpmap:101 telephone-event/8000", "m=audio 0 RTP/AVP 101"),
        ("m=audio 2254 RTP/AVP 0\nc=IN IP4 phone.test", "m=audio 0 RTP/AVP 0"),
        ("m=audio 2254 RTP/AVP 0\nc=IN IP4 224.0.0.1", "m=audio 0 RTP/AVP 0"),
        ("m=video 99999/2 RTP/AVP 31\nb=AS\nc=ATM NSAP 47\nx=?\nnonsense", "m=video 0 RTP/AVP 31"),
        ("m=image 5000 udptl", "m=image 0 udptl 0"),
        ("m=application 5000 udp MCPTT\nc=IN IP4 phone.test", "m=application 0 udp MCPTT"),
    ] {
        let mut lab = Lab::new();
        lab.put_group("chat", json!({"phones": "talk", "codecs": ["PCMU"]}));
        let mut dialog = lab.approach("alice", "chat");
        for _ in ["the first offer", "a later one"] {
            let body = offer(&format!("{lines}\nm=audio 2252 RTP/AVP 0"));
            let response = lab.ask("alice", dialog.request("INVITE").containing([body]));
            assert_eq!(
                media_lines(&response),
                [refused, "m=audio 16384 RTP/AVP 0"],
                "{response:?}"
            );
            dialog.confirm(&response, &[]);
            lab.acknowledge(&dialog, &response, None);
        }
        assert_eq!(
            (lab.leg("alice").unwrap().1.media.port(), lab.size("group:chat")),
            (2252, Some(1))
        );
    }
}

#[test]
fn floor_control_is_taken_in_the_ip_version_of_the_speech() {
    let mut lab = Lab::new();
    let lines = "m=application 5000 udp MCPTT\nc=IN IP6 2001:db8::9\nm=audio 2252 RTP/AVP 0\n\
                 m=application 2256 udp MCPTT";
    let request = lab.approach("alice", "chat").request("INVITE").containing([offer(lines)]);
    assert_eq!(media_lines(&lab.ask("alice", request))[0], "m=application 0 udp MCPTT");
    assert_eq!(lab.leg("alice").unwrap().1.floor.unwrap().port(), 2256);
}

#[test]
fn of_two_profiles_a_private_call_takes_the_plain_one_and_an_encrypted_group_the_other() {
    let both =
        || offer("m=audio 2252 RTP/SAVP 0\nm=audio 2252 RTP/AVP 0\nm=application 2256 udp MCPTT");
    let mut lab = Lab::new();
    let request = lab.approach("alice", "bob").request("INVITE").containing([both()]);
    lab.send("alice", request);
    assert!(!described(&lab.pick_up("bob").1).secure);
    assert_eq!(
        media_lines(&lab.take("alice").unwrap())[..2],
        ["m=audio 0 RTP/SAVP 0", "m=audio 16384 RTP/AVP 0"]
    );

    lab.put_group("chat", json!({"end_to_end_srtp": true}));
    let request = lab.approach("carol", "chat").request("INVITE").containing([both()]);
    assert_eq!(
        media_lines(&lab.ask("carol", request))[..2],
        ["m=audio 16384 RTP/SAVP 0", "m=audio 0 RTP/AVP 0"]
    );
}

#[test]
fn an_invite_without_an_offer_gets_ours_and_its_ack_fixes_the_codec() {
    let mut lab = Lab::new();
    let mut alice = lab.approach("alice", "chat");
    let response = lab.ask("alice", alice.request("INVITE"));
    assert_eq!(names(&described(&response)), ["PCMU", "PCMA", "AMR-WB", "AMR-WB", "G722"]);
    assert!(lab.leg("alice").unwrap().1.on_hold());
    alice.confirm(&response, &[]);
    let mut lab = lab.restarted();
    lab.acknowledge(&alice, &response, Some(&speaking("alice", "PCMA", 8)));
    assert_eq!(lab.leg("alice").unwrap().1.media, media("alice").rtp);

    let mut bob = lab.approach("bob", "chat");
    let response = lab.ask("bob", bob.request("INVITE"));
    let ours = described(&response);
    assert_eq!(
        (names(&ours), ours.floor.is_some(), ours.dtmf().is_some()),
        (vec!["PCMA"], true, true)
    );
    bob.confirm(&response, &[]);
    lab.acknowledge(&bob, &response, Some(&speaking("bob", "PCMA", 8)));
    lab.press("bob", Indicator::NORMAL);
    assert_eq!(lab.talkers("group:chat"), ["bob"]);
    lab.is_quiet();
}

#[test]
fn our_offer_has_a_codec_that_only_the_group_names() {
    let mut lab = Lab::new();
    lab.put_group("chat", json!({"codecs": ["G729", "opus"]}));
    let request = lab.approach("alice", "chat").request("INVITE");
    assert_eq!(names(&described(&lab.ask("alice", request))), ["G729", "opus"]);
}

#[test]
fn an_ack_without_a_usable_answer_ends_the_session() {
    let phone = Media { floor: None, ..speaking("alice", "PCMU", 0) };
    for (answer, why) in [
        (None, "no answer"),
        (Some(speaking("alice", "PCMA", 8)), "the call uses PCMU"),
        (Some(phone), "without floor control"),
    ] {
        let mut lab = Lab::new();
        lab.put_group("chat", json!({"codecs": ["PCMU"]}));
        let mut alice = lab.approach("alice", "chat");
        let response = lab.ask("alice", alice.request("INVITE"));
        assert_eq!(names(&described(&response)), ["PCMU"]);
        alice.confirm(&response, &[]);
        lab.acknowledge(&alice, &response, answer.as_ref());
        assert!(lab.expect("alice", "BYE").header("Reason").unwrap().contains(why), "{why}");
        lab.is_empty();
    }
}

#[test]
fn where_others_are_invited_the_first_to_answer_fixes_it() {
    for target in ["bob", "team"] {
        let mut lab = Lab::new();
        lab.affiliate(&["alice", "bob", "carol"], "team");
        let mut alice = lab.approach("alice", "mcptt");
        lab.send("alice", alice.request("INVITE").containing([to(target).write()]));
        let invite = lab.expect("bob", "INVITE");
        assert_eq!(names(&described(&invite))[..3], ["AMR-WB", "AMR-WB", "PCMU"]);
        lab.accept("bob", &invite, &speaking("bob", "PCMU", 0));
        let response = lab.take("alice").unwrap();
        assert_eq!(names(&described(&response)), ["PCMU"]);
        alice.confirm(&response, &[]);
        lab.acknowledge(&alice, &response, Some(&speaking("alice", "PCMU", 0)));
        assert!(!lab.leg("alice").unwrap().1.on_hold());
        if target == "team" {
            // She would send in AMR-WB, which she has put first.
            lab.pick_up("carol");
            assert_eq!(names(&described(&lab.pick_up("carol").1)), ["PCMU"]);
        }
        lab.is_quiet();
    }
}

#[test]
fn an_empty_reinvite_is_offered_both_directions_whatever_the_hold() {
    for direction in [Direction::Inactive, Direction::SendOnly, Direction::RecvOnly] {
        let mut lab = Lab::new();
        let mut alice = lab.join("alice", "chat");
        lab.reinvite("alice", &mut alice, Flags::default(), &Media { direction, ..media("alice") });
        let response = lab.ask("alice", alice.request("INVITE"));
        assert_eq!(described(&response).direction, Direction::SendRecv);
        assert!(String::from_utf8_lossy(&response.body).contains("o=- 1 3 "));
        lab.acknowledge(&alice, &response, Some(&media("alice")));
        let leg = lab.leg("alice").unwrap().1;
        assert!(!leg.inactive && !leg.receive_only);
    }
}

#[test]
fn whoever_joins_or_is_invited_is_told_the_modes_of_the_first_caller() {
    let mut lab = Lab::new();
    lab.affiliate(&["alice", "bob"], "team");
    lab.dial("alice", to("team"), &with_modes("alice", "mode-set=0,1,2"));
    assert_eq!(described(&lab.pick_up("bob").1).formats[0].parameters, "mode-set=0,1,2");
    lab.affiliate(&["carol", "dave"], "team");
    let mut join = |user, offered| {
        let mut dialog = lab.dial(user, to("team"), &with_modes(user, offered));
        let answered = described(&lab.accepted(user, &mut dialog)).formats.remove(0).parameters;
        (answered, lab.leg(user).unwrap().1.codec.is_some())
    };
    assert_eq!(join("carol", ""), ("mode-set=0,1,2".into(), false));
    // One who names more modes may keep to them, so its voice is transcoded where it can be.
    let wider = "Mode-Set = 8, 2,1,0; max-red=0";
    let expected = if can_transcode() { wider } else { "max-red=0;mode-set=0,1,2" };
    assert_eq!(join("dave", wider), (expected.into(), can_transcode()));
}

fn can_transcode() -> bool {
    floorcast_core::coding::Coding::named("AMR-WB", "").unwrap().codec.is_built()
}

#[test]
fn a_callee_narrows_the_modes_of_a_caller_who_still_waits() {
    for (offered, expected) in
        [("", Some("mode-set=0,1,2")), ("mode-set=2,8", Some("mode-set=2")), ("mode-set=8", None)]
    {
        let mut lab = Lab::new();
        lab.dial("alice", to("bob"), &with_modes("alice", offered));
        let invite = lab.expect("bob", "INVITE");
        lab.accept("bob", &invite, &with_modes("bob", "mode-set=0,1,2"));
        let response = lab.take("alice").unwrap();
        let answered = content(&response).sdp.map(|sdp| sdp.media.formats[0].parameters.clone());
        assert_eq!(answered.as_deref(), expected, "{response:?}");
    }
}

#[test]
fn one_who_lacks_a_mode_of_a_running_call_is_transcoded_or_refused() {
    for is_encrypted in [false, true] {
        let mut lab = Lab::new();
        lab.put_group("chat", json!({"end_to_end_srtp": is_encrypted}));
        let mut join = |user, modes| {
            lab.dial(user, to("chat"), &Media { secure: is_encrypted, ..with_modes(user, modes) });
            lab.take(user).unwrap()
        };
        let [_, narrow, disjoint] =
            [("alice", ""), ("bob", "mode-set=0,1,2"), ("carol", "mode-set=8")]
                .map(|(a, b)| join(a, b));
        assert_eq!(disjoint.status(), 488);
        if is_encrypted || !can_transcode() {
            assert_eq!(narrow.status(), 488);
            continue;
        }
        assert_eq!(described(&narrow).formats[0].parameters, "mode-set=0,1,2");
        for mut lab in [lab.restarted(), lab] {
            let leg = lab.leg("bob").unwrap().1;
            assert_eq!(leg.codec.unwrap().codec.fmtp(), "mode-set=0,1,2");
            assert!(leg.continuous_stream && lab.plane().calls.values().all(|call| call.mixing));
        }
    }
}

#[test]
fn a_ringing_that_must_be_reliable_is_repeated_until_its_prack() {
    let mut lab = Lab::new();
    let mut alice = lab.approach("alice", "bob");
    let request = alice.request("INVITE").with("Require", "100rel");
    lab.send("alice", request.containing([sdp(&media("alice"))]));
    let invite = lab.expect("bob", "INVITE");
    lab.respond(&invite, 180);
    lab.respond(&invite, 180);
    let ringing = lab.take("alice").unwrap();
    assert_eq!((ringing.header("Require"), lab.take("alice")), (Some("100rel"), None));
    lab.wait(1500);
    assert_eq!(
        [(); 3].map(|()| lab.take("alice")),
        [Some(ringing.clone()), Some(ringing.clone()), None]
    );
    alice.confirm(&ringing, &[]);
    let rseq = ringing.number("RSeq").unwrap();
    for (rack, status) in
        [((rseq + 1, 1), 481), ((rseq, 2), 481), ((rseq, 1), 200), ((rseq, 1), 481)]
    {
        let prack = alice.request("PRACK").with("RAck", format!("{} {} INVITE", rack.0, rack.1));
        assert_eq!(lab.ask("alice", prack).status(), status);
    }
    lab.wait(10_000);
    lab.is_quiet();
    lab.accept("bob", &invite, &media("bob"));
    lab.accepted("alice", &mut alice);
}

#[test]
fn a_caller_who_never_sends_the_prack_is_refused() {
    let mut lab = Lab::new();
    lab.exchange.rules().ring_time = std::time::Duration::from_secs(60);
    let request = lab.approach("alice", "bob").request("INVITE").with("Require", "100rel");
    lab.send("alice", request.containing([sdp(&media("alice"))]));
    let invite = lab.expect("bob", "INVITE");
    lab.respond(&invite, 180);
    lab.wait(32_000);
    let statuses: Vec<u16> =
        std::iter::from_fn(|| lab.take("alice")).map(|own| own.status()).collect();
    assert_eq!(statuses, [180, 180, 180, 180, 180, 180, 180, 500]);
    lab.respond(&invite, 487);
    lab.is_empty();
}

#[test]
fn a_callees_reliable_responses_get_a_prack_each_and_may_hold_its_answer() {
    let mut lab = Lab::new();
    let mut alice = lab.dial("alice", to("bob"), &media("alice"));
    let invite = lab.expect("bob", "INVITE");
    assert!(invite.has("Supported", "100rel"));
    let from_bob =
        |status| invite.response(status).tagged("b").with("Contact", "<sip:bob@early.test>");
    for (rseq, prack) in [(7, Some(2)), (7, None), (9, None), (8, Some(3))] {
        let progress = from_bob(183).with("Require", "100rel").with("RSeq", rseq);
        lab.input(Input::Response(progress.containing((rseq == 7).then(|| sdp(&media("bob"))))));
        let sent = lab.take("bob");
        assert_eq!(sent.as_ref().and_then(Message::cseq), prack.map(|cseq| (cseq, "PRACK")));
        if let Some(sent) = sent {
            assert_eq!((sent.uri(), sent.tag("To")), ("sip:bob@early.test", Some("b")));
            assert_eq!(sent.header("RAck").unwrap(), format!("{rseq} 1 INVITE"));
        }
    }
    lab.input(Input::Response(from_bob(200)));
    assert_eq!(lab.expect("bob", "ACK").cseq(), Some((1, "ACK")));
    lab.accepted("alice", &mut alice);
    lab.hang_up("alice", &mut alice);
    assert_eq!(lab.expect("bob", "BYE").cseq(), Some((4, "BYE")));
}

#[test]
fn a_refusal_after_a_prack_still_ends_the_invitation() {
    let mut lab = Lab::new();
    lab.dial("alice", to("bob"), &media("alice"));
    let invite = lab.expect("bob", "INVITE");
    lab.input(Input::Response(
        invite.response(183).tagged("b").with("Require", "100rel").with("RSeq", 1),
    ));
    lab.expect("bob", "PRACK");
    lab.respond(&invite, 486);
    assert_eq!(lab.take("alice").unwrap().status(), 486);
}
