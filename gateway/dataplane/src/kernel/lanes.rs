//! The daemon's way into the pump's queues, for floor messages.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering;

use aya::Ebpf;
use aya::maps::{Map, MapData, Queue};
use aya_obj::generated::bpf_map_type;
use floorcast_plan::job::{Envelope, Job, MAX_PAYLOAD};
use floorcast_plan::pump::{BATON_LIFETIME, Door, LANE_DEPTH, MAX_LANES, TOKEN_LEN, Token};
use nix::sys::socket::{LinkAddr, SockaddrLike, bind};
use socket2::{Domain, Socket, Type};

use super::maps;
use super::veth::PumpPair;
use crate::plan::Table;
use crate::{Doing, Unavailable};

/// Ethernet's least.
const KNOCK_LEN: usize = 60;

/// More lanes than CPUs, so that few calls wait behind a large group's packet.
pub fn count() -> u32 {
    let cpus = aya::util::online_cpus().map_or(1, |cpus| cpus.len());
    (2 * cpus).clamp(4, MAX_LANES) as u32
}

struct Lane {
    queue: Queue<MapData, [u8; size_of::<Job>()]>,
    last_knock: u64,
}

pub struct Lanes {
    lanes: Vec<Lane>,
    doors: Table<Door>,
    /// Sends into the pump's veth pair.
    knocker: Socket,
}

impl Lanes {
    pub(super) fn create(
        programs: &Ebpf,
        count: u32,
        pair: &PumpPair,
    ) -> Result<Self, Unavailable> {
        let queue = |_| {
            let kind = bpf_map_type::BPF_MAP_TYPE_QUEUE as u32;
            MapData::create(
                aya_obj::Map::new_from_params(
                    kind,
                    0,
                    size_of::<Job>() as u32,
                    LANE_DEPTH as u32,
                    0,
                ),
                "lane",
                None,
            )
        };
        let queues = (0..count).map(queue).collect::<Result<Vec<_>, _>>().doing("create a lane")?;
        let entries: Vec<_> = (0..).zip(queues.iter().map(|queue| queue.fd().as_fd())).collect();
        maps::fill(programs, "QUEUES", &entries)?;
        let lane = |data| Map::Queue(data).try_into().map(|queue| Lane { queue, last_knock: 0 });
        Ok(Self {
            lanes: queues.into_iter().map(lane).collect::<Result<_, _>>().doing("use a lane")?,
            doors: Table::new(maps::array_fd(programs, "DOORS"), MAX_LANES as u32)
                .doing("map the lanes")?,
            knocker: knocker(pair.near.index).doing("open a packet socket")?,
        })
    }

    /// Queues a payload for the kernel to copy; `false` if it is too large or the lane is full.
    pub fn submit(&mut self, envelope: &Envelope, payload: &[u8]) -> bool {
        if payload.len() > MAX_PAYLOAD {
            return false;
        }
        let mut job = Job { envelope: *envelope, payload: [0; _] };
        job.payload[..payload.len()].copy_from_slice(payload);
        let index = envelope.call % self.lanes.len() as u32;
        let lane = &mut self.lanes[index as usize];
        if lane.queue.push(bytemuck::cast::<_, [u8; size_of::<Job>()]>(job), 0).is_err() {
            return false;
        }
        // A knock that is still unanswered will do for this job too, unless it has been lost.
        let is_pending = self.doors.at(index).knocked.0.swap(1, Ordering::SeqCst) != 0;
        if !is_pending || envelope.at > lane.last_knock + BATON_LIFETIME {
            let mut frame = [0; KNOCK_LEN];
            frame[..TOKEN_LEN].copy_from_slice(&Token { lane: index, baton: 0 }.encode());
            lane.last_knock = if self.knocker.send(&frame).is_ok() { envelope.at } else { 0 };
        }
        true
    }
}

/// A packet socket with protocol 0, which receives nothing.
fn knocker(ifindex: u32) -> std::io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    // SAFETY: all zeros is a value of this C structure.
    let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
    address.sll_family = libc::AF_PACKET as u16;
    address.sll_ifindex = ifindex as i32;
    // SAFETY: the pointer is to a whole `sockaddr_ll`.
    let address = unsafe { LinkAddr::from_raw((&raw const address).cast(), None) };
    bind(socket.as_raw_fd(), &address.ok_or(std::io::ErrorKind::InvalidInput)?)?;
    Ok(socket)
}
