//! What a build without the `dpdk` feature has in its place.

use crate::fast_path::Started;
use crate::net::interface::Interface;
use crate::plan::Capacity;
use crate::{Settings, Unavailable};

fn absent() -> Unavailable {
    Unavailable("this build has no DPDK; make one with `cargo xtask build --dpdk`".into())
}

pub fn check(_: &Settings) -> Result<(), Unavailable> {
    Err(absent())
}

pub fn start(_: &[Interface], _: Capacity, _: &Settings) -> Result<Started, Unavailable> {
    Err(absent())
}
