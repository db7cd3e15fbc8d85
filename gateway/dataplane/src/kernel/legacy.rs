//! What an earlier daemon's programs know that its store does not.

use std::collections::HashMap;
use std::os::fd::AsFd;

use aya::maps::{Map, MapData, RingBuf};
use floorcast_core::{LegId, Time};
use floorcast_plan::job::Report;
use floorcast_plan::tables::{LAYOUT, Leg};

use super::maps;
use super::pins::Generation;
use crate::admission::Letter;
use crate::plan::Table;
use crate::{Doing, Unavailable};

/// The maps that a successor reads.
pub const MAPS: [&str; 2] = ["LEGS", "REPORTS"];

/// Their version, and the sizes of their records in case someone forgets to raise it.
pub fn layout() -> String {
    format!("v{LAYOUT}x{}x{}", size_of::<Leg>(), size_of::<Report>())
}

pub struct Legacy {
    legs: Table<Leg>,
    indexes: HashMap<LegId, u32>,
    reports: RingBuf<MapData>,
}

impl Legacy {
    pub fn open(generation: &Generation) -> Result<Self, Unavailable> {
        if generation.layout != layout() {
            let (theirs, ours) = (&generation.layout, layout());
            return Err(Unavailable(format!("its maps have layout {theirs}, and ours {ours}")));
        }
        let [legs, reports] =
            MAPS.map(|name| MapData::from_pin(generation.path.join(name)).doing("open its maps"));
        let legs = legs?;
        let len = legs.info().doing("read its maps")?.max_entries();
        let legs: Table<Leg> = Table::new(Some(legs.fd().as_fd()), len).doing("map its legs")?;
        let ids = legs.iter().map(|leg| LegId(leg.id.get()));
        let indexes = ids.zip(0..).filter(|(id, _)| id.0 != 0).collect();
        let reports = Map::RingBuf(reports?).try_into().doing("read its reports")?;
        Ok(Self { legs, indexes, reports })
    }

    pub fn leg(&self, id: LegId) -> Option<&Leg> {
        self.indexes.get(&id).map(|&index| self.legs.at(index))
    }

    /// The leg that had this record.
    pub fn id_at(&self, index: u32) -> Option<LegId> {
        self.legs.get(index as usize).map(|leg| LegId(leg.id.get()))
    }

    /// When a leg's gate shuts or did; zero if it is closed.
    pub fn gate(&self, id: LegId) -> Option<Time> {
        self.leg(id).map(|leg| Time(leg.gate.until.get()))
    }

    /// The news that nobody has read.
    pub fn letters(&mut self) -> impl Iterator<Item = Letter> {
        std::iter::from_fn(|| maps::next_letter(&mut self.reports))
    }
}
