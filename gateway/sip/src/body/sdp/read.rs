//! Reading a description. Each media section stands alone, so one that cannot be used, for
//! whatever reason, is only refused (RFC 3264, 6).

use std::net::{IpAddr, SocketAddr};

use floorcast_core::exchange::{Format, Media};
use floorcast_core::protection::Sdes;
use floorcast_srtcp::sdes::Crypto;

use super::{DIRECTIONS, Description, Layout, Stream};
use crate::body::{Fault, malformed};

const MOST_LINES: usize = 16;
const MOST_FORMATS: usize = 32;
/// The static payload types that phones offer without an `rtpmap` (RFC 3551, 6).
const STATIC: [(u8, &str); 6] =
    [(0, "PCMU"), (3, "GSM"), (8, "PCMA"), (9, "G722"), (13, "CN"), (18, "G729")];

/// The session's lines, or those of one medium.
#[derive(Debug, Default)]
struct Section<'a> {
    media: &'a str,
    /// 0 if it cannot be read.
    port: u16,
    proto: &'a str,
    formats: Vec<&'a str>,
    connection: Option<&'a str>,
    attributes: Vec<(&'a str, &'a str)>,
}

/// One reading for each audio line that could carry speech, the likeliest first. It is never empty.
pub fn descriptions(bytes: &[u8]) -> Result<Vec<Description>, Fault> {
    // Text from here is written into other descriptions, where it must stay on its line.
    let text = String::from_utf8_lossy(bytes).replace(|c: char| c.is_control() && c != '\n', " ");
    let (session, sections) = split(&text)?;
    let floors = sections.iter().enumerate().filter_map(|(index, section)| {
        Some((index, section.address(&session).ok().filter(|_| section.is_floor_control())?))
    });
    // One leg has one IP version.
    let floor_of =
        |rtp: SocketAddr| floors.clone().min_by_key(|(_, own)| own.is_ipv4() != rtp.is_ipv4());
    let (mut found, mut fault) = (Vec::new(), None);
    for (index, section) in sections.iter().enumerate().filter(|(_, own)| own.is_rtp_audio()) {
        match section.speech(&session) {
            Ok(media) => found.push(describe(floor_of(media.rtp), media, index, &sections)),
            Err(why) => fault = fault.or(Some(why)),
        }
    }
    // Without `a=key-mgmt`, SRTP suits only a group whose members have its key already.
    found.sort_by_key(|own| own.media.secure && own.media.key_management.is_none());
    if found.is_empty() {
        return Err(Fault::Unacceptable(
            fault.unwrap_or("the SDP has no audio line of RTP").into(),
        ));
    }
    Ok(found)
}

fn split(text: &str) -> Result<(Section<'_>, Vec<Section<'_>>), Fault> {
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    let mut lines = lines.filter(|line| !line.is_empty());
    if lines.next() != Some("v=0") {
        return Err(malformed("SDP must begin with `v=0`"));
    }
    let (mut session, mut sections) = (Section::default(), Vec::new());
    for (kind, value) in lines.filter_map(|line| line.split_once('=')) {
        if kind == "m" && sections.len() == MOST_LINES {
            return Err(malformed(format!("SDP may have {MOST_LINES} media lines at most")));
        }
        let section = sections.last_mut().unwrap_or(&mut session);
        match kind {
            "m" => sections.push(Section::new(value)),
            "c" => section.connection = section.connection.or(Some(value)),
            "a" => {
                let (name, value) = value.split_once(':').unwrap_or((value, ""));
                section.attributes.push((name.trim(), value.trim()));
            }
            _ => {}
        }
    }
    Ok((session, sections))
}

fn describe(
    floor: Option<(usize, SocketAddr)>,
    mut media: Media,
    speech: usize,
    sections: &[Section<'_>],
) -> Description {
    media.lines = [speech as u8 + 1, 0];
    if let Some((index, address)) = floor {
        (media.floor, media.lines[1]) = (Some(address), index as u8 + 1);
        sections[index].read_floor_parameters(&mut media);
    }
    let streams = sections.iter().enumerate().map(|(index, section)| match index {
        _ if index == speech => Stream::Speech,
        _ if floor.is_some_and(|(floor, _)| floor == index) => Stream::Floor,
        _ => Stream::Refused(section.refusal()),
    });
    Description { media, layout: Layout(streams.collect()) }
}

impl<'a> Section<'a> {
    /// From what follows `m=`.
    fn new(line: &'a str) -> Self {
        let mut words = line.split_whitespace();
        let [media, ports, proto] = [(); 3].map(|()| words.next().unwrap_or_default());
        let port = ports.split('/').next().and_then(|port| port.parse().ok()).unwrap_or(0);
        Self { media, port, proto, formats: words.collect(), ..Self::default() }
    }

    fn is(&self, media: &str, proto: &str) -> bool {
        self.port != 0
            && self.media.eq_ignore_ascii_case(media)
            && self.proto.eq_ignore_ascii_case(proto)
    }

    fn is_rtp_audio(&self) -> bool {
        self.is("audio", "RTP/AVP") || self.is("audio", "RTP/SAVP")
    }

    fn is_floor_control(&self) -> bool {
        self.is("application", "udp")
            && self.formats.iter().any(|format| format.eq_ignore_ascii_case("MCPTT"))
    }

    /// The line with port 0, and with what SDP's syntax needs in place of anything that it lacked.
    fn refusal(&self) -> String {
        let formats = self.formats.join(" ");
        let [media, proto, formats] =
            [(self.media, "audio"), (self.proto, "RTP/AVP"), (&formats, "0")]
                .map(|(given, instead)| if given.is_empty() { instead } else { given });
        format!("{media} 0 {proto} {formats}")
    }

    fn address(&self, session: &Self) -> Result<SocketAddr, &'static str> {
        let host =
            self.connection.or(session.connection).and_then(|own| own.split_whitespace().nth(2));
        let ip = host.and_then(|host| host.trim_matches(['[', ']']).parse::<IpAddr>().ok());
        Ok(SocketAddr::new(ip.ok_or("a `c=` line must give an IP address")?, self.port))
    }

    fn values(&self, name: &'static str) -> impl Iterator<Item = &'a str> {
        let named = self.attributes.iter().filter(move |(own, _)| own.eq_ignore_ascii_case(name));
        named.map(|&(_, value)| value)
    }

    /// What follows `format` in an attribute such as `rtpmap`.
    fn about(&self, name: &'static str, format: &str) -> Option<&'a str> {
        self.values(name).find_map(|value| {
            let (subject, rest) = value.split_once(' ')?;
            subject.eq_ignore_ascii_case(format).then(|| rest.trim())
        })
    }

    fn speech(&self, session: &Self) -> Result<Media, &'static str> {
        let direction = self.attributes.iter().chain(&session.attributes).find_map(|(name, _)| {
            DIRECTIONS.into_iter().find(|(_, own)| own.eq_ignore_ascii_case(name))
        });
        let formats = self.formats.iter().take(MOST_FORMATS).filter_map(|own| self.format(own));
        let key_management = self.values("key-mgmt").chain(session.values("key-mgmt")).next();
        let media = Media {
            direction: direction.map(|(own, _)| own).unwrap_or_default(),
            secure: self.is("audio", "RTP/SAVP"),
            key_management: key_management.map(Into::into),
            ssrc: self.values("ssrc").find_map(|own| own.split(' ').next()?.parse().ok()),
            ..Media::new(self.address(session)?, formats.collect())
        };
        if media.codecs().next().is_none() {
            return Err("the audio line has no codec");
        }
        Ok(media)
    }

    fn format(&self, text: &str) -> Option<Format> {
        // From 64 to 95 RTP cannot be told from RTCP.
        let number = text.parse().ok().filter(|number| matches!(number, 0..64 | 96..128))?;
        let Some(encoding) = self.about("rtpmap", text) else {
            let (_, name) = STATIC.iter().find(|own| own.0 == number)?;
            let parameters = self.about("fmtp", text).unwrap_or_default().into();
            return Some(Format { parameters, ..Format::new(number, name, 8000) });
        };
        let mut pieces = encoding.split('/');
        let (name, clock_rate) = (pieces.next()?, pieces.next()?.parse().ok()?);
        Some(Format {
            channels: pieces.next().map_or(Some(1), |channels| channels.parse().ok())?,
            parameters: self.about("fmtp", text).unwrap_or_default().into(),
            ..Format::new(number, name, clock_rate)
        })
    }

    fn read_floor_parameters(&self, media: &mut Media) {
        let crypto = self.values("crypto").find_map(|value| Crypto::parse(value).ok());
        media.sdes = crypto.map(|Crypto { tag, key, .. }| Sdes::new(tag, key));
        for parameter in self.about("fmtp", "MCPTT").unwrap_or_default().split([';', ':']) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            match name.trim() {
                "mc_priority" => media.priority = value.trim().parse().ok(),
                "mc_ssrc" => media.granted_ssrc = value.trim().parse().ok(),
                "mc_queueing" => media.queueing = true,
                "mc_implicit_request" => media.implicit_request = true,
                "mc_granted" => media.granted = true,
                _ => {}
            }
        }
    }
}
