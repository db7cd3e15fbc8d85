//! The host's view of the network, read and followed through netlink.

pub mod floating;
pub mod hops;
pub mod interface;
pub mod netlink;
pub mod route;
pub mod vrf;
