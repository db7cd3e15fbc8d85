//! Names and field texts of pre-established session control (`MCPC`, TS 24.380 8.3) and MBMS
//! subchannel control (`MCMC`, 8.4).

use crate::mcmc::Subchannel;

/// How to put one of the two protocols into words.
pub(crate) struct Glossary {
    pub(crate) message: fn(u8) -> Option<&'static str>,
    pub(crate) field: fn(u8, &[u8]) -> Option<String>,
}

pub(crate) const MCPC: Glossary = Glossary { message: mcpc_message, field: mcpc_field };
pub(crate) const MCMC: Glossary = Glossary { message: mcmc_message, field: mcmc_field };
/// Early Release 13 called MCMC by this name and gave the group another field id.
pub(crate) const MCCP: Glossary = Glossary {
    message: mcmc_message,
    field: |id, value| mcmc_field(if id == 3 { 2 } else { id }, value),
};

fn mcpc_message(subtype: u8) -> Option<&'static str> {
    Some(match subtype {
        0 => "Connect",
        16 => "Connect, ack wanted",
        1 => "Disconnect",
        17 => "Disconnect, ack wanted",
        2 => "Acknowledge",
        _ => return None,
    })
}

fn mcpc_field(id: u8, value: &[u8]) -> Option<String> {
    let word = || value.try_into().ok().map(u16::from_be_bytes);
    Some(match (id, value) {
        (0, [audio, control]) => {
            format!("media streams: audio line {audio}, control line {control}")
        }
        (1, [kind, uri @ ..]) => {
            let kind = match kind {
                0 => "no type",
                1 => "private",
                3 => "prearranged",
                4 => "chat",
                _ => "unknown type",
            };
            format!("session: {} ({kind})", text(uri)?)
        }
        (2, _) => format!("warning: {}", text(value)?),
        (3, _) => format!("group: {}", text(value)?),
        (4, _) => format!("answer state: {}", word()?),
        (5, _) => format!("inviting user: {}", text(value)?),
        (6, _) => format!("reason code: {}", word()?),
        (7, _) => format!("reason cause: {}", word()?),
        (8, _) => format!("invited user: {}", text(value)?),
        (192, _) => format!("PCK I_MESSAGE: {}", hex::encode(value)),
        _ => return None,
    })
}

fn mcmc_message(subtype: u8) -> Option<&'static str> {
    ["Map Group To Bearer", "Unmap Group To Bearer", "Application Paging", "Bearer Announcement"]
        .get(usize::from(subtype))
        .copied()
}

fn mcmc_field(id: u8, value: &[u8]) -> Option<String> {
    Some(match (id, value) {
        (0, _) => subchannel(value)?,
        (1, _) => format!("TMGI: {}", hex::encode(value)),
        (2, _) => format!("group: {}", text(value)?),
        (3, [state]) => format!("monitoring: {state}"),
        _ => return None,
    })
}

fn subchannel(value: &[u8]) -> Option<String> {
    let Subchannel { address, media: (line, port), floor } = Subchannel::read(value)?;
    let floor = floor.map(|(line, port)| format!(", floor line {line}, floor port {port}"));
    let floor = floor.unwrap_or_default();
    Some(format!("subchannel: audio line {line}{floor}, media port {port}, {address}"))
}

fn text(bytes: &[u8]) -> Option<String> {
    Some(str::from_utf8(bytes).ok()?.escape_debug().to_string())
}
