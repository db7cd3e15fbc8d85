//! SIP messages, their headers, and the SDP and XML in them.
#![no_main]

use floorcast_sip::body::Content;
use floorcast_sip::{Hop, Message, digest};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(message) = Message::parse(bytes) else { return };
    for (name, _) in &message.headers {
        _ = (message.address(name).map(|own| own.id()), message.tag(name), message.number(name));
    }
    _ = (message.cseq(), Hop::toward(message.uri(), &[]), message.response(200).encode());
    _ = digest::authorise(message.clone(), &message, ("a", "b"), "c");
    let Ok(content) = Content::of(&message) else { return };
    for offer in content.sdp.into_iter().chain(content.alternatives) {
        let answer = offer.layout.write(&offer.media, 1, 1).bytes;
        let mut lines = answer.split_inclusive(|&byte| byte == b'\n');
        assert!(lines.all(|line| line[1] == b'=' && line.ends_with(b"\r\n")));
    }
});
