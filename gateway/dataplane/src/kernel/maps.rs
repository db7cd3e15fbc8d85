//! Typed handles on the programs' maps.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use aya::Ebpf;
use aya::maps::{HashMap, Map, MapData, MapError, RingBuf};
use aya_obj::generated::{bpf_attr, bpf_cmd};
use floorcast_plan::job::{Payload, Portion};
use floorcast_plan::tables::Source;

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

/// Fills an array of maps. Each update of one waits for an RCU grace period, some milliseconds, so
/// this uses the batch command, which aya lacks, and waits once.
pub fn fill(
    programs: &Ebpf,
    name: &str,
    entries: &[(u32, BorrowedFd<'_>)],
) -> Result<(), Unavailable> {
    let outer = array_fd(programs, name).ok_or_else(|| absent(name))?;
    let (keys, values): (Vec<u32>, Vec<RawFd>) =
        entries.iter().map(|(key, map)| (*key, map.as_raw_fd())).unzip();
    // SAFETY: all zeros is the value that the kernel expects of unused fields.
    let mut attributes: bpf_attr = unsafe { std::mem::zeroed() };
    attributes.batch.map_fd = outer.as_raw_fd() as u32;
    attributes.batch.count = keys.len() as u32;
    attributes.batch.keys = keys.as_ptr() as u64;
    attributes.batch.values = values.as_ptr() as u64;
    let command = bpf_cmd::BPF_MAP_UPDATE_BATCH as libc::c_int;
    // SAFETY: the kernel reads `count` keys and values, which the vectors hold.
    let status = unsafe {
        libc::syscall(libc::SYS_bpf, command, &raw mut attributes, size_of::<bpf_attr>())
    };
    (if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) })
        .doing(format_args!("fill the map {name}"))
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
