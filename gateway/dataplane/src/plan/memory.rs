//! The plan's tables in this process: the kernel's maps, mapped in, or plain memory.

use std::collections::HashMap;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Deref;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::sync::{PoisonError, RwLock};

use floorcast_core::{Limits, bearer};
use floorcast_plan::notice::Readers;
use floorcast_plan::pump::Door;
use floorcast_plan::tables::{
    Call, Destination, Leg, Link, MAX_LINKS, Port, Row, Source, Tables, pack_mac,
};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};

use super::writer::{MOST_BARRED, MOST_LINGERING};
use crate::net::interface::Interface;

/// A record of a table.
///
/// # Safety
///
/// The type holds nothing but atomic integers, so any bytes are a value and others may write them
/// at any time.
pub unsafe trait Record: Sync {}

macro_rules! records {
    ($($record:ty),*) => {$(
        // SAFETY: each is built of `Word` and `Long` alone.
        unsafe impl Record for $record {}
        // The kernel rounds an array's elements up to eight bytes.
        const _: () = assert!(size_of::<$record>().is_multiple_of(8));
    )*};
}

records!(Port, Link, Call, Leg, Row, Readers, Destination, Door);

/// An array of records that starts out zeroed.
#[derive(Debug)]
pub struct Table<T>(NonNull<[T]>);

// SAFETY: a table owns its mapping and gives out only shared references to `Sync` records.
unsafe impl<T: Record> Send for Table<T> {}
// SAFETY: as above.
unsafe impl<T: Record> Sync for Table<T> {}

impl<T: Record> Table<T> {
    /// Maps a BPF array of `len` records, or with no `map`, memory that is paid for as it is used.
    pub fn new(map: Option<BorrowedFd<'_>>, len: u32) -> io::Result<Self> {
        let size =
            NonZeroUsize::new(size_of::<T>() * len as usize).ok_or(io::ErrorKind::InvalidInput)?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel picks the address, so no existing memory is replaced. It refuses a
        // size beyond the map's.
        let start = unsafe {
            match map {
                Some(map) => mmap(None, size, access, MapFlags::MAP_SHARED, map, 0),
                None => mmap_anonymous(
                    None,
                    size,
                    access,
                    MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE,
                ),
            }
        }?;
        Ok(Self(NonNull::slice_from_raw_parts(start.cast(), len as usize)))
    }

    /// The record at an index that this table's pool gave out.
    pub fn at(&self, index: u32) -> &T {
        &self[index as usize]
    }
}

impl<T: Record> Deref for Table<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned and lives as long as `self`; see `Record` for the rest.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Drop for Table<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no reference outlives `self`.
        _ = unsafe { munmap(self.0.cast(), size_of::<T>() * self.0.len()) };
    }
}

/// How many records each table has.
#[derive(Debug, Clone, Copy)]
pub struct Capacity {
    pub calls: u32,
    pub legs: u32,
    pub rows: u32,
    pub destinations: u32,
}

impl Capacity {
    /// How many entries the table of senders has.
    pub fn senders(self) -> u32 {
        self.destinations + MOST_BARRED
    }
}

impl From<Limits> for Capacity {
    /// Enough for any mix within the limits, so that a table is never what refuses a leg.
    fn from(limits: Limits) -> Self {
        /// For index 0, for replacements made before the old record goes, and for records at rest.
        const SPARE: u32 = 1024;
        let legs = limits.max_legs + SPARE;
        let bearers = (bearer::MAX_IN_ALL + MOST_LINGERING) as u32;
        Self {
            calls: limits.max_calls + SPARE,
            legs: legs + 2 * bearers,
            // Each call may have a tap.
            rows: legs + bearers + limits.max_calls,
            destinations: 2 * legs + 6 * bearers,
        }
    }
}

/// All the tables.
#[derive(Debug)]
pub struct Memory {
    pub ports: Table<Port>,
    pub links: Table<Link>,
    pub calls: Table<Call>,
    pub legs: Table<Leg>,
    pub rows: Table<Row>,
    /// One for each row.
    pub readers: Table<Readers>,
    pub destinations: Table<Destination>,
    /// A hash map cannot be mapped in, so the kernel's has this twin.
    senders: RwLock<HashMap<Source, u32>>,
}

impl Memory {
    /// `map` gives the kernel's map of a name, if there is one.
    pub fn new<'a>(
        capacity: Capacity,
        map: impl Fn(&str) -> Option<BorrowedFd<'a>>,
    ) -> io::Result<Self> {
        Ok(Self {
            ports: Table::new(map("PORTS"), 1 << 16)?,
            links: Table::new(map("LINKS"), MAX_LINKS as u32)?,
            calls: Table::new(map("CALLS"), capacity.calls)?,
            legs: Table::new(map("LEGS"), capacity.legs)?,
            rows: Table::new(map("ROWS"), capacity.rows)?,
            readers: Table::new(map("READERS"), capacity.rows)?,
            destinations: Table::new(map("DESTINATIONS"), capacity.destinations)?,
            senders: RwLock::default(),
        })
    }

    /// Describes the served interfaces to whoever writes headers.
    pub fn describe_links(&self, links: &[Interface], ttl: u8) {
        for (record, link) in self.links.iter().zip(links) {
            describe_link(record, link);
            record.ttl.set(ttl.into());
        }
    }

    pub fn set_sender(&self, source: Source, leg: Option<u32>) {
        let mut senders = self.senders.write().unwrap_or_else(PoisonError::into_inner);
        match leg {
            Some(leg) => senders.insert(source, leg),
            None => senders.remove(&source),
        };
    }
}

pub fn describe_link(link: &Link, interface: &Interface) {
    link.mac.set(pack_mac(interface.mac));
    link.mtu.set(interface.mtu);
    link.vlan.set(interface.vlan.map_or(0, |(id, _)| id.into()));
    link.ifindex.set(interface.carrier_index());
}

impl Tables for Memory {
    fn port(&self, port: u16) -> Option<&Port> {
        self.ports.get(usize::from(port))
    }

    fn sender(&self, source: &Source) -> Option<u32> {
        self.senders.read().unwrap_or_else(PoisonError::into_inner).get(source).copied()
    }

    fn call(&self, index: u32) -> Option<&Call> {
        self.calls.get(index as usize)
    }

    fn leg(&self, index: u32) -> Option<&Leg> {
        self.legs.get(index as usize)
    }

    fn row(&self, index: u32) -> Option<&Row> {
        self.rows.get(index as usize)
    }

    fn readers(&self, index: u32) -> Option<&Readers> {
        self.readers.get(index as usize)
    }

    fn destination(&self, index: u32) -> Option<&Destination> {
        self.destinations.get(index as usize)
    }
}
