//! The maps. The loader sets the sizes that depend on the configuration.

use core::ptr;

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::btf_maps::{Array, ArrayOfMaps, DevMap, HashMap, PerCpuArray, Queue, RingBuf};
use aya_ebpf::helpers::generated::{bpf_map_pop_elem, bpf_ringbuf_output};
use aya_ebpf::macros::btf_map;
use floorcast_plan::Counter;
use floorcast_plan::job::{Job, MAX_PAYLOAD, Payload, Portion, Report};
use floorcast_plan::notice::Readers;
use floorcast_plan::pump::{Door, IDLE_FAN, LANE_DEPTH, Lane, MAX_LANES};
use floorcast_plan::tables::{Call, Destination, Leg, Link, MAX_LINKS, Port, Row, Source, Tables};

use crate::verifier::opaque;

/// An array that the daemon maps into its memory and writes with plain stores.
type Shared<T, const N: usize = 1> = Array<T, N, { BPF_F_MMAPABLE as usize }>;

#[btf_map]
static PORTS: Shared<Port, 65_536> = Array::new();
#[btf_map]
static SENDERS: HashMap<Source, u32, 1> = HashMap::new();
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
static LANES: Array<Lane, MAX_LANES> = Array::new();
#[btf_map]
static QUEUES: ArrayOfMaps<Queue<Job, LANE_DEPTH>, MAX_LANES> = ArrayOfMaps::new();
/// By `fan_index`: maps that name the pump's veth once and then one link up to 64 times.
#[btf_map]
pub static FANS: ArrayOfMaps<DevMap<1>, { IDLE_FAN as usize + 1 }> = ArrayOfMaps::new();

#[btf_map]
static REPORTS: RingBuf<u8, { 4 << 20 }> = RingBuf::new();
#[btf_map]
static HANDOVERS: RingBuf<u8, { 4 << 20 }> = RingBuf::new();
#[btf_map]
static COUNTERS: PerCpuArray<[u64; Counter::COUNT], 1> = PerCpuArray::new();
#[btf_map]
static SCRATCH: PerCpuArray<Scratch, 1> = PerCpuArray::new();

/// How many lanes are in use.
#[unsafe(no_mangle)]
pub static LANE_COUNT: Global<u32> = Global::new(1);
/// The end of the pump's veth pair that frames are sent into.
#[unsafe(no_mangle)]
pub static PUMP_IFINDEX: Global<u32> = Global::new(0);

/// The frames of one call to a driver's `ndo_xdp_xmit` (`DEV_MAP_BULK_SIZE`).
pub const BULK: usize = 16;

/// One CPU's working memory; the stack has only 512 bytes.
#[repr(C)]
pub struct Scratch {
    pub bulk: Bulk,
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
pub fn count(counter: Counter, amount: u64) {
    // SAFETY: the value is this CPU's, and these programs do not interrupt each other.
    let counters = COUNTERS.get_ptr_mut(0).map(|counters| unsafe { &mut *counters });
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

/// A lane's private state.
///
/// # Safety
///
/// The caller holds the lane's baton, and no other reference to its state.
#[inline(always)]
pub unsafe fn lane(index: u32) -> Option<&'static mut Lane> {
    // SAFETY: the baton makes the access exclusive.
    LANES.get_ptr_mut(index).map(|lane| unsafe { &mut *lane })
}

/// Queues a job; `false` if the lane is full.
#[inline(always)]
pub fn push(lane: u32, job: &Job) -> bool {
    QUEUES.get(lane).is_some_and(|queue| queue.push(job, 0).is_ok())
}

/// Moves a lane's next job into `job`; `false` if there is none.
#[inline(always)]
pub fn pop(lane: u32, job: &mut Job) -> bool {
    QUEUES.get(lane).is_some_and(|queue| {
        // SAFETY: the helper writes one `Job`. aya's own `pop` would put it on the stack.
        unsafe {
            bpf_map_pop_elem(ptr::from_ref(queue).cast_mut().cast(), ptr::from_mut(job).cast()) == 0
        }
    })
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
fn output<Ring, T>(ring: &'static Ring, record: &T, used: usize) -> bool {
    let used = opaque(used);
    let (ring, record) = (ptr::from_ref(ring).cast_mut(), ptr::from_ref(record).cast_mut());
    // SAFETY: the helper reads `size` bytes, which is no more than the record has.
    used <= MAX_PAYLOAD
        && unsafe {
            let size = size_of::<T>() - size_of::<Payload>() + used;
            bpf_ringbuf_output(ring.cast(), record.cast(), size as u64, 0) == 0
        }
}
