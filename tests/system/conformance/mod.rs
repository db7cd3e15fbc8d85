//! What every data plane must do. Each test here runs once on each.

mod access;
mod bearers;
mod bursts;
mod clients;
mod floor;
mod keys;
mod latching;
mod packets;
mod queueing;
mod rewriting;
mod routing;
mod vlan;
mod voice;
mod wire;

pub fn register(suite: &mut crate::Suite) {
    let modules = [
        access::register,
        bearers::register,
        bursts::register,
        clients::register,
        floor::register,
        keys::register,
        latching::register,
        packets::register,
        queueing::register,
        rewriting::register,
        routing::register,
        vlan::register,
        voice::register,
        wire::register,
    ];
    modules.iter().for_each(|register| register(suite));
}
