//! The fields of floor control messages (table 8.2.3.1-2).

use std::fmt;

use super::{
    ACK_WANTED, CancelPurpose, CancelResult, Indicator, Kind, QueuePosition, Source, TrackInfo,
};

/// One field of a floor control message.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Field {
    /// Floor Priority; 255 is highest.
    Priority(u8),
    /// How many seconds the talker may send.
    Duration(u16),
    /// A [`DenyCause`](super::DenyCause) or [`RevokeCause`](super::RevokeCause), and a phrase.
    RejectCause(u16, String),
    /// The place and the priority of a queued request.
    QueueInfo(QueuePosition, u8),
    /// The talker's MCPTT ID.
    GrantedParty(String),
    /// Permission to Request the Floor.
    MayRequest(bool),
    /// An MCPTT ID.
    UserId(String),
    /// The number of queued requests.
    QueueSize(u16),
    /// Message Sequence Number.
    Sequence(u16),
    /// The MCPTT ID of a queued user.
    QueuedUserId(String),
    /// Who sent a Floor Ack.
    Source(Source),
    /// Track Info.
    TrackInfo(TrackInfo),
    /// The subtype that a Floor Ack answers. Only old clients leave its acknowledgement bit set.
    MessageType(u8),
    /// Floor Indicator.
    Indicator(Indicator),
    /// The SSRC of the talker's audio.
    Ssrc(u32),
    /// The MCPTT IDs of all talkers.
    GrantedUsers(Vec<String>),
    /// The SSRCs of all talkers, in the order of [`Field::GrantedUsers`].
    Ssrcs(Vec<u32>),
    /// The talker's functional alias.
    FunctionalAlias(String),
    /// The functional aliases of all talkers.
    FunctionalAliases(Vec<String>),
    /// A location: its type and its undecoded value.
    Location(u8, Vec<u8>),
    /// What a Queued Floor Requests message is for.
    CancelPurpose(CancelPurpose),
    /// The MCPTT IDs whose queued requests are meant.
    QueuedUsers(Vec<String>),
    /// How a cancellation ended.
    CancelResult(CancelResult),
    /// Whether unicast media is to resume (`true`) or stop.
    MediaFlow(bool),
    /// The talker that a Floor Revoke Request wants stopped.
    RevokeUser(String),
    /// An unknown or malformed field, which a receiver passes over (8.1.4).
    Other(u8, Vec<u8>),
}

impl Field {
    pub(super) fn read(id: u8, value: &[u8]) -> Self {
        Self::known(current_id(id), value).unwrap_or_else(|| Self::Other(id, value.to_vec()))
    }

    fn known(id: u8, value: &[u8]) -> Option<Self> {
        let word = || value.try_into().ok().map(u16::from_be_bytes);
        Some(match (id, value) {
            (0, &[priority, _]) => Self::Priority(priority),
            (1, _) => Self::Duration(word()?),
            (2, &[high, low, ref phrase @ ..]) => {
                Self::RejectCause(u16::from_be_bytes([high, low]), text(phrase).unwrap_or_default())
            }
            (3, &[position, priority]) => Self::QueueInfo(QueuePosition(position), priority),
            (4, _) => Self::GrantedParty(text(value)?),
            (5, _) => Self::MayRequest(word()? != 0),
            (6, _) => Self::UserId(text(value)?),
            (7, _) => Self::QueueSize(word()?),
            (8, _) => Self::Sequence(word()?),
            (9, _) => Self::QueuedUserId(text(value)?),
            (10, _) => Self::Source(Source(word()?)),
            (11, _) => Self::TrackInfo(track_info(value)?),
            (12, &[subtype, _]) => Self::MessageType(subtype),
            (13, _) => Self::Indicator(Indicator(word()?)),
            (14, &[a, b, c, d] | &[a, b, c, d, _, _]) => {
                Self::Ssrc(u32::from_be_bytes([a, b, c, d]))
            }
            (15, _) => Self::GrantedUsers(texts(value)?),
            (16, _) => Self::Ssrcs(ssrcs(value)?),
            (17, _) => Self::FunctionalAlias(text(value)?),
            (18, _) => Self::FunctionalAliases(texts(value)?),
            (19, &[kind, ref place @ ..]) => Self::Location(kind, place.to_vec()),
            (21, _) => Self::CancelPurpose(CancelPurpose(word()?)),
            (22, _) => Self::QueuedUsers(texts(value)?),
            (23, _) => Self::CancelResult(CancelResult(word()?)),
            (24, _) => Self::MediaFlow(word()? & 0x8000 != 0),
            (25, _) => Self::RevokeUser(text(value)?),
            _ => return None,
        })
    }

    /// The field's id and value.
    pub(super) fn encode(&self) -> (u8, Vec<u8>) {
        let word = |value: u16| value.to_be_bytes().to_vec();
        match self {
            Self::Priority(priority) => (0, vec![*priority, 0]),
            Self::Duration(seconds) => (1, word(*seconds)),
            Self::RejectCause(cause, phrase) => (2, [&word(*cause), phrase.as_bytes()].concat()),
            Self::QueueInfo(position, priority) => (3, vec![position.0, *priority]),
            Self::GrantedParty(user) => (4, user.as_bytes().to_vec()),
            Self::MayRequest(allowed) => (5, word((*allowed).into())),
            Self::UserId(user) => (6, user.as_bytes().to_vec()),
            Self::QueueSize(size) => (7, word(*size)),
            Self::Sequence(number) => (8, word(*number)),
            Self::QueuedUserId(user) => (9, user.as_bytes().to_vec()),
            Self::Source(source) => (10, word(source.0)),
            Self::TrackInfo(track) => (11, encode_track_info(track)),
            Self::MessageType(subtype) => (12, vec![*subtype, 0]),
            Self::Indicator(bits) => (13, word(bits.0)),
            Self::Ssrc(ssrc) => (14, [&ssrc.to_be_bytes()[..], &[0, 0]].concat()),
            Self::GrantedUsers(users) => (15, encode_texts(users)),
            Self::Ssrcs(ssrcs) => (16, with_words(vec![ssrcs.len() as u8, 0, 0], ssrcs)),
            Self::FunctionalAlias(alias) => (17, alias.as_bytes().to_vec()),
            Self::FunctionalAliases(aliases) => (18, encode_texts(aliases)),
            Self::Location(kind, place) => (19, [&[*kind][..], place].concat()),
            Self::CancelPurpose(purpose) => (21, word(purpose.0)),
            Self::QueuedUsers(users) => (22, encode_texts(users)),
            Self::CancelResult(result) => (23, word(result.0)),
            Self::MediaFlow(resume) => (24, word(u16::from(*resume) << 15)),
            Self::RevokeUser(user) => (25, user.as_bytes().to_vec()),
            Self::Other(id, value) => (*id, value.clone()),
        }
    }
}

/// Version 13.0 numbered the fields from 102 and left out 107.
pub(super) fn current_id(id: u8) -> u8 {
    match id {
        102..=106 => id - 102,
        108..=116 => id - 103,
        _ => id,
    }
}

fn text(bytes: &[u8]) -> Option<String> {
    Some(str::from_utf8(bytes).ok()?.trim_end_matches('\0').to_owned())
}

fn texts(value: &[u8]) -> Option<Vec<String>> {
    let (&count, mut rest) = value.split_first()?;
    (0..count)
        .map(|_| {
            let (&length, tail) = rest.split_first()?;
            let entry;
            (entry, rest) = tail.split_at_checked(length.into())?;
            text(entry)
        })
        .collect()
}

// A count or length that overflows its octet, here and below, makes the value too long for a
// field, and the writer leaves it out.
fn encode_texts(texts: &[String]) -> Vec<u8> {
    let mut value = vec![texts.len() as u8];
    for text in texts {
        value.push(text.len() as u8);
        value.extend(text.as_bytes());
    }
    value
}

fn words(bytes: &[u8]) -> Option<Vec<u32>> {
    let (words, rest) = bytes.as_chunks();
    rest.is_empty().then(|| words.iter().copied().map(u32::from_be_bytes).collect())
}

fn with_words(mut value: Vec<u8>, words: &[u32]) -> Vec<u8> {
    value.extend(words.iter().flat_map(|word| word.to_be_bytes()));
    value
}

/// Stacks disagree on whether one spare octet or two follow the count; the length tells. We send
/// two, the only form that Wireshark reads.
fn ssrcs(value: &[u8]) -> Option<Vec<u32>> {
    let start = if value.len() % 4 == 3 { 3 } else { 2 };
    words(value.get(start..)?).filter(|ssrcs| ssrcs.len() == usize::from(value[0]))
}

fn track_info(value: &[u8]) -> Option<TrackInfo> {
    let (&[queueing, length], rest) = value.split_first_chunk()?;
    let (name, references) = rest.split_at_checked(usize::from(length).next_multiple_of(4))?;
    Some(TrackInfo {
        queueing: queueing != 0,
        participant_type: text(&name[..length.into()])?,
        references: words(references)?,
    })
}

fn encode_track_info(track: &TrackInfo) -> Vec<u8> {
    let name = track.participant_type.as_bytes();
    let mut value = [&[track.queueing.into(), name.len() as u8], name].concat();
    value.resize(2 + name.len().next_multiple_of(4), 0);
    with_words(value, &track.references)
}

/// Text is escaped, since it comes from the network and goes to a terminal.
impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Priority(priority) => write!(f, "priority: {priority}"),
            Self::Duration(seconds) => write!(f, "duration: {seconds} s"),
            Self::RejectCause(cause, phrase) if phrase.is_empty() => write!(f, "cause: {cause}"),
            Self::RejectCause(cause, phrase) => write!(f, "cause: {cause} {phrase:?}"),
            Self::QueueInfo(position, priority) => {
                write!(f, "queue position: {position}, at priority {priority}")
            }
            Self::GrantedParty(user) => write!(f, "granted party: {}", user.escape_debug()),
            Self::MayRequest(allowed) => write!(f, "permission to request: {}", u8::from(*allowed)),
            Self::UserId(user) => write!(f, "user: {}", user.escape_debug()),
            Self::QueueSize(size) => write!(f, "queue size: {size}"),
            Self::Sequence(number) => write!(f, "sequence: {number}"),
            Self::QueuedUserId(user) => write!(f, "queued user: {}", user.escape_debug()),
            Self::Source(source) => write!(f, "source: {source}"),
            Self::TrackInfo(TrackInfo { queueing, participant_type, references }) => write!(
                f,
                "track info: queueing {}, type {participant_type:?}, references {references:?}",
                u8::from(*queueing)
            ),
            Self::MessageType(subtype) => {
                let name = Kind::from_subtype(subtype & !ACK_WANTED).map_or("unknown", Kind::name);
                write!(f, "message type: {subtype} ({name})")
            }
            Self::Indicator(bits) => write!(f, "indicator: {bits}"),
            Self::Ssrc(ssrc) => write!(f, "audio SSRC: {ssrc:#010x}"),
            Self::GrantedUsers(users) => write!(f, "granted users: {users:?}"),
            Self::Ssrcs(ssrcs) => {
                let each: Vec<String> = ssrcs.iter().map(|ssrc| format!("{ssrc:#010x}")).collect();
                write!(f, "audio SSRCs: {}", each.join(", "))
            }
            Self::FunctionalAlias(alias) => write!(f, "functional alias: {}", alias.escape_debug()),
            Self::FunctionalAliases(aliases) => write!(f, "functional aliases: {aliases:?}"),
            Self::Location(kind, place) if place.is_empty() => write!(f, "location: type {kind}"),
            Self::Location(kind, place) => {
                write!(f, "location: type {kind}, {}", hex::encode(place))
            }
            Self::CancelPurpose(purpose) => write!(f, "purpose: {purpose}"),
            Self::QueuedUsers(users) => write!(f, "queued users: {users:?}"),
            Self::CancelResult(result) => write!(f, "result: {result}"),
            Self::MediaFlow(resume) => {
                write!(f, "media flow: {}", if *resume { "resume" } else { "stop" })
            }
            Self::RevokeUser(user) => write!(f, "user to revoke: {}", user.escape_debug()),
            Self::Other(id, value) => write!(f, "field {id}: {}", hex::encode(value)),
        }
    }
}
