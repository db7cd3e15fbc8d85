//! A build without the `amr-wb` feature, where no decoder or encoder can exist.

use super::{Frame, Modes, SAMPLES};
use crate::CodecError;

pub enum Decoder {}

impl Decoder {
    pub fn new() -> Result<Self, CodecError> {
        Err(CodecError::NotBuilt)
    }

    pub fn decode(&mut self, _: &Frame) -> [i16; SAMPLES] {
        match *self {}
    }
}

pub enum Encoder {}

impl Encoder {
    pub fn new(_: Modes) -> Result<Self, CodecError> {
        Err(CodecError::NotBuilt)
    }

    pub fn encode(&mut self, _: [i16; SAMPLES]) -> Frame {
        match *self {}
    }
}
