//! The daemon's control of bearers, against a simulated BM-SC and PCRF.

mod outages;
mod phone;
mod policy;
mod rx;
mod signalling;
mod site;

pub fn register(suite: &mut crate::Suite) {
    let modules = [outages::register, policy::register, rx::register, signalling::register];
    modules.iter().for_each(|register| register(suite));
}
