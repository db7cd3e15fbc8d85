//! Codecs as SDP describes them.

use crate::amr::{Modes, Packing};

/// How a stream's payloads are coded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Codec {
    /// G.711 µ-law.
    Pcmu,
    /// G.711 A-law.
    Pcma,
    /// AMR-WB (RFC 4867).
    AmrWb {
        /// How frames lie in a payload.
        packing: Packing,
        /// The bit rates that may be sent. The highest is used, and all are read.
        modes: Modes,
    },
}

/// Why a codec cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum CodecError {
    /// This name and clock rate are of no codec here.
    #[error("{0} is not PCMU/8000, PCMA/8000 or AMR-WB/16000")]
    Unknown(String),
    /// This format parameter is malformed, or asks for what is not done here.
    #[error("the AMR-WB parameter `{0}` is not supported")]
    Parameter(String),
    /// The codec is known, but its libraries were left out.
    #[error("this build cannot decode or encode AMR-WB; it needs the `amr-wb` feature")]
    NotBuilt,
}

impl Codec {
    /// From `a=rtpmap`'s name and clock rate, and the parameters of `a=fmtp`, which may be empty.
    pub fn from_sdp(name: &str, clock_rate: u32, fmtp: &str) -> Result<Self, CodecError> {
        match (name.to_ascii_uppercase().as_str(), clock_rate) {
            ("PCMU", 8000) => Ok(Self::Pcmu),
            ("PCMA", 8000) => Ok(Self::Pcma),
            ("AMR-WB", 16_000) => Self::amr_wb(fmtp),
            _ => Err(CodecError::Unknown(format!("{name}/{clock_rate}"))),
        }
    }

    /// The codec of a static payload type, which needs no `a=rtpmap` (RFC 3551, 6).
    pub fn from_payload_type(payload_type: u8) -> Option<Self> {
        match payload_type {
            0 => Some(Self::Pcmu),
            8 => Some(Self::Pcma),
            _ => None,
        }
    }

    /// The name in `a=rtpmap`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pcmu => "PCMU",
            Self::Pcma => "PCMA",
            Self::AmrWb { .. } => "AMR-WB",
        }
    }

    /// The RTP clock rate, which is also the sample rate.
    pub fn clock_rate(self) -> u32 {
        if self.is_wideband() { 16_000 } else { 8000 }
    }

    /// The samples, and so the timestamp step, of one [`FRAME`](crate::FRAME).
    pub fn frame_samples(self) -> usize {
        self.clock_rate() as usize / 50
    }

    /// The parameters for `a=fmtp`; empty if none is needed.
    pub fn fmtp(self) -> String {
        let Self::AmrWb { packing, modes } = self else { return String::new() };
        let list: Vec<_> = modes.iter().map(|mode| mode.to_string()).collect();
        let parameters = [
            (packing == Packing::OctetAligned).then(|| "octet-align=1".to_owned()),
            (modes != Modes::ALL).then(|| format!("mode-set={}", list.join(","))),
        ];
        parameters.into_iter().flatten().collect::<Vec<_>>().join(";")
    }

    /// The codec of payloads that are right in both, if there are any.
    pub fn shared_with(self, other: Self) -> Option<Self> {
        match (self, other) {
            (Self::AmrWb { packing, modes }, Self::AmrWb { packing: theirs, modes: others }) => {
                let modes = modes.shared_with(others).filter(|_| packing == theirs)?;
                Some(Self::AmrWb { packing, modes })
            }
            _ => Some(self).filter(|&own| own == other),
        }
    }

    /// Whether each of its payloads may be sent, as it is, to one who has agreed on `other`.
    pub fn is_within(self, other: Self) -> bool {
        self.shared_with(other) == Some(self)
    }

    /// Whether this build can decode and encode it.
    pub fn is_built(self) -> bool {
        cfg!(feature = "amr-wb") || !self.is_wideband()
    }

    pub(crate) fn is_wideband(self) -> bool {
        matches!(self, Self::AmrWb { .. })
    }

    /// RFC 4867, 8.2. Unknown parameters are ignored, as it asks. So are the limits on changing
    /// mode, since the encoder never does.
    fn amr_wb(fmtp: &str) -> Result<Self, CodecError> {
        let (mut packing, mut modes) = (Packing::BandwidthEfficient, Modes::ALL);
        for parameter in fmtp.split(';').map(str::trim) {
            let refusal = || CodecError::Parameter(parameter.to_owned());
            // Some phones write a flag without its `=1`.
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, "1"));
            match (name.trim().to_ascii_lowercase().as_str(), value.trim()) {
                ("octet-align", "1") => packing = Packing::OctetAligned,
                ("octet-align" | "crc" | "robust-sorting", "0") | ("channels", "1") => {}
                ("octet-align" | "crc" | "robust-sorting" | "channels" | "interleaving", _) => {
                    return Err(refusal());
                }
                ("mode-set", list) => {
                    let list: Option<Vec<u8>> =
                        list.split(',').map(|mode| mode.trim().parse().ok()).collect();
                    modes = list.as_deref().and_then(Modes::new).ok_or_else(refusal)?;
                }
                _ => {}
            }
        }
        Ok(Self::AmrWb { packing, modes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn descriptions_are_read_loosely_and_written_plainly() {
        for (given, written) in [
            ("", ""),
            ("octet-align=0;crc=0;max-red=220;mode-change-capability=2", ""),
            ("octet-align", "octet-align=1"),
            ("Mode-Set=2, 0,1; OCTET-ALIGN = 1;", "octet-align=1;mode-set=0,1,2"),
        ] {
            assert_eq!(Codec::from_sdp("amr-wb", 16_000, given).unwrap().fmtp(), written);
        }
        for codec in [0, 8].map(|number| Codec::from_payload_type(number).unwrap()) {
            assert_eq!(Codec::from_sdp(codec.name(), codec.clock_rate(), ""), Ok(codec));
        }
    }

    #[test]
    fn what_would_be_misread_is_refused() {
        for fmtp in
            ["crc=1", "robust-sorting=1", "interleaving=4", "channels=2", "mode-set=9", "mode-set="]
        {
            let refusal = CodecError::Parameter(fmtp.into());
            assert_eq!(Codec::from_sdp("AMR-WB", 16_000, fmtp), Err(refusal));
        }
        for (name, rate) in [("AMR", 8000), ("AMR-WB", 8000), ("PCMU", 16_000)] {
            assert!(matches!(Codec::from_sdp(name, rate, ""), Err(CodecError::Unknown(_))));
        }
    }
}
