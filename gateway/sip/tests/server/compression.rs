//! Bodies with a Content-Encoding.

use std::io::Read;

use flate2::Compression;
use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};
use floorcast_sip::Message;

use crate::lab::*;

fn all_of(mut encoder: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    encoder.read_to_end(&mut bytes).unwrap();
    bytes
}

fn zlib(bytes: &[u8]) -> Vec<u8> {
    all_of(ZlibEncoder::new(bytes, Compression::fast()))
}

fn text(lab: &mut Lab, coding: &str, body: Vec<u8>) -> Message {
    let request =
        lab.approach("alice", "bob").request("MESSAGE").with("Content-Type", "text/plain");
    Message { body, ..request.with("Content-Encoding", coding) }
}

#[test]
fn a_compressed_message_is_passed_on_as_it_was_written() {
    let said = &b"on scene"[..];
    for (coding, body) in [
        ("deflate", zlib(said)),
        ("Deflate", all_of(DeflateEncoder::new(said, Compression::fast()))),
        ("gzip", all_of(GzEncoder::new(said, Compression::fast()))),
        ("deflate, identity, gzip", all_of(GzEncoder::new(&*zlib(said), Compression::fast()))),
    ] {
        let mut lab = Lab::new();
        let request = text(&mut lab, coding, body);
        lab.send("alice", request);
        let message = lab.expect("bob", "MESSAGE");
        assert_eq!((&*message.body, message.header("Content-Encoding")), (said, None));
    }
}

#[test]
fn an_offer_is_read_whether_the_whole_or_its_part_is_compressed() {
    let mut lab = Lab::new();
    let whole = lab.approach("alice", "mcptt").request("INVITE");
    let whole = whole.containing([sdp(&media("alice")), to("chat").write()]);
    let whole = Message { body: zlib(&whole.body), ..whole.with("Content-Encoding", "deflate") };
    assert_eq!(lab.ask("alice", whole).status(), 200);

    let head = b"--b\r\nContent-Type: application/sdp\r\nContent-Encoding: deflate\r\n\r\n";
    let body = [head, &*zlib(&sdp(&media("bob")).bytes), b"\r\n--b--"].concat();
    let part = lab.approach("bob", "chat").request("INVITE");
    let part = Message { body, ..part.with("Content-Type", "multipart/mixed;boundary=b") };
    assert_eq!(lab.ask("bob", part).status(), 200);
    assert_eq!(lab.leg("bob").unwrap().1.media, media("bob").rtp);
}

#[test]
fn what_cannot_be_expanded_is_refused() {
    let mut lab = Lab::new();
    let request = text(&mut lab, "br", b"?".into());
    let refusal = lab.ask("alice", request);
    assert_eq!((refusal.status(), refusal.has("Accept-Encoding", "deflate")), (415, true));
    let whole = zlib(b"a message that is long enough to be cut short");
    for (body, why) in [(whole[..12].into(), "decompressed"), (zlib(&[0; 65_536]), "65535 bytes")] {
        let request = text(&mut lab, "deflate", body);
        let refusal = lab.ask("alice", request);
        assert!(
            refusal.status() == 400 && refusal.header("Warning").unwrap().contains(why),
            "{refusal:?}"
        );
    }
    lab.is_quiet();
}
