//! A bare device map broadcast. It is no relay, but no XDP relay can be faster.

use std::ops::Range;

use anyhow::Context;
use aya::Ebpf;
use aya::maps::DevMap;

use super::{Ends, Relay, Talkers};
use crate::sink;

pub struct Ceiling {
    ends: Ends,
    _programs: Ebpf,
}

impl Ceiling {
    pub(super) fn start(ends: Ends, fan_out: u16) -> anyhow::Result<Self> {
        let (mut programs, host) = (sink::programs(fan_out.into())?, &ends.network.gateway);
        let mut fan = DevMap::try_from(programs.map_mut("FAN").context("no device map")?)?;
        host.within(|| {
            let device = nix::net::if_::if_nametoindex("gw0")?;
            (0..fan_out).try_for_each(|entry| anyhow::Ok(fan.set(entry.into(), device, None, 0)?))
        })?;
        sink::attach_xdp(&mut programs, "xdp_ceiling", host, "gw0")?;
        Ok(Self { ends, _programs: programs })
    }
}

impl Relay for Ceiling {
    fn add_group(&mut self, _: Range<u16>) -> anyhow::Result<Talkers> {
        self.ends.talker(9).map(Talkers::Fixed)
    }

    fn addresses_copies(&self) -> bool {
        false
    }
}
