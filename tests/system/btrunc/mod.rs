//! B-TrunC against SIPp, which plays the far core and a user's home core, and between daemons.

mod daemons;
mod scenario;
mod sipp;

pub fn register(suite: &mut crate::Suite) {
    daemons::register(suite);
    sipp::register(suite);
}
