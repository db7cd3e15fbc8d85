//! Floor control under SRTCP. Bearers, SDES and restarts are tested beside their like.

mod holder;
mod legs;
mod peers;
mod secrecy;

pub use holder::{Holder, counts, key};

pub fn register(suite: &mut crate::Suite) {
    [legs::register, peers::register, secrecy::register].iter().for_each(|own| own(suite));
}
