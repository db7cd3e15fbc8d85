//! MBMS bearers: what is sent on them, and who then does without unicast.

pub mod air;
mod keys;
mod listeners;
mod packets;
mod resource;

pub fn register(suite: &mut crate::Suite) {
    let modules = [keys::register, listeners::register, packets::register, resource::register];
    modules.iter().for_each(|register| register(suite));
}
