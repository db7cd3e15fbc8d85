//! One interface to the decoders, and one to the encoders.

use audio_codec_algorithms::{encode_alaw, encode_ulaw};

use crate::amr::{self, Frame, Packing, Payload, library};
use crate::{Codec, CodecError, Error};

/// A decoder. Splitting is apart from playing, because packets come in any order and a decoder
/// must be fed in the right one.
pub trait Decode: Send {
    /// The least that can be played or lost.
    type Unit: Copy + Send;
    /// The samples that a unit gives.
    const SAMPLES: usize;

    /// The units of a payload: at least one, and no more than 240 ms.
    fn split(&self, payload: &[u8]) -> Result<Vec<Self::Unit>, Error>;

    /// Appends the sound of the next unit, or something to stand in for a missing one.
    fn play(&mut self, unit: Option<Self::Unit>, samples: &mut Vec<i16>);

    /// Takes note of a unit that is skipped to save time.
    fn pass_over(&mut self, unit: Self::Unit);
}

pub struct AmrDecoder {
    library: library::Decoder,
    packing: Packing,
}

impl AmrDecoder {
    pub fn new(packing: Packing) -> Result<Self, CodecError> {
        library::Decoder::new().map(|library| Self { library, packing })
    }
}

impl Decode for AmrDecoder {
    type Unit = Frame;
    const SAMPLES: usize = amr::SAMPLES;

    fn split(&self, payload: &[u8]) -> Result<Vec<Frame>, Error> {
        Ok(Payload::unpack(payload, self.packing)?.frames)
    }

    fn play(&mut self, frame: Option<Frame>, samples: &mut Vec<i16>) {
        samples.extend(self.library.decode(&frame.unwrap_or(Frame::NO_DATA)));
    }

    /// Each frame is predicted from the last, so leaving one out would muffle the next few.
    fn pass_over(&mut self, frame: Frame) {
        self.library.decode(&frame);
    }
}

/// Turns sound into RTP payloads of 20 ms.
pub struct Encoder(Kind);

enum Kind {
    G711(fn(i16) -> u8),
    AmrWb(library::Encoder, Packing),
}

impl Encoder {
    /// Fails if the codec [is not built](Codec::is_built).
    pub fn new(codec: Codec) -> Result<Self, CodecError> {
        Ok(Self(match codec {
            Codec::Pcmu => Kind::G711(encode_ulaw),
            Codec::Pcma => Kind::G711(encode_alaw),
            Codec::AmrWb { packing, modes } => {
                library::Encoder::new(modes).map(|library| Kind::AmrWb(library, packing))?
            }
        }))
    }

    /// Encodes the next [`Codec::frame_samples`]. Fewer are padded with silence, and more are cut.
    pub fn encode(&mut self, samples: &[i16]) -> Vec<u8> {
        match &mut self.0 {
            Kind::G711(encode) => whole::<160>(samples).map(*encode).to_vec(),
            Kind::AmrWb(library, packing) => {
                let frames = vec![library.encode(whole(samples))];
                Payload { mode_request: None, frames }.pack(*packing)
            }
        }
    }
}

fn whole<const N: usize>(samples: &[i16]) -> [i16; N] {
    std::array::from_fn(|at| samples.get(at).copied().unwrap_or(0))
}
