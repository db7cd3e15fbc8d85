//! One side's description of a session's media: what SDP says, without its syntax.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::protection::Sdes;

/// An offer or an answer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Media {
    /// Where this side sends and receives voice.
    pub rtp: SocketAddr,
    /// The same for floor control, if it has any.
    pub floor: Option<SocketAddr>,
    /// Which media lines those two are, counted from 1.
    pub lines: [u8; 2],
    /// Best first.
    pub formats: Vec<Format>,
    /// Which way voice goes.
    pub direction: Direction,
    /// Voice is SRTP.
    pub secure: bool,
    /// An `a=key-mgmt` value, which is passed to the other party of a private call unread.
    pub key_management: Option<String>,
    /// The key of its floor control.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sdes: Option<Box<Sdes>>,
    /// `mc_queueing`.
    pub queueing: bool,
    /// `mc_priority`.
    pub priority: Option<u8>,
    /// `mc_implicit_request`: the floor is asked for, or in an answer, that request is accepted.
    pub implicit_request: bool,
    /// `mc_granted`: the answer may grant the floor, or does.
    pub granted: bool,
    /// `a=ssrc`: the SSRC that this side's voice will have.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ssrc: Option<u32>,
    /// `mc_ssrc`: with an accepted implicit request, the SSRC that the other side is to use.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub granted_ssrc: Option<u32>,
}

/// An RTP payload format.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Format {
    /// Its payload type.
    pub number: u8,
    /// Such as `AMR-WB`.
    pub name: String,
    /// In hertz.
    pub clock_rate: u32,
    /// How many audio channels it has.
    pub channels: u8,
    /// Its `fmtp` parameters.
    pub parameters: String,
}

/// Which way voice goes, as the side that says so sees it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "they are RFC 3264's")]
pub enum Direction {
    #[default]
    SendRecv,
    SendOnly,
    RecvOnly,
    Inactive,
}

impl Direction {
    /// As the other side sees it.
    pub fn reversed(self) -> Self {
        match self {
            Self::SendOnly => Self::RecvOnly,
            Self::RecvOnly => Self::SendOnly,
            other => other,
        }
    }
}

impl Format {
    /// A format of one channel with no parameters.
    pub fn new(number: u8, name: &str, clock_rate: u32) -> Self {
        Self { number, name: name.into(), clock_rate, channels: 1, parameters: String::new() }
    }

    /// Whether it is called this, in any case.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// Whether a packet of one can be read as the other, once its number is changed.
    pub fn suits(&self, other: &Self) -> bool {
        // These change the layout of an AMR payload (RFC 4867, 8.3.1).
        let layout = |format: &Self| {
            ["octet-align", "crc", "robust-sorting", "interleaving"]
                .map(|name| format.parameter(name).is_some_and(|value| value != "0"))
        };
        self.is(&other.name)
            && (self.clock_rate, self.channels) == (other.clock_rate, other.channels)
            && layout(self) == layout(other)
    }

    /// The AMR modes that it allows, a bit for each. Any other codec has all.
    pub(super) fn modes(&self) -> u16 {
        let all = if self.is("AMR") { 0xff } else { 0x1ff };
        let list = self.parameter("mode-set").filter(|_| self.is("AMR") || self.is("AMR-WB"));
        let modes = list.into_iter().flat_map(|list| list.split(','));
        let bits = modes.filter_map(|mode| 1_u16.checked_shl(mode.trim().parse().ok()?));
        Some(bits.fold(0, |set, bit| set | bit) & all).filter(|&set| set != 0).unwrap_or(all)
    }

    /// The same format with a `mode-set` of these.
    pub(super) fn with_modes(&self, modes: u16) -> Self {
        if modes == self.modes() {
            return self.clone();
        }
        let list = (0..9).filter(|mode| modes & 1 << mode != 0).map(|mode| mode.to_string());
        let mode_set = format!("mode-set={}", list.collect::<Vec<_>>().join(","));
        let is_other = |own: &&str| !own.is_empty() && !own.to_lowercase().starts_with("mode-set");
        let others = self.parameters.split(';').map(str::trim).filter(is_other);
        Self {
            parameters: others.chain([&*mode_set]).collect::<Vec<_>>().join(";"),
            ..self.clone()
        }
    }

    /// Some phones write a flag without its `=1`.
    pub(super) fn parameter(&self, wanted: &str) -> Option<&str> {
        self.parameters.split(';').find_map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, "1"));
            name.trim().eq_ignore_ascii_case(wanted).then(|| value.trim())
        })
    }
}

impl Media {
    /// Voice both ways in these formats, and nothing else.
    pub fn new(rtp: SocketAddr, formats: Vec<Format>) -> Self {
        Self {
            rtp,
            floor: None,
            lines: [1, 2],
            formats,
            direction: Direction::SendRecv,
            secure: false,
            key_management: None,
            sdes: None,
            queueing: false,
            priority: None,
            implicit_request: false,
            granted: false,
            ssrc: None,
            granted_ssrc: None,
        }
    }

    /// The formats that carry speech.
    pub fn codecs(&self) -> impl Iterator<Item = &Format> {
        let auxiliary = ["telephone-event", "CN", "red", "rtx"];
        self.formats.iter().filter(move |format| !auxiliary.iter().any(|name| format.is(name)))
    }

    /// The format of DTMF that best goes with the first codec.
    pub fn dtmf(&self) -> Option<&Format> {
        let clock_rate = self.codecs().next()?.clock_rate;
        let events = self.formats.iter().filter(|format| format.is("telephone-event"));
        events.min_by_key(|format| format.clock_rate != clock_rate)
    }

    /// This description with one codec, which suits `codec`, and its DTMF.
    pub(super) fn narrowed(&self, codec: &Format) -> Option<Self> {
        self.codecs().find(|own| own.suits(codec)).map(|own| self.with_codec(own.clone()))
    }

    /// This description with nothing but `codec` and its DTMF.
    pub(super) fn with_codec(&self, codec: Format) -> Self {
        let mut narrowed = self.clone();
        narrowed.formats.insert(0, codec);
        let dtmf = narrowed.dtmf().cloned();
        narrowed.formats.truncate(1);
        narrowed.formats.extend(dtmf);
        narrowed
    }

    /// The AMR modes of the first codec.
    pub(super) fn modes(&self) -> Option<u16> {
        self.codecs().next().map(Format::modes)
    }

    /// Whether this side wants no voice, as on hold (RFC 3264, 8.4).
    pub(super) fn is_held(&self) -> bool {
        matches!(self.direction, Direction::SendOnly | Direction::Inactive)
    }
}
