//! Who gets which form of a floor message that goes to the whole call.
//!
//! The daemon sends each form once, and its envelope's `content` says who is left out of it.

use crate::Long;
use crate::job::Envelope;
use crate::tables::Tables;

/// Leaves out the clients of Release 13.
pub const NOT_RELEASE_13: u8 = 1;
/// Leaves out all others.
pub const ONLY_RELEASE_13: u8 = 2;
/// Leaves out those with a continuous stream, for whom every voice has that stream's SSRC.
pub const NOT_CONTINUOUS: u8 = 4;
/// Leaves out all others.
pub const ONLY_CONTINUOUS: u8 = 8;
/// Leaves out those in [`Readers::apart`].
pub const NOT_APART: u8 = 16;

/// The seats of a [`Row`](crate::tables::Row) that need another form than the rest.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Readers {
    /// Clients of Release 13, and the bearers that they listen to.
    pub release_13: Long,
    /// Those with a continuous stream.
    pub continuous: Long,
    /// Those who are to miss some notice, or lately were.
    pub apart: Long,
}

/// The seats of row `index` that may have a floor message, as far as its form goes.
#[inline(always)]
pub fn seats(tables: &impl Tables, index: u32, envelope: &Envelope) -> u64 {
    let form = envelope.content;
    let Some(readers) = tables.readers(index) else { return among(form, 0, 0) };
    among(form, readers.release_13.get(), readers.continuous.get())
        & !(all_if(form, NOT_APART) & readers.apart.get())
}

/// Who gets a form, given those two masks of [`Readers`].
#[inline(always)]
pub fn among(form: u8, release_13: u64, continuous: u64) -> u64 {
    !(all_if(form, NOT_RELEASE_13) & release_13
        | all_if(form, ONLY_RELEASE_13) & !release_13
        | all_if(form, NOT_CONTINUOUS) & continuous
        | all_if(form, ONLY_CONTINUOUS) & !continuous)
}

/// Every seat if the form has this flag, with no branch for the verifier to follow.
#[inline(always)]
fn all_if(form: u8, flag: u8) -> u64 {
    u64::from(form >> flag.trailing_zeros() & 1).wrapping_neg()
}
