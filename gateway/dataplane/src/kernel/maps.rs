//! Typed handles on the programs' maps.

use std::os::fd::{AsFd, BorrowedFd};

use aya::Ebpf;
use aya::maps::{HashMap, Map, MapData, MapError, RingBuf};
use floorcast_plan::job::{Payload, Portion, Report};
use floorcast_plan::tables::Source;

use super::syscall;
use crate::admission::Letter;
use crate::fast_path::{Deliver, Handovers, Senders};
use crate::{Doing, Unavailable};

fn absent(name: &str) -> Unavailable {
    Unavailable(format!("the kernel programs have no map {name}"))
}

pub fn take<T: TryFrom<Map, Error = MapError>>(
    programs: &mut Ebpf,
    name: &str,
) -> Result<T, Unavailable> {
    programs
        .take_map(name)
        .ok_or_else(|| absent(name))?
        .try_into()
        .doing(format_args!("use the map {name}"))
}

pub fn array_fd<'a>(programs: &'a Ebpf, name: &str) -> Option<BorrowedFd<'a>> {
    match programs.map(name)? {
        Map::Array(data) | Map::ArrayOfMaps(data) => Some(data.fd().as_fd()),
        _ => None,
    }
}

/// Fills an array of maps.
pub fn fill(
    programs: &Ebpf,
    name: &str,
    entries: &[(u32, BorrowedFd<'_>)],
) -> Result<(), Unavailable> {
    let outer = array_fd(programs, name).ok_or_else(|| absent(name))?;
    syscall::update_batch(outer, entries).doing(format_args!("fill the map {name}"))
}

/// A second handle on an array or a ring.
pub fn share(programs: &Ebpf, name: &str) -> Result<MapData, Unavailable> {
    let (Some(Map::Array(data)) | Some(Map::RingBuf(data))) = programs.map(name) else {
        return Err(absent(name));
    };
    let fd = data.fd().as_fd().try_clone_to_owned().doing("keep a map")?;
    MapData::from_fd(fd).doing("keep a map")
}

pub fn next_letter(reports: &mut RingBuf<MapData>) -> Option<Letter> {
    let record = reports.next()?;
    let (report, datagram) = record.split_at_checked(size_of::<Report>())?;
    Some(Letter { report: bytemuck::pod_read_unaligned(report), datagram: datagram.to_vec() })
}

/// The kernel's table of senders.
#[derive(Debug)]
pub struct SenderMap(pub(super) HashMap<MapData, [u8; size_of::<Source>()], u32>);

impl Senders for SenderMap {
    /// The map is allocated in full and sized for the limits, so this does not fail.
    fn set(&mut self, source: Source, leg: Option<u32>) {
        let key = bytemuck::cast(source);
        let outcome = match leg {
            Some(leg) => self.0.insert(key, leg, 0),
            None => self.0.remove(&key),
        };
        if let Err(error) = outcome.doing("update the kernel's table of senders") {
            tracing::error!("{error}");
        }
    }
}

/// The copies that the kernel leaves to the daemon's sockets.
pub struct HandoverRing(pub(super) RingBuf<MapData>);

impl Handovers for HandoverRing {
    fn drain(&mut self, deliver: &mut Deliver<'_>) {
        const HEADER_LEN: usize = size_of::<Portion>() - size_of::<Payload>();
        for _ in 0..64 {
            let Some(record) = self.0.next() else { break };
            let mut portion: Portion = bytemuck::Zeroable::zeroed();
            if let Some((header, payload)) = record.split_at_checked(HEADER_LEN) {
                bytemuck::bytes_of_mut(&mut portion)[..HEADER_LEN].copy_from_slice(header);
                deliver(portion.row as u32, portion.seats, &portion.job.envelope, payload);
            }
        }
    }
}

impl AsFd for HandoverRing {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
