//! Codecs, for the calls whose voice the gateway must understand: to mix, transcode or record it.

use floorcast_audio::{Codec, CodecError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::spec::{CallSpec, LegSpec, PayloadTypes};
use crate::value::Bounded;

const FIRST_DYNAMIC: u8 = 96;

/// A codec and its payload type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "Described", into = "Described")]
pub struct Coding {
    /// How payloads are coded.
    pub codec: Codec,
    /// Its number, for those who declare none of their own.
    pub payload_type: u8,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object that describes a codec")]
struct Described {
    name: String,
    #[serde(default)]
    parameters: String,
    payload_type: Option<Bounded<0, 127>>,
}

impl Coding {
    /// The codec with this SDP name and these `a=fmtp` parameters, under its usual number.
    pub fn named(name: &str, parameters: &str) -> Result<Self, CodecError> {
        let clock_rate = if name.eq_ignore_ascii_case("AMR-WB") { 16_000 } else { 8000 };
        Codec::from_sdp(name, clock_rate, parameters).map(Self::from)
    }

    /// Whether a packet of one can be read as the other, once its number is changed.
    pub fn suits(self, other: Self) -> bool {
        match (self.codec, other.codec) {
            (Codec::AmrWb { packing, .. }, Codec::AmrWb { packing: theirs, .. }) => {
                packing == theirs
            }
            (ours, theirs) => ours == theirs,
        }
    }

    /// The same under a leg's own number, if it has one.
    pub fn numbered(self, speech: Option<Bounded<0, 127>>) -> Self {
        Self { payload_type: speech.map_or(self.payload_type, |own| own.get() as u8), ..self }
    }

    fn check_is_built(self) -> Result<(), Error> {
        let refusal = || Error::invalid("codec", CodecError::NotBuilt.to_string());
        self.codec.is_built().then_some(()).ok_or_else(refusal)
    }
}

impl From<Codec> for Coding {
    fn from(codec: Codec) -> Self {
        let fixed = (0..FIRST_DYNAMIC).find(|&own| Codec::from_payload_type(own) == Some(codec));
        Self { codec, payload_type: fixed.unwrap_or(FIRST_DYNAMIC) }
    }
}

impl TryFrom<Described> for Coding {
    type Error = String;

    fn try_from(Described { name, parameters, payload_type }: Described) -> Result<Self, String> {
        PayloadTypes { speech: payload_type, dtmf: None }.check().map_err(|why| why.to_string())?;
        Ok(Self::named(&name, &parameters).map_err(|why| why.to_string())?.numbered(payload_type))
    }
}

impl From<Coding> for Described {
    fn from(Coding { codec, payload_type }: Coding) -> Self {
        let payload_type = Some(Bounded::clamped(payload_type.into()));
        Self { name: codec.name().into(), parameters: codec.fmtp(), payload_type }
    }
}

pub(crate) const ENCRYPTED: &str = "voice that is encrypted end to end cannot be decoded";

impl CallSpec {
    pub(crate) fn check_mixing(&self) -> Result<(), Error> {
        let refuse = |reason| Err(Error::invalid("mixing", reason));
        match self.codec {
            _ if !self.mixing => Ok(()),
            _ if self.end_to_end_srtp => refuse(ENCRYPTED),
            _ if self.upstream.is_some() => refuse("the upstream's talkers share one trunk"),
            None => refuse("the call needs a `codec`"),
            Some(coding) => coding.check_is_built(),
        }
    }
}

impl LegSpec {
    /// How its voice is coded in this call, if that is known.
    pub fn coding(&self, call: &CallSpec) -> Option<Coding> {
        let coding = self.codec.or(call.codec).filter(|_| !call.end_to_end_srtp)?;
        Some(coding.numbered(self.payload_types.speech))
    }

    pub(crate) fn check_codec(&self, call: &CallSpec) -> Result<(), Error> {
        let refuse = |reason| Err(Error::invalid("codec", reason));
        match self.codec {
            None => Ok(()),
            _ if call.end_to_end_srtp => refuse(ENCRYPTED),
            _ if !call.mixing => refuse("only a call with `mixing` transcodes"),
            _ if !self.continuous_stream => refuse("it needs `continuous_stream`"),
            Some(coding) => coding.check_is_built(),
        }
    }
}
