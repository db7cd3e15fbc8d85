//! Thin bindings to opencore-amrwb, which decodes, and vo-amrwbenc, which encodes.
//!
//! Both work on 320 samples at a time, and on frames in the storage format of RFC 4867, 5.3: a
//! header octet and up to 60 more.
#![cfg(feature = "link")]

use std::ffi::{c_int, c_void};

unsafe extern "C" {
    /// Allocates a decoder.
    pub fn D_IF_init() -> *mut c_void;
    /// Decodes a frame. It reads as many octets as the header calls for, and does not check it.
    pub fn D_IF_decode(state: *mut c_void, frame: *const u8, samples: *mut i16, is_bad: c_int);
    /// Frees a decoder.
    pub fn D_IF_exit(state: *mut c_void);

    /// Allocates an encoder.
    pub fn E_IF_init() -> *mut c_void;
    /// Encodes a frame in a mode from 0 to 8, and returns its length.
    pub fn E_IF_encode(
        state: *mut c_void,
        mode: c_int,
        samples: *const i16,
        frame: *mut u8,
        dtx: c_int,
    ) -> c_int;
    /// Frees an encoder.
    pub fn E_IF_exit(state: *mut c_void);
}
