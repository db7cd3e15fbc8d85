//! The C decoder and encoder, made safe.
#![expect(unsafe_code, reason = "this is the one place that calls C")]

use std::ffi::c_void;
use std::ptr::NonNull;

use amrwb_sys as sys;

use super::{Frame, HIGHEST_MODE, Modes, SAMPLES, STORED_LEN};
use crate::CodecError;

pub struct Decoder {
    state: NonNull<c_void>,
    has_had_speech: bool,
}

// SAFETY: the state is plain heap memory that only this value points to.
unsafe impl Send for Decoder {}

impl Decoder {
    pub fn new() -> Result<Self, CodecError> {
        // SAFETY: it has no preconditions.
        let state = unsafe { sys::D_IF_init() };
        Ok(Self { state: NonNull::new(state).expect("out of memory"), has_had_speech: false })
    }

    /// Given no data, it conceals a loss, or goes on with comfort noise if that came last.
    pub fn decode(&mut self, frame: &Frame) -> [i16; SAMPLES] {
        // The library does not look at the Q bit, and would play the damage.
        let frame = if frame.is_intact() { frame } else { &Frame::NO_DATA };
        let mut samples = [0; SAMPLES];
        // Without speech bits it reads those of the frame before, which at first are uninitialised.
        self.has_had_speech |= frame.frame_type() <= HIGHEST_MODE;
        if !self.has_had_speech {
            return samples;
        }
        // SAFETY: the state is live and borrowed uniquely. A `Frame` has a valid type and is as long
        // as the longest one, and `samples` has room for the one frame that is written.
        unsafe { sys::D_IF_decode(self.state.as_ptr(), frame.0.as_ptr(), samples.as_mut_ptr(), 0) };
        samples
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        // SAFETY: the state came from `D_IF_init`, and is not used again.
        unsafe { sys::D_IF_exit(self.state.as_ptr()) }
    }
}

pub struct Encoder {
    state: NonNull<c_void>,
    mode: u8,
}

// SAFETY: the state is plain heap memory that only this value points to.
unsafe impl Send for Encoder {}

impl Encoder {
    pub fn new(modes: Modes) -> Result<Self, CodecError> {
        // SAFETY: it has no preconditions.
        let state = unsafe { sys::E_IF_init() };
        Ok(Self { state: NonNull::new(state).expect("out of memory"), mode: modes.highest() })
    }

    /// DTX is off, so that every frame is speech and a listener may start at any of them.
    pub fn encode(&mut self, mut samples: [i16; SAMPLES]) -> Frame {
        let mut stored = [0; STORED_LEN];
        // SAFETY: the state is live and borrowed uniquely, and `Modes` holds only valid modes.
        // `samples` is a whole frame, and our own copy, because the library casts its `const` away.
        // `stored` has room for the longest frame.
        let len = unsafe {
            let (input, output) = (samples.as_mut_ptr(), stored.as_mut_ptr());
            sys::E_IF_encode(self.state.as_ptr(), self.mode.into(), input, output, 0)
        };
        stored.get(..len as usize).and_then(Frame::from_stored).unwrap_or(Frame::NO_DATA)
    }
}

impl Drop for Encoder {
    fn drop(&mut self) {
        // SAFETY: the state came from `E_IF_init`, and is not used again.
        unsafe { sys::E_IF_exit(self.state.as_ptr()) }
    }
}
