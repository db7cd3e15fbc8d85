//! The maps. The loader sets the sizes that depend on the configuration.

use core::ptr;

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::btf_maps::{Array, ArrayOfMaps, DevMap, HashMap, PerCpuArray, Queue, RingBuf};
use aya_ebpf::helpers::generated::{bpf_map_pop_elem, bpf_ringbuf_output};
use aya_ebpf::macros::btf_map;
use floorcast_plan::bulk::{BULK, Quota};
use floorcast_plan::health::{Hook, Ring};
use floorcast_plan::job::{Job, MAX_PAYLOAD, Payload, Portion, Report};
use floorcast_plan::notice::Readers;
use floorcast_plan::pump::{CLONING_FAN, Door, LANE_DEPTH, Lane, MAX_LANES};
use floorcast_plan::tables::{Call, Destination, Leg, Link, MAX_LINKS, Port, Row, Source, Tables};
use floorcast_plan::{Counter, Word};

use crate::verifier::opaque;

/// An array that the daemon maps into its memory and writes with plain stores.
type Shared<T, const N: usize = 1> = Array<T, N, { BPF_F_MMAPABLE as usize }>;

#[btf_map]
static PORTS: Shared<Port, 65_536> = Array::new();
#[btf_map]
static SENDERS: HashMap<Source, u32, 1> = HashMap::new();
/// The master of each active slave of a served device, by their indexes.
#[btf_map]
static SLAVES: HashMap<u32, u32, 256> = HashMap::new();
#[btf_map]
static CALLS: Shared<Call> = Array::new();
#[btf_map]
static LEGS: Shared<Leg> = Array::new();
#[btf_map]
static ROWS: Shared<Row> = Array::new();
#[btf_map]
static READERS: Shared<Readers> = Array::new();
#[btf_map]
static DESTINATIONS: Shared<Destination> = Array::new();
#[btf_map]
pub static LINKS: Shared<Link, MAX_LINKS> = Array::new();

#[btf_map]
pub static DOORS: Shared<Door, MAX_LANES> = Array::new();
#[btf_map]
static LANES: Array<LaneState, MAX_LANES> = Array::new();
#[btf_map]
static QUEUES: ArrayOfMaps<Queue<Job, LANE_DEPTH>, MAX_LANES> = ArrayOfMaps::new();
/// By `fan_index`: maps that name the pump's veth once and then one link up to 64 times.
#[btf_map]
pub static FANS: ArrayOfMaps<DevMap<1>, { CLONING_FAN as usize + 1 }> = ArrayOfMaps::new();

#[btf_map]
static REPORTS: RingBuf<u8, { 4 << 20 }> = RingBuf::new();
#[btf_map]
static HANDOVERS: RingBuf<u8, { 4 << 20 }> = RingBuf::new();
/// Its records say nothing: they have the daemon look at each link's health.
#[btf_map]
static ALARMS: RingBuf<u8, { 64 << 10 }> = RingBuf::new();
/// By [`Hook`].
#[btf_map]
static COUNTERS: PerCpuArray<[u64; Counter::COUNT], 2> = PerCpuArray::new();
/// By link.
#[btf_map]
static RINGS: PerCpuArray<Ring, MAX_LINKS> = PerCpuArray::new();
#[btf_map]
static SCRATCH: PerCpuArray<Scratch, 1> = PerCpuArray::new();

/// How many lanes are in use.
#[unsafe(no_mangle)]
pub static LANE_COUNT: Global<u32> = Global::new(1);
/// The end of the pump's veth pair that frames are sent into.
#[unsafe(no_mangle)]
pub static PUMP_IFINDEX: Global<u32> = Global::new(0);

/// A lane, and what XDP and TC need to take turns on it.
#[repr(C)]
pub struct LaneState {
    /// The seats of this turn whose copies XDP's driver refused with an error.
    pub rejected: u64,
    /// That `errno`.
    pub error: u32,
    /// The destination of this turn's last copy, in XDP.
    pub last: u32,
    /// Unless it is 0, the next turn is TC's. This is read before the baton is taken up.
    pub is_for_tc: Word,
    /// Whether this turn is TC's.
    pub was_tc: u32,
    /// Whether this turn's frame had no room for the payload.
    pub is_cramped: u32,
    /// Whether this turn's copies are booked in its CPU's [`Quota`].
    pub is_booked: u32,
    pub lane: Lane,
}

/// One CPU's working memory; the stack has only 512 bytes.
#[repr(C)]
pub struct Scratch {
    pub bulk: Bulk,
    pub quota: Quota,
    /// The packet being judged. Its row stays 0, for if it must be handed over.
    pub whole: Portion,
    pub letter: Letter,
}

/// The copies that are about to be given to a driver.
#[repr(C)]
pub struct Bulk {
    pub len: u64,
    pub copies: [Addressed; BULK],
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Addressed {
    /// The baton of its turn.
    pub baton: u64,
    pub lane: u32,
    pub seat: u32,
}

/// A report and its datagram, side by side.
#[repr(C)]
pub struct Letter {
    pub report: Report,
    pub datagram: Payload,
}

/// The plan, as the shared logic reads it.
pub struct Plan;

impl Tables for Plan {
    #[inline(always)]
    fn port(&self, port: u16) -> Option<&Port> {
        PORTS.get(port.into())
    }

    #[inline(always)]
    fn sender(&self, source: &Source) -> Option<u32> {
        // SAFETY: the kernel keeps an element's memory valid while a program runs.
        SENDERS.get_ptr(source).map(|index| unsafe { *index })
    }

    #[inline(always)]
    fn call(&self, index: u32) -> Option<&Call> {
        CALLS.get(index)
    }

    #[inline(always)]
    fn leg(&self, index: u32) -> Option<&Leg> {
        LEGS.get(index)
    }

    #[inline(always)]
    fn row(&self, index: u32) -> Option<&Row> {
        ROWS.get(index)
    }

    #[inline(always)]
    fn readers(&self, index: u32) -> Option<&Readers> {
        READERS.get(index)
    }

    #[inline(always)]
    fn destination(&self, index: u32) -> Option<&Destination> {
        DESTINATIONS.get(index)
    }
}

#[inline(always)]
pub fn count(hook: Hook, counter: Counter, amount: u64) {
    // SAFETY: the value is this CPU's, and these programs do not interrupt each other.
    let counters = COUNTERS.get_ptr_mut(hook as u32).map(|counters| unsafe { &mut *counters });
    if let Some(count) = counters.and_then(|counters| counters.get_mut(opaque(counter as usize))) {
        *count += amount;
    }
}

/// This CPU's working memory.
///
/// # Safety
///
/// No other reference to it is alive.
#[inline(always)]
pub unsafe fn scratch() -> Option<&'static mut Scratch> {
    // SAFETY: as in `count`, and the caller makes no second reference.
    SCRATCH.get_ptr_mut(0).map(|scratch| unsafe { &mut *scratch })
}

/// What this CPU knows of sending on a link.
///
/// # Safety
///
/// No other reference to it is alive.
#[inline(always)]
pub unsafe fn ring(link: u32) -> Option<&'static mut Ring> {
    // SAFETY: as in `scratch`.
    RINGS.get_ptr_mut(link).map(|ring| unsafe { &mut *ring })
}

/// Whether a lane's next turn is TC's.
#[inline(always)]
pub fn is_for_tc(lane: u32) -> bool {
    // SAFETY: only this shared word is referred to.
    LANES.get_ptr(lane).is_some_and(|state| unsafe { &(*state).is_for_tc }.get() != 0)
}

/// A lane's private state.
///
/// # Safety
///
/// The caller holds the lane's baton, and no other reference to its state.
#[inline(always)]
pub unsafe fn lane(index: u32) -> Option<&'static mut LaneState> {
    // SAFETY: the baton makes the access exclusive.
    LANES.get_ptr_mut(index).map(|lane| unsafe { &mut *lane })
}

/// The served device that an active slave receives for.
#[inline(always)]
pub fn master_of(ifindex: u32) -> Option<u32> {
    // SAFETY: the kernel keeps an element's memory valid while a program runs.
    SLAVES.get_ptr(ifindex).map(|master| unsafe { *master })
}

/// Queues a job; `false` if the lane is full.
#[inline(always)]
pub fn push(lane: u32, job: &Job) -> bool {
    QUEUES.get(lane).is_some_and(|queue| queue.push(job, 0).is_ok())
}

/// What came of reading a lane's queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Popped {
    Job,
    Empty,
    /// Its lock could not be had, which a kernel with resilient spin locks may report.
    Busy,
}

/// Moves a lane's next job into `job`.
#[inline(always)]
pub fn pop(lane: u32, job: &mut Job) -> Popped {
    const ENOENT: i32 = 2;

    let Some(queue) = QUEUES.get(lane) else { return Popped::Empty };
    // SAFETY: the helper writes one `Job`. aya's own `pop` would put it on the stack.
    let status = unsafe {
        bpf_map_pop_elem(ptr::from_ref(queue).cast_mut().cast(), ptr::from_mut(job).cast())
    };
    // Older kernels' maps return an `int`, and leave the upper half undefined.
    match (status as i32).wrapping_neg() {
        0 => Popped::Job,
        ENOENT => Popped::Empty,
        _ => Popped::Busy,
    }
}

/// If the ring is full, the daemon has been woken already.
#[inline(always)]
pub fn wake_daemon() {
    let mut record = 0_u64;
    // SAFETY: the helper reads the eight bytes of `record`.
    unsafe {
        bpf_ringbuf_output(ptr::from_ref(&ALARMS).cast_mut().cast(), (&raw mut record).cast(), 8, 0)
    };
}

/// Sends the daemon a report and `len` bytes of its datagram; `false` if the ring is full.
#[inline(always)]
pub fn post(letter: &Letter, len: usize) -> bool {
    output(&REPORTS, letter, len)
}

/// Leaves a portion to the daemon's sockets; `false` if the ring is full.
#[inline(always)]
pub fn hand_over(portion: &Portion) -> bool {
    output(&HANDOVERS, portion, portion.job.envelope.len as usize)
}

/// Writes a record that ends in a [`Payload`], as far as that is used.
#[inline(always)]
fn output<Map, T>(ring: &'static Map, record: &T, used: usize) -> bool {
    let used = opaque(used);
    let (ring, record) = (ptr::from_ref(ring).cast_mut(), ptr::from_ref(record).cast_mut());
    // SAFETY: the helper reads `size` bytes, which is no more than the record has.
    used <= MAX_PAYLOAD
        && unsafe {
            let size = size_of::<T>() - size_of::<Payload>() + used;
            bpf_ringbuf_output(ring.cast(), record.cast(), size as u64, 0) == 0
        }
}
