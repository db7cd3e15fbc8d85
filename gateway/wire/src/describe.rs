//! A datagram in words, for `floorcast decode`.

use crate::Error;
use crate::beat::{self, Beat};
use crate::floor::{self, DenyCause, Field, Kind, Message, RevokeCause};
use crate::glossary::{self, Glossary};
use crate::rtcp::{self, Packet};

/// Describes each packet of a datagram: a heading, then an indented line for each field.
pub fn describe(datagram: &[u8]) -> impl Iterator<Item = Result<String, Error>> {
    rtcp::packets(datagram).map(|packet| Ok(lines(packet?)?.join("\n  ")))
}

fn lines(packet: Packet<'_>) -> Result<Vec<String>, Error> {
    // Bearer Announcement alone has no SSRC before its name.
    if let (rtcp::APP, 3, [b'M', b'C', b'M', b'C', fields @ ..]) =
        (packet.packet_type, packet.subtype, packet.body)
    {
        return session_lines("MCMC", &glossary::MCMC, packet.subtype, None, fields);
    }
    let Some(app) = packet.app().transpose()? else {
        let size = 4 + packet.body.len();
        return Ok(vec![format!("RTCP packet type {}, {size} octets", packet.packet_type)]);
    };
    let name = app.name.escape_ascii().to_string();
    let glossary = match &app.name {
        &floor::NAME => return Ok(floor_lines(&Message::read(app)?)),
        &beat::NAME => return Ok(beat_lines(app)),
        b"MCPC" => &glossary::MCPC,
        b"MCMC" => &glossary::MCMC,
        b"MCCP" => &glossary::MCCP,
        _ => return Ok(vec![format!("RTCP APP packet named {name}, subtype {}", app.subtype)]),
    };
    session_lines(&name, glossary, app.subtype, Some(app.ssrc), app.fields)
}

fn floor_lines(message: &Message) -> Vec<String> {
    let ack = if message.ack_wanted { ", ack wanted" } else { "" };
    let mut lines = vec![format!("MCPT {}{ack}", message.kind.name()), sender(message.ssrc)];
    lines.extend(message.fields.iter().map(|field| match (message.kind, field) {
        (Kind::Deny, Field::RejectCause(cause, _)) => {
            format!("{field} ({})", DenyCause(*cause).meaning())
        }
        (Kind::Revoke, Field::RejectCause(cause, _)) => {
            format!("{field} ({})", RevokeCause(*cause).meaning())
        }
        _ => field.to_string(),
    }));
    lines
}

fn beat_lines(app: rtcp::App<'_>) -> Vec<String> {
    let (subtype, ssrc) = (app.subtype, app.ssrc);
    let Some(beat) = Beat::read(app) else {
        return vec![format!("FCTK subtype {subtype}, which is not a sound heartbeat")];
    };
    let kind = if beat.is_answer { "Heartbeat Answer" } else { "Heartbeat" };
    let mut lines = vec![format!("FCTK {kind}"), sender(ssrc)];
    lines.extend((!beat.is_answer).then(|| format!("timeout: {} ms", beat.timeout_ms)));
    lines.push(format!("other talkers: {:#010x}", beat.others));
    for (name, list) in [("talking", beat.talking), ("waiting", beat.waiting), ("path", beat.path)]
    {
        let words: Vec<String> = list.iter().map(|word| format!("{word:#010x}")).collect();
        lines.extend((!words.is_empty()).then(|| format!("{name}: {}", words.join(" "))));
    }
    lines
}

fn session_lines(
    protocol: &str,
    glossary: &Glossary,
    subtype: u8,
    ssrc: Option<u32>,
    fields: &[u8],
) -> Result<Vec<String>, Error> {
    let message = (glossary.message)(subtype).ok_or(Error::Subtype(subtype))?;
    let mut lines = vec![format!("{protocol} {message}")];
    lines.extend(ssrc.map(sender));
    for field in rtcp::fields(fields) {
        let (id, value) = field?;
        let known = (glossary.field)(id, value);
        lines.push(known.unwrap_or_else(|| Field::Other(id, value.to_vec()).to_string()));
    }
    Ok(lines)
}

fn sender(ssrc: u32) -> String {
    format!("sender SSRC: {ssrc:#010x}")
}
