//! Three nodes and Debian's etcd, on one link.

mod failover;
mod formats;
pub mod lan;
mod sharing;

pub fn register(suite: &mut crate::Suite) {
    failover::register(suite);
    formats::register(suite);
    sharing::register(suite);
}
