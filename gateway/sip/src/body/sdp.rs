//! SDP (RFC 8866), with the floor control line of TS 24.380, clause 12.

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use floorcast_core::exchange::{Direction, Format, Media, Payload};
use floorcast_core::protection::Sdes;
use floorcast_srtcp::sdes::Crypto;
use sdp_types::{Attribute, Session};
use serde::{Deserialize, Serialize};

use super::{Fault, malformed, payload};

pub const TYPE: &str = "application/sdp";
const MOST_LINES: usize = 16;
const MOST_FORMATS: usize = 32;
const DIRECTIONS: [(Direction, &str); 4] = [
    (Direction::SendRecv, "sendrecv"),
    (Direction::SendOnly, "sendonly"),
    (Direction::RecvOnly, "recvonly"),
    (Direction::Inactive, "inactive"),
];
/// The static payload types that phones offer without an `rtpmap` (RFC 3551, 6).
const STATIC: [(u8, &str); 6] =
    [(0, "PCMU"), (3, "GSM"), (8, "PCMA"), (9, "G722"), (13, "CN"), (18, "G729")];

/// An offer or an answer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Description {
    /// What it says of speech and floor control.
    pub media: Media,
    /// Its media lines.
    pub layout: Layout,
}

/// A session's media lines, which every later description must have in the same order.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout(Vec<Stream>);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stream {
    Speech,
    Floor,
    /// The line, with port 0.
    Refused(String),
}

impl Description {
    pub(super) fn read(bytes: &[u8]) -> Result<Self, Fault> {
        let session =
            Session::parse(bytes.trim_ascii()).map_err(|why| malformed(format!("SDP: {why}")))?;
        let lines = &session.medias;
        if lines.len() > MOST_LINES {
            return Err(malformed(format!("SDP may have {MOST_LINES} media lines at most")));
        }
        let speech = lines.iter().position(|line| {
            line.port != 0
                && line.media == "audio"
                && ["RTP/AVP", "RTP/SAVP"].contains(&&*line.proto)
        });
        let speech =
            speech.ok_or(Fault::Unacceptable("the SDP has no audio line of RTP".into()))?;
        let floor = lines.iter().position(|line| {
            line.port != 0
                && line.media == "application"
                && line.proto.eq_ignore_ascii_case("udp")
                && line.fmt.trim().eq_ignore_ascii_case("MCPTT")
        });
        let address = |index: usize| {
            let connection = lines[index].connections.first().or(session.connection.as_ref());
            let ip =
                connection.and_then(|own| own.connection_address.trim().parse::<IpAddr>().ok());
            let ip = ip.ok_or(Fault::Unacceptable("a `c=` line must give an IP address".into()))?;
            Ok(SocketAddr::new(ip, lines[index].port))
        };
        let attributes = || lines[speech].attributes.iter().chain(&session.attributes);
        let direction =
            |own: &Attribute| DIRECTIONS.into_iter().find(|(_, name)| own.attribute == *name);
        let mut media = Media {
            floor: floor.map(address).transpose()?,
            lines: [Some(speech), floor].map(|index| index.map_or(0, |index| index as u8 + 1)),
            direction: attributes().find_map(direction).map(|(own, _)| own).unwrap_or_default(),
            secure: lines[speech].proto == "RTP/SAVP",
            key_management: attributes().find(|own| own.attribute == "key-mgmt").and_then(value),
            ..Media::new(address(speech)?, formats(&lines[speech]))
        };
        if media.codecs().next().is_none() {
            return Err(Fault::Unacceptable("the audio line has no codec".into()));
        }
        floor.inspect(|&floor| read_floor_parameters(&lines[floor], &mut media));
        let streams = lines.iter().enumerate().map(|(index, line)| match index {
            _ if index == speech => Stream::Speech,
            _ if Some(index) == floor => Stream::Floor,
            _ => Stream::Refused(plain(&format!("{} 0 {} {}", line.media, line.proto, line.fmt))),
        });
        Ok(Self { media, layout: Layout(streams.collect()) })
    }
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

/// Text that will be written into another description, where it must stay on its line.
fn plain(text: &str) -> String {
    text.trim().replace(char::is_control, " ")
}

fn value(attribute: &Attribute) -> Option<String> {
    attribute.value.as_deref().map(plain)
}

/// What follows `format` in an attribute such as `rtpmap`.
fn about(line: &sdp_types::Media, name: &str, format: &str) -> Option<String> {
    line.attributes.iter().filter(|own| own.attribute == name).filter_map(value).find_map(|value| {
        let (subject, rest) = value.split_once(' ')?;
        subject.eq_ignore_ascii_case(format).then(|| rest.trim().to_owned())
    })
}

fn formats(line: &sdp_types::Media) -> Vec<Format> {
    let read = |text: &str| {
        // From 64 to 95 RTP cannot be told from RTCP.
        let number = text.parse().ok().filter(|number| matches!(number, 0..64 | 96..128))?;
        let usual =
            || STATIC.iter().find(|own| own.0 == number).map(|own| format!("{}/8000", own.1));
        let encoding = about(line, "rtpmap", text).or_else(usual)?;
        let mut pieces = encoding.split('/');
        let (name, clock_rate) = (pieces.next()?, pieces.next()?.parse().ok()?);
        Some(Format {
            channels: pieces.next().map_or(Some(1), |channels| channels.parse().ok())?,
            parameters: about(line, "fmtp", text).unwrap_or_default(),
            ..Format::new(number, name, clock_rate)
        })
    };
    line.fmt.split_whitespace().take(MOST_FORMATS).filter_map(read).collect()
}

fn read_floor_parameters(line: &sdp_types::Media, media: &mut Media) {
    let offered = line.attributes.iter().filter(|own| own.attribute == "crypto");
    let crypto = offered.filter_map(value).find_map(|value| Crypto::parse(&value).ok());
    media.sdes = crypto.map(|Crypto { tag, key, .. }| Sdes::new(tag, key));
    for parameter in about(line, "fmtp", "MCPTT").unwrap_or_default().split([';', ':']) {
        match parameter.split_once('=').unwrap_or((parameter, "")) {
            (name, priority) if name.trim() == "mc_priority" => {
                media.priority = priority.trim().parse().ok();
            }
            (name, _) => match name.trim() {
                "mc_queueing" => media.queueing = true,
                "mc_implicit_request" => media.implicit_request = true,
                "mc_granted" => media.granted = true,
                _ => {}
            },
        }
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
    let set = flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, name)| name.to_owned());
    let parameters: Vec<String> = set.chain(priority).collect();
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
