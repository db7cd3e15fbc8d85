//! Mixing, transcoding and recording, on a simulated clock and network.
//!
//! With the `amr-wb` feature, what is tried for each codec is tried for AMR-WB too.

mod bursts;
mod mixing;
mod stage;
mod timing;
