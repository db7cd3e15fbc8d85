//! MBMS bearers: what is sent on them, and who then does without unicast.

mod air;
mod listeners;
mod packets;
mod resource;

pub fn register(suite: &mut crate::Suite) {
    let modules = [listeners::register, packets::register, resource::register];
    modules.iter().for_each(|register| register(suite));
}
