//! The device maps that XDP broadcasts to: one for each link and each number of copies.

use std::os::fd::AsFd;

use aya::Ebpf;
use aya::maps::{DevMap, Map, MapData};
use aya_obj::generated::{bpf_devmap_val, bpf_map_type};
use floorcast_plan::pump::{CLONING_FAN, IDLE_FAN, fan_index};
use floorcast_plan::tables::SEATS;

use super::maps;
use crate::{Doing, Unavailable};

/// `links` gives each link's index in the plan and its device's.
pub fn create(
    programs: &Ebpf,
    pump: u32,
    links: impl Iterator<Item = (u32, u32)>,
) -> Result<(), Unavailable> {
    let copy = programs.program("xdp_copy").and_then(|program| program.fd().ok());
    let copy = copy.ok_or_else(|| Unavailable("xdp_copy is not loaded".into()))?;
    let fan = |device: u32, copies: u32| {
        let kind = bpf_map_type::BPF_MAP_TYPE_DEVMAP as u32;
        let layout = aya_obj::Map::new_from_params(
            kind,
            4,
            size_of::<bpf_devmap_val>() as u32,
            copies + 1,
            0,
        );
        let data = MapData::create(layout, "fan", None).doing("create a device map")?;
        let fd = data.fd().as_fd().try_clone_to_owned().doing("keep a device map")?;
        let mut map = DevMap::try_from(Map::DevMap(data)).doing("use a device map")?;
        // The pump comes first. Devices are flushed in the reverse order of their first use, so
        // the copies reach their driver before the pump's frame comes round.
        map.set(0, pump, None, 0).doing("fill a device map")?;
        (1..=copies)
            .try_for_each(|entry| map.set(entry, device, Some(copy), 0))
            .doing("fill a device map")?;
        Ok(fd)
    };
    let mut fans = vec![(IDLE_FAN, fan(pump, 0)?), (CLONING_FAN, fan(pump, 1)?)];
    for (link, device) in links {
        for copies in 1..=SEATS as u32 {
            fans.push((fan_index(link, copies), fan(device, copies)?));
        }
    }
    let entries: Vec<_> = fans.iter().map(|(index, map)| (*index, map.as_fd())).collect();
    maps::fill(programs, "FANS", &entries)
}
