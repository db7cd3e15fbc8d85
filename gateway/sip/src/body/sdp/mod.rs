//! SDP (RFC 8866), with the floor control line of TS 24.380, clause 12.

mod read;

use std::fmt::Write;

use floorcast_core::exchange::{Direction, Format, Media, Payload};
use floorcast_core::protection::Sdes;
use floorcast_srtcp::sdes::Crypto;
use serde::{Deserialize, Serialize};

pub use self::read::descriptions;
use super::payload;

pub const TYPE: &str = "application/sdp";
const DIRECTIONS: [(Direction, &str); 4] = [
    (Direction::SendRecv, "sendrecv"),
    (Direction::SendOnly, "sendonly"),
    (Direction::RecvOnly, "recvonly"),
    (Direction::Inactive, "inactive"),
];

/// An offer or an answer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Description {
    /// What it says of speech and floor control.
    pub media: Media,
    /// Its media lines.
    pub layout: Layout,
}

/// A session's media lines, which every later description must have in the same order.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout(Vec<Stream>);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stream {
    Speech,
    Floor,
    /// The line, with port 0.
    Refused(String),
}

impl Layout {
    /// The lines of a first offer.
    pub fn of(media: &Media) -> Self {
        Self([Stream::Speech].into_iter().chain(media.floor.map(|_| Stream::Floor)).collect())
    }

    /// A description with these lines, and with this session id and version in its origin.
    pub fn write(&self, media: &Media, id: u64, version: u64) -> Payload {
        let ip = media.rtp.ip();
        let address = format!("IN IP{} {ip}", if ip.is_ipv4() { 4 } else { 6 });
        let mut text = format!("v=0\no=- {id} {version} {address}\ns=-\nc={address}\nt=0 0\n");
        for stream in &self.0 {
            _ = match (stream, media.floor) {
                (Stream::Speech, _) => write_speech(&mut text, media),
                (Stream::Floor, Some(floor)) => write_floor(&mut text, media, floor.port()),
                (Stream::Floor, None) => writeln!(text, "m=application 0 udp MCPTT"),
                (Stream::Refused(line), _) => writeln!(text, "m={line}"),
            };
        }
        payload(TYPE, text.replace('\n', "\r\n"))
    }
}

fn write_speech(text: &mut String, media: &Media) -> std::fmt::Result {
    let numbers: Vec<String> = media.formats.iter().map(|own| own.number.to_string()).collect();
    let profile = if media.secure { "RTP/SAVP" } else { "RTP/AVP" };
    writeln!(text, "m=audio {} {profile} {}\ni=speech", media.rtp.port(), numbers.join(" "))?;
    for Format { number, name, clock_rate, channels, parameters } in &media.formats {
        let channels = if *channels == 1 { String::new() } else { format!("/{channels}") };
        writeln!(text, "a=rtpmap:{number} {name}/{clock_rate}{channels}")?;
        if !parameters.is_empty() {
            writeln!(text, "a=fmtp:{number} {parameters}")?;
        }
    }
    if let Some(ssrc) = media.ssrc {
        writeln!(text, "a=ssrc:{ssrc} cname:{}", media.rtp.ip())?;
    }
    media.key_management.iter().try_for_each(|keys| writeln!(text, "a=key-mgmt:{keys}"))?;
    let mut direction = DIRECTIONS.iter().filter(|(own, _)| *own == media.direction);
    direction.try_for_each(|(_, name)| writeln!(text, "a={name}"))
}

fn write_floor(text: &mut String, media: &Media, port: u16) -> std::fmt::Result {
    let flags = [
        (media.queueing, "mc_queueing"),
        (media.implicit_request, "mc_implicit_request"),
        (media.granted, "mc_granted"),
    ];
    let priority = media.priority.filter(|&own| own > 0).map(|own| format!("mc_priority={own}"));
    let ssrc = media.granted_ssrc.map(|ssrc| format!("mc_ssrc={ssrc}"));
    let set = flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, name)| name.to_owned());
    let parameters: Vec<String> = set.chain(priority).chain(ssrc).collect();
    writeln!(text, "m=application {port} udp MCPTT")?;
    if let Some(Sdes { tag, key, .. }) = media.sdes.as_deref().cloned() {
        writeln!(text, "a=crypto:{}", Crypto { tag, key, lifetime: None }.format())?;
    }
    if parameters.is_empty() {
        Ok(())
    } else {
        writeln!(text, "a=fmtp:MCPTT {}", parameters.join(";"))
    }
}
