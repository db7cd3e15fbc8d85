//! Bearer announcements and listening status (TS 24.379, clause 14 and annex F.2).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use floorcast_core::bearer::{Announcement, GENERAL_PURPOSE_LINE, Report};
use floorcast_core::exchange::{Format, Payload};

use super::{Fault, malformed, payload, xml};

/// The media type.
pub const TYPE: &str = "application/vnd.3gpp.mcptt-mbms-usage-info+xml";
const ROOT: &str = "mcptt-mbms-usage-info";
const STATUS: &str = "mbms-listening-status";

/// The listening status in a document, if it has one. A status for one session counts for the
/// whole bearer.
pub fn read(bytes: &[u8]) -> Result<Option<Report>, Fault> {
    let document = xml::parse(bytes, ROOT)?;
    let Some(status) = xml::all(document.root_element(), STATUS).next() else { return Ok(None) };
    let is_listening = match xml::value(status, STATUS).as_deref() {
        Some("listening") => true,
        Some("not-listening") => false,
        _ => return Err(malformed(format!("<{STATUS}> must be listening or not-listening"))),
    };
    let tmgis = xml::all(status, "TMGI").map(|tmgi| xml::text(tmgi).parse());
    let tmgis: Vec<_> =
        tmgis.collect::<Result<_, _>>().map_err(|why| malformed(format!("<TMGI>: {why}")))?;
    if tmgis.is_empty() {
        return Err(malformed(format!("<{STATUS}> names no <TMGI>")));
    }
    Ok(Some(Report::Listening(tmgis, is_listening)))
}

/// The parts that announce a bearer. `origin` is our own address.
pub fn announce(bearer: &Announcement, origin: IpAddr) -> Vec<Payload> {
    let area = |id| format!("<mbms-service-area-id>{id:04X}</mbms-service-area-id>");
    announcement(bearer, origin, &bearer.areas.iter().map(area).collect::<String>())
}

/// The same for a client of Release 13, whose service areas are one hex string: an octet with their
/// count less one, and then each of them (TS 29.061, 17.7.6). It holds 256 at most.
pub fn announce_release_13(bearer: &Announcement, origin: IpAddr) -> Vec<Payload> {
    let areas: Vec<String> = bearer.areas.iter().take(256).map(|id| format!("{id:04X}")).collect();
    let count = areas.len().checked_sub(1).map(|count| format!("{count:02X}"));
    announcement(bearer, origin, &(count.unwrap_or_default() + &areas.concat()))
}

fn announcement(bearer: &Announcement, origin: IpAddr, areas: &str) -> Vec<Payload> {
    let frequency = bearer.frequency.map(|own| format!("<frequency>{own}</frequency>"));
    let details = format!(
        "{}<mbms-service-areas>{areas}</mbms-service-areas><GPMS>{GENERAL_PURPOSE_LINE}</GPMS>",
        frequency.unwrap_or_default(),
    );
    // The SDP is no offer. It is always one part of several, so its header can ride with its type.
    let sdp = payload("application/sdp\r\nContent-Disposition: render", describe(bearer, origin));
    vec![sdp, document(bearer, &details)]
}

/// An announcement with no service areas cancels the one before.
pub fn cancel(bearer: &Announcement) -> Payload {
    document(bearer, "")
}

fn document(Announcement { tmgi, qci, .. }: &Announcement, details: &str) -> Payload {
    let text = format!(
        "{}<{ROOT} xmlns=\"urn:3gpp:ns:mcpttMbmsUsage:1.0\"><announcement><TMGI>{tmgi}</TMGI>\
         <QCI>{qci}</QCI>{details}</announcement><version>1</version></{ROOT}>",
        xml::DECLARATION,
    );
    payload(TYPE, text)
}

/// Audio, the general purpose subchannel, and floor control, as Map Group To Bearer numbers them.
/// That message gives the first and the last their addresses.
fn describe(Announcement { control, source, format, .. }: &Announcement, origin: IpAddr) -> String {
    let address = |ip: IpAddr| format!("IN IP{} {ip}", if ip.is_ipv4() { 4 } else { 6 });
    let (nowhere, ttl): (IpAddr, _) = match control.ip() {
        IpAddr::V4(_) => (Ipv4Addr::UNSPECIFIED.into(), "/255"),
        IpAddr::V6(_) => (Ipv6Addr::UNSPECIFIED.into(), ""),
    };
    let (nowhere, group) = (address(nowhere), address(control.ip()));
    let Format { number, name, clock_rate, parameters, .. } = format;
    let lines = [
        Some(format!("v=0\r\no=- 0 0 {}\r\ns=-\r\nt=0 0", address(origin))),
        source.map(|source| format!("a=source-filter: incl {group} {source}")),
        Some(format!("m=audio 9 RTP/AVP {number}\r\ni=speech\r\nc={nowhere}")),
        Some(format!("a=rtpmap:{number} {name}/{clock_rate}")),
        (!parameters.is_empty()).then(|| format!("a=fmtp:{number} {parameters}")),
        Some(format!("m=application {} udp MCPTT\r\nc={group}{ttl}", control.port())),
        Some(format!("m=application 9 udp MCPTT\r\nc={nowhere}")),
    ];
    lines.into_iter().flatten().map(|line| line + "\r\n").collect()
}
