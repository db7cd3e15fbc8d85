//! One talker in a mixer: packets in, and a frame of sound out on demand.

use rtp_rs::RtpReader;

use crate::coder::{AmrDecoder, Decode};
use crate::jitter::{Due, JitterBuffer};
use crate::resample::Resampler;
use crate::{Codec, CodecError, Error, g711, read_rtp};

/// A frame at the rates that are wanted, each empty if it is not.
#[derive(Default)]
pub struct Bands {
    pub narrow: Vec<i16>,
    pub wide: Vec<i16>,
}

pub struct Track {
    pub codec: Codec,
    pub payload_type: u8,
    /// It takes no more packets, and goes when the last has been played.
    pub is_leaving: bool,
    pub playout: Box<dyn Playout>,
    resampler: Resampler,
}

impl Track {
    pub fn new(codec: Codec, payload_type: u8) -> Result<Self, CodecError> {
        let playout = match codec {
            Codec::Pcmu => buffered(g711::Decoder::ulaw(), codec),
            Codec::Pcma => buffered(g711::Decoder::alaw(), codec),
            Codec::AmrWb { packing, .. } => buffered(AmrDecoder::new(packing)?, codec),
        };
        Ok(Self {
            codec,
            payload_type,
            is_leaving: false,
            playout,
            resampler: Resampler::default(),
        })
    }

    pub fn push(&mut self, packet: &[u8], due: Due) -> Result<(), Error> {
        self.playout.insert(&read_rtp(packet, self.payload_type)?, due)
    }

    /// The next frame at the talker's own rate, and at the other one if `is_converted`.
    pub fn play(&mut self, is_converted: bool) -> Bands {
        let own = self.playout.play();
        if !is_converted {
            // What it holds would be stale by the time it is needed again.
            self.resampler = Resampler::default();
        }
        match (self.codec.is_wideband(), is_converted) {
            (true, true) => Bands { narrow: self.resampler.halve(&own), wide: own },
            (false, true) => Bands { wide: self.resampler.double(&own), narrow: own },
            (true, false) => Bands { wide: own, ..Bands::default() },
            (false, false) => Bands { narrow: own, ..Bands::default() },
        }
    }
}

/// A jitter buffer and its decoder, whatever their unit.
pub trait Playout: Send {
    fn insert(&mut self, rtp: &RtpReader, due: Due) -> Result<(), Error>;
    fn play(&mut self) -> Vec<i16>;
    fn skip(&mut self, frames: u64);
    fn has_begun(&self) -> bool;
    fn is_empty(&self) -> bool;
}

struct Buffered<D: Decode> {
    buffer: JitterBuffer<D::Unit>,
    decoder: D,
}

fn buffered<D: Decode + 'static>(decoder: D, codec: Codec) -> Box<dyn Playout> {
    Box::new(Buffered { buffer: JitterBuffer::new(D::SAMPLES, codec.frame_samples()), decoder })
}

impl<D: Decode> Playout for Buffered<D> {
    fn insert(&mut self, rtp: &RtpReader, due: Due) -> Result<(), Error> {
        let units = self.decoder.split(rtp.payload())?;
        self.buffer.insert(rtp, &units, due, |unit| self.decoder.pass_over(unit))
    }

    fn play(&mut self) -> Vec<i16> {
        let mut samples = Vec::with_capacity(crate::amr::SAMPLES);
        self.buffer.next_frame().for_each(|unit| self.decoder.play(unit, &mut samples));
        samples
    }

    fn skip(&mut self, frames: u64) {
        self.buffer.skip(frames, |unit| self.decoder.pass_over(unit));
    }

    fn has_begun(&self) -> bool {
        self.buffer.has_begun()
    }

    fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }
}
