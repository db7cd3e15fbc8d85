//! Call control within a pre-established session (`MCPC`, TS 24.380, 8.3).

use crate::rtcp::{self, AppWriter};

const NAME: [u8; 4] = *b"MCPC";
const WANTS_ACK: u8 = 0x10;

const MEDIA_STREAMS: u8 = 0;
const SESSION: u8 = 1;
const WARNING: u8 = 2;
const GROUP: u8 = 3;
const ANSWER_STATE: u8 = 4;
const INVITING_USER: u8 = 5;
const REASON_CODE: u8 = 6;
const REASON_CAUSE: u8 = 7;

/// The Reason Code of a client that takes the call.
pub const ACCEPTED: u16 = 0;
/// That of one that is busy.
pub const BUSY: u16 = 1;

/// A message. Connect and Disconnect always ask to be acknowledged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Message {
    /// The session now carries this call.
    Connect(Call),
    /// It no longer does, perhaps with a Reason Cause.
    Disconnect(Call, Option<u16>),
    /// The client's answer to either, with its Reason Code.
    Acknowledge(u16),
}

/// What the messages say of a call.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Call {
    /// 1 for a private call, 3 for a pre-arranged one and 4 for a chat.
    pub session_type: u8,
    /// The MCPTT session identity.
    pub identity: String,
    /// The numbers of the audio and floor control lines in the session's SDP; 0 for none.
    pub media_lines: Option<[u8; 2]>,
    /// The MCPTT group ID.
    pub group: Option<String>,
    /// Who made the call.
    pub inviting_user: Option<String>,
    /// What a SIP Warning would say.
    pub warning: Option<String>,
}

impl Message {
    /// The message as a datagram.
    pub fn encode(&self, ssrc: u32) -> Vec<u8> {
        let (subtype, call, word) = match self {
            Self::Connect(call) => (WANTS_ACK, Some(call), Some((ANSWER_STATE, 1))),
            Self::Disconnect(call, cause) => {
                (WANTS_ACK | 1, Some(call), cause.map(|cause| (REASON_CAUSE, cause)))
            }
            Self::Acknowledge(code) => (2, None, Some((REASON_CODE, *code))),
        };
        let mut packet = AppWriter::new(NAME, subtype, ssrc);
        if let Some(call) = call {
            packet.field(SESSION, &[&[call.session_type], call.identity.as_bytes()].concat());
            call.media_lines.inspect(|lines| packet.field(MEDIA_STREAMS, lines));
            let texts = [
                (GROUP, &call.group),
                (WARNING, &call.warning),
                (INVITING_USER, &call.inviting_user),
            ];
            for (id, text) in texts {
                text.iter().for_each(|text| packet.field(id, text.as_bytes()));
            }
        }
        word.inspect(|&(id, word)| packet.field(id, &u16::to_be_bytes(word)));
        packet.finish()
    }

    /// The first sound MCPC message of a datagram.
    pub fn find(datagram: &[u8]) -> Option<Self> {
        let apps = rtcp::packets(datagram).filter_map(|packet| packet.ok()?.app()?.ok());
        apps.filter(|app| app.name == NAME).find_map(|app| Self::read(app.subtype, app.fields))
    }

    fn read(subtype: u8, fields: &[u8]) -> Option<Self> {
        let fields: Vec<(u8, &[u8])> = rtcp::fields(fields).collect::<Result<_, _>>().ok()?;
        let field = |wanted| fields.iter().find(|(id, _)| *id == wanted).map(|&(_, value)| value);
        let word = |id| field(id)?.try_into().ok().map(u16::from_be_bytes);
        let text = |bytes: &[u8]| str::from_utf8(bytes).ok().map(str::to_owned);
        let call = || {
            let (&session_type, identity) = field(SESSION)?.split_first()?;
            Some(Call {
                session_type,
                identity: text(identity)?,
                media_lines: field(MEDIA_STREAMS).and_then(|lines| lines.try_into().ok()),
                group: field(GROUP).and_then(text),
                inviting_user: field(INVITING_USER).and_then(text),
                warning: field(WARNING).and_then(text),
            })
        };
        match subtype & !WANTS_ACK {
            0 => call().map(Self::Connect),
            1 => Some(Self::Disconnect(call()?, word(REASON_CAUSE))),
            2 => word(REASON_CODE).map(Self::Acknowledge),
            _ => None,
        }
    }
}
