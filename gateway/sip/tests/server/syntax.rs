//! Messages as they are found.

use floorcast_core::bearer::Announcement;
use floorcast_core::exchange::{Format, Payload};
use floorcast_sip::Message;
use floorcast_sip::body::mbms;

use crate::lab::*;

const OFFER: &str = "v=0\no=- 1 1 IN IP4 192.0.2.9\ns=-\nc=IN IP4 192.0.2.9\nt=0 0\n\
    m=video 5000 RTP/AVP 99\nm=application 6004 UDP mcptt\na=fmtp:MCPTT mc_queueing:mc_priority=200\n\
    m=audio 6002 RTP/AVP 8 101\na=rtpmap:101 telephone-event/8000";
const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";

fn invite(content_type: &str, body: &str) -> Message {
    let text = format!(
        "INVITE sip:mcptt@test SIP/2.0\r\nv: SIP/2.0/UDP 192.0.2.9:6000;branch=z9hG4bK1\r\n\
         f: \"<sip:bob@test>\"\r\n <sip:alice@TEST:5060>;tag=1\r\nt: sip:mcptt@test\r\ni: 1\r\n\
         CSEQ: 1 INVITE\r\nk: timer\r\nx: 600\r\nc: {content_type}\r\n\r\n{body}"
    );
    Message::parse(text.as_bytes()).unwrap()
}

fn with_info(xml: &str) -> Message {
    let body = format!(
        "preamble\n--b:1\ncontent-type: {INFO}\n\n{xml}\n--b:1 \nCONTENT-TYPE: Application/SDP\n\n{OFFER}\n--b:1--"
    );
    invite("Multipart/Mixed; boundary=\"b:1\"", &body)
}

#[test]
fn compact_headers_any_prefix_bare_line_feeds_and_lines_that_are_refused() {
    let mut lab = Lab::new();
    let xml = "\n<?xml version='1.0'?><m:mcpttinfo xmlns:m='urn:3gpp:ns:mcpttInfo:1.0'><m:mcptt-Params>\
               <m:mcptt-request-uri type='Normal'> <m:mcpttURI>sip:chat@test</m:mcpttURI> </m:mcptt-request-uri>\
               </m:mcptt-Params></m:mcpttinfo>";
    let response = lab.ask("alice", with_info(xml));
    assert_eq!(response.header("Session-Expires"), Some("600;refresher=uac"));
    let body = String::from_utf8(response.body).unwrap();
    let lines: Vec<&str> =
        body.lines().filter(|line| line.starts_with("m=") || line.contains("fmtp")).collect();
    let expected = [
        "m=video 0 RTP/AVP 99",
        "m=application 16386 udp MCPTT",
        "a=fmtp:MCPTT mc_queueing",
        "m=audio 16384 RTP/AVP 8 101",
    ];
    assert_eq!(lines, expected);
    assert!(lab.leg("alice").is_some(), "a display name was taken for the identity");
}

#[test]
fn bad_bodies_are_refused_with_the_reason() {
    let nested =
        |depth| format!("<mcpttinfo>{}{}</mcpttinfo>", "<a>".repeat(depth), "</a>".repeat(depth));
    let entity = "<!DOCTYPE a [<!ENTITY g 'sip:chat@test'>]><mcpttinfo><mcptt-request-uri>&g;</mcptt-request-uri></mcpttinfo>";
    let cases = [
        (with_info(entity), 400, "DTD"),
        (with_info(&nested(16)), 400, "16 elements deep"),
        (with_info(&nested(8000)), 400, "16 elements deep"),
        (
            with_info("<mcpttinfo><emergency-ind>maybe</emergency-ind></mcpttinfo>"),
            400,
            "emergency-ind",
        ),
        (with_info("<mcpttinfo><mcptt-request-uri type='Encrypted'/></mcpttinfo>"), 403, "140"),
        (
            with_info("<mcpttinfo><session-type>a\"\r\nEvil: 1</session-type></mcpttinfo>"),
            488,
            "a\\\" Evil: 1",
        ),
        (invite("multipart/mixed", OFFER), 400, "boundary"),
        (invite("application/sdp", "hello"), 400, "SDP"),
        (invite("application/sdp", &OFFER.replace("6002", "0")), 488, "no audio"),
        (invite("application/sdp", ""), 488, "needs an SDP offer"),
    ];
    for (request, status, why) in cases {
        let mut lab = Lab::new();
        let response = lab.ask("alice", request);
        assert_eq!(response.status(), status, "{why}");
        assert!(response.header("Warning").unwrap().contains(why), "{response:?}");
        lab.is_empty();
    }
    assert_eq!(Lab::new().ask("alice", with_info(&nested(15))).status(), 200);
}

#[test]
fn options_need_no_identity_and_an_unknown_extension_is_named() {
    let mut lab = Lab::new();
    lab.is_trusting = false;
    let options = lab.approach("mallory", "mcptt").request("OPTIONS");
    assert!(lab.ask("mallory", options.clone()).has("Allow", "INVITE"));
    let refusal = lab.ask("mallory", options.with("Require", "timer, precondition"));
    assert_eq!((refusal.status(), refusal.header("Unsupported")), (420, Some("precondition")));
}

#[test]
fn service_areas_are_announced_in_hex() {
    let bearer = Announcement {
        tmgi: "00000199f907".parse().unwrap(),
        qci: 65,
        frequency: None,
        areas: [7, 300, 65_535].into(),
        control: "239.1.0.1:40000".parse().unwrap(),
        source: None,
        format: Format::new(96, "AMR-WB", 16_000),
    };
    let areas = |parts: Vec<Payload>| {
        let xml = String::from_utf8(parts[1].bytes.clone()).unwrap();
        let (_, rest) = xml.split_once("<mbms-service-areas>").unwrap();
        rest.split_once("</mbms-service-areas>").unwrap().0.to_owned()
    };
    let origin = [192, 0, 2, 1].into();
    let each = ["0007", "012C", "FFFF"];
    let each = each.map(|id| format!("<mbms-service-area-id>{id}</mbms-service-area-id>"));
    assert_eq!(areas(mbms::announce(&bearer, origin)), each.concat());
    assert_eq!(areas(mbms::announce_release_13(&bearer, origin)), "020007012CFFFF");
    let widest = Announcement { areas: (0..256).collect(), ..bearer };
    assert!(areas(mbms::announce_release_13(&widest, origin)).starts_with("FF00000001"));
}
