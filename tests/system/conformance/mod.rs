//! What every data plane must do. Each test here runs once on each.

mod access;
mod bursts;
mod floor;
mod packets;
mod rewriting;
mod routing;
mod vlan;
mod voice;
mod wire;

pub fn register(suite: &mut crate::Suite) {
    let modules = [
        access::register,
        bursts::register,
        floor::register,
        packets::register,
        rewriting::register,
        routing::register,
        vlan::register,
        voice::register,
        wire::register,
    ];
    modules.iter().for_each(|register| register(suite));
}
