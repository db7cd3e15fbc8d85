//! The daemon's way into the pump's queues, for floor messages and mixes.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use aya::Ebpf;
use aya::maps::{Map, MapData, Queue};
use aya_obj::generated::bpf_map_type;
use floorcast_core::Time;
use floorcast_plan::MILLISECOND;
use floorcast_plan::job::{Envelope, Job, MAX_PAYLOAD};
use floorcast_plan::pump::{BATON_LIFETIME, Door, LANE_DEPTH, MAX_LANES, TOKEN_LEN, Token};
use socket2::Socket;

use super::maps;
use super::veth::PumpPair;
use crate::fast_path::Injector;
use crate::plan::Table;
use crate::{Doing, Unavailable};

/// Ethernet's least.
const KNOCK_LEN: usize = 60;
/// How far behind a lane may be before floor messages go around it.
const LONGEST_WAIT: u64 = 50 * MILLISECOND;

/// More lanes than CPUs, so that few calls wait behind a large group's packet.
pub fn count() -> u32 {
    let cpus = aya::util::online_cpus().map_or(1, |cpus| cpus.len());
    (2 * cpus).clamp(4, MAX_LANES) as u32
}

pub struct Lanes {
    lanes: Vec<Queue<MapData, [u8; size_of::<Job>()]>>,
    /// When each call last submitted a message that may still be waiting.
    latest: HashMap<u32, u64>,
    /// When [`Self::tend`] is due.
    pub check_at: Option<Time>,
    doors: Table<Door>,
    /// Sends into the pump's veth pair.
    knocker: Socket,
    /// Set for every way in at once, when the pump is gone.
    is_closed: Arc<AtomicBool>,
}

impl Injector for Lanes {
    /// Nobody tends these lanes: the talkers' next packets make up for a lost knock.
    fn inject(&mut self, envelope: &Envelope, payload: &[u8]) -> bool {
        self.submit(envelope, payload)
    }
}

impl Lanes {
    /// Two ways into the same lanes, so that the arbiter and the mixer share no lock.
    pub(super) fn create(
        programs: &Ebpf,
        count: u32,
        pair: &PumpPair,
    ) -> Result<(Self, Self), Unavailable> {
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
        let twin = |queue: &MapData| {
            let fd = queue.fd().as_fd().try_clone_to_owned().doing("share a lane")?;
            MapData::from_fd(fd).doing("share a lane")
        };
        let twins = queues.iter().map(twin).collect::<Result<_, _>>()?;
        let first = Self::over(queues, programs, pair)?;
        let second =
            Self { is_closed: first.is_closed.clone(), ..Self::over(twins, programs, pair)? };
        Ok((first, second))
    }

    fn over(queues: Vec<MapData>, programs: &Ebpf, pair: &PumpPair) -> Result<Self, Unavailable> {
        let lane = |data| Map::Queue(data).try_into();
        Ok(Self {
            latest: HashMap::new(),
            check_at: None,
            is_closed: Arc::default(),
            lanes: queues.into_iter().map(lane).collect::<Result<_, _>>().doing("use a lane")?,
            doors: Table::new(maps::array_fd(programs, "DOORS"), MAX_LANES as u32)
                .doing("map the lanes")?,
            knocker: pair.near.frame_sender().doing("open a packet socket")?,
        })
    }

    /// Leaves all further payloads to the sockets.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
    }

    /// Queues a payload for the kernel to copy. Returns `false` if the sockets had better send it.
    pub fn submit(&mut self, envelope: &Envelope, payload: &[u8]) -> bool {
        let index = envelope.call % self.lanes.len() as u32;
        if payload.len() > MAX_PAYLOAD
            || self.is_closed.load(Ordering::Relaxed)
            || self.should_overtake(index, envelope)
        {
            return false;
        }
        let mut job = Job { envelope: *envelope, payload: [0; _] };
        job.payload[..payload.len()].copy_from_slice(payload);
        if self.lanes[index as usize]
            .push(bytemuck::cast::<_, [u8; size_of::<Job>()]>(job), 0)
            .is_err()
        {
            return false;
        }
        self.latest.insert(envelope.call, envelope.at);
        self.check_at.get_or_insert(Time(envelope.at + BATON_LIFETIME));
        // A knock that is still unanswered will do for this job too.
        if self.doors.at(index).knocked.0.swap(1, Ordering::SeqCst) == 0 {
            self.knock(index);
        }
        true
    }

    /// Knocks again wherever a knock or a baton may have been lost, and goes on doing so until
    /// every floor message has been taken up.
    pub fn tend(&mut self, now: Time) {
        self.check_at = None;
        if self.is_closed.load(Ordering::Relaxed) {
            return;
        }
        for index in 0..self.lanes.len() as u32 {
            let door = self.doors.at(index);
            let baton = door.baton.get();
            if baton + BATON_LIFETIME <= now.0 && (baton != 0 || door.knocked.get() != 0) {
                self.knock(index);
                self.check_at = Some(Time(now.0 + BATON_LIFETIME));
            }
        }
        let (doors, count) = (&self.doors, self.lanes.len() as u32);
        self.latest.retain(|call, at| {
            let door = doors.at(call % count);
            *at >= door.in_hand.get() && (door.baton.get() != 0 || door.knocked.get() != 0)
        });
        if !self.latest.is_empty() {
            self.check_at = Some(Time(now.0 + BATON_LIFETIME));
        }
    }

    /// A grant must not wait behind voice that a slow link holds up, unless an earlier message of
    /// its call is still there.
    fn should_overtake(&self, index: u32, envelope: &Envelope) -> bool {
        let door = self.doors.at(index);
        let (baton, in_hand) = (door.baton.get(), door.in_hand.get());
        in_hand != 0
            && baton > in_hand + LONGEST_WAIT
            && self.latest.get(&envelope.call).is_none_or(|&at| at < in_hand)
    }

    fn knock(&self, lane: u32) {
        let mut frame = [0; KNOCK_LEN];
        frame[..TOKEN_LEN].copy_from_slice(&Token { lane, baton: 0 }.encode());
        // If this is lost, `tend` repeats it.
        _ = self.knocker.send(&frame);
    }
}
