//! The pump: each lane's queue is worked off by one frame that circles through a veth pair.
//!
//! Every round is a *turn*, which makes the copies for one row. Between turns the kernel polls
//! other devices, so their rings drain, and a copy that a driver refused is made again. The frame
//! carries the lane's *baton*, which gives it the lane to itself and so keeps a call in order.

use core::mem::take;

use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use floorcast_plan::headers::{Shape, Stencil};
use floorcast_plan::health::Hook;
use floorcast_plan::job::Job;
use floorcast_plan::pump::{BATON_LIFETIME, Door, Lane, Token};
use floorcast_plan::tables::{Link, NONE, Row, SEATS, Tables};
use floorcast_plan::{Counter, rewrite, select};

use crate::atomic;
use crate::frame::Packet;
use crate::maps::{self, DOORS, LINKS, LaneState, Plan, Popped, count};
use crate::review::review;
use crate::verifier::opaque;

/// The right to work on a lane.
#[derive(Clone, Copy)]
pub struct Baton(Token);

/// What a turn is to send.
pub struct Turn {
    pub state: &'static mut LaneState,
    /// The link of the copies, which are the bits of `lane.offered`.
    pub link: u32,
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_ns() }
}

impl Baton {
    /// Announces a job on a lane, and takes the baton if nobody has it.
    #[inline(always)]
    pub fn knock(lane: u32) -> Option<Self> {
        let door = DOORS.get(lane)?;
        atomic::swap(&door.knocked, 1);
        let (held, now) = (door.baton.get(), now());
        if held != 0 {
            if now < held + BATON_LIFETIME {
                return None;
            }
            log_takeover(lane);
        }
        atomic::replace(&door.baton, held, now).then_some(Self(Token { lane, baton: now }))
    }

    /// Takes up the baton of a frame that has come round, unless it was given up for lost.
    #[inline(always)]
    pub fn resume(token: Token) -> Option<Self> {
        if token.baton == 0 {
            return Self::knock(token.lane);
        }
        // A coarse clock must not leave the old baton valid: a frame and its clone may both have it.
        let now = now().max(token.baton + 1);
        atomic::replace(&DOORS.get(token.lane)?.baton, token.baton, now)
            .then_some(Self(Token { baton: now, ..token }))
    }

    #[inline(always)]
    pub fn token(self) -> Token {
        self.0
    }

    /// Decides the next turn and makes `packet` its template. `None` lays the baton down.
    #[inline(always)]
    pub fn turn(self, packet: &mut impl Packet) -> Option<Turn> {
        let Token { lane: index, baton: now } = self.0;
        // SAFETY: this is the baton, and a program takes one turn.
        let state = unsafe { maps::lane(index) }?;
        state.lane.baton = now;
        let again = review(state, now);
        let was_cramped = take(&mut state.is_cramped) != 0;
        (state.was_tc, state.is_booked) = ((packet.hook() == Hook::Tc).into(), 0);
        state.is_for_tc.set(0);
        if again == 0 && !advance(&mut state.lane, index) {
            return self.lay_down(DOORS.get(index)?).then_some(Turn { state, link: 0 });
        }
        let link = prepare(state, again, was_cramped, packet).unwrap_or(0);
        Some(Turn { state, link })
    }

    /// Returns `true` if a job slipped in meanwhile and the baton is ours again.
    #[inline(always)]
    fn lay_down(self, door: &Door) -> bool {
        atomic::replace(&door.baton, self.0.baton, 0)
            && door.knocked.get() != 0
            && atomic::replace(&door.baton, 0, self.0.baton)
    }
}

#[inline(never)]
fn log_takeover(lane: u32) {
    aya_log_ebpf::warn!(&(), "lane {} stalled and is being restarted", lane);
}

/// Moves on to the job's next row, or to the next job. Returns `false` if there is neither.
#[inline(always)]
fn advance(lane: &mut Lane, index: u32) -> bool {
    let portion = &mut lane.portion;
    let envelope = &portion.job.envelope;
    let next = select::row(&Plan, portion.row as u32, envelope)
        .map_or(NONE, |row| select::next_row(row, envelope));
    portion.row = next.into();
    if next != NONE {
        return true;
    }
    let Some(door) = DOORS.get(index) else { return false };
    atomic::swap(&door.knocked, 0);
    let popped = maps::pop(index, &mut portion.job);
    if popped == Popped::Busy {
        // The baton then goes round once more.
        atomic::swap(&door.knocked, 1);
        return false;
    }
    let has_job = popped == Popped::Job;
    door.in_hand.set(if has_job { portion.job.envelope.at } else { 0 });
    if has_job {
        portion.row = select::first_row(&Plan, &portion.job.envelope).into();
    }
    has_job
}

/// Picks the seats of this turn, which are those of `again` if it has any, and fills the frame.
#[inline(always)]
fn prepare(
    state: &mut LaneState,
    again: u64,
    was_cramped: bool,
    packet: &mut impl Packet,
) -> Option<u32> {
    let (hook, now) = (packet.hook(), state.lane.baton);
    let portion = &mut state.lane.portion;
    let (index, envelope) = (portion.row as u32, &portion.job.envelope);
    let row = select::row(&Plan, index, envelope)?;
    let link_index = row.link.get();
    let link = LINKS.get(link_index)?;
    let shape = Shape::of(row, link);
    let seats = select::seats(&Plan, index, row, envelope);
    let wanted = if again == 0 { u64::MAX } else { again };
    let fitting = if shape.fits(envelope.len, link.mtu.get()) { wanted } else { 0 };
    let on_wire = seats.on_wire & fitting;

    if seats.unreachable & wanted != 0 {
        count(hook, Counter::Unreachable, (seats.unreachable & wanted).count_ones().into());
    }
    portion.seats = (seats.by_socket | seats.on_wire) & wanted & !on_wire;
    if portion.seats != 0 {
        let counter =
            if maps::hand_over(portion) { Counter::HandedOver } else { Counter::DaemonBusy };
        count(hook, counter, portion.seats.count_ones().into());
    }
    if on_wire == 0 {
        return Some(link_index);
    }

    state.lane.deferred = on_wire;
    // SAFETY: the review is over, and the reference ends here.
    if unsafe { maps::ring(link_index) }?.is_paused(now) {
        state.is_for_tc.set(1);
        if hook == Hook::Xdp {
            return Some(link_index);
        }
    }
    let offered = if hook == Hook::Xdp { flushable(state, row, link)? } else { on_wire };
    let lane = &mut state.lane;
    let Job { envelope, payload } = &lane.portion.job;
    if let Some(shape) = packet.declare(shape, link, envelope.tos)
        && packet.fill(shape.payload_offset() as u32, envelope.len as usize, payload)
    {
        lane.offered = offered;
        lane.stencil = Stencil::new(shape, link, envelope);
    } else if was_cramped {
        lane.failed = offered.count_ones();
    } else {
        // A driver's buffer may have no room to grow; the frame that comes round has a page.
        state.is_cramped = 1;
        return Some(link_index);
    }
    lane.deferred &= !offered;
    Some(link_index)
}

/// Those of the deferred seats that XDP can copy to now and leave nothing waiting in a ring. `None`
/// if there are none.
///
/// The kernel flushes only with a poll's last bulk, and not at all if every copy in that was
/// dropped. So a turn ends with a copy that is certain to be sent.
#[inline(always)]
fn flushable(state: &mut LaneState, row: &Row, link: &Link) -> Option<u64> {
    let lane = &mut state.lane;
    let mut seats = lane.deferred;
    if link.is_bond.get() != 0 {
        // SAFETY: judging the packet is over, and the reference ends here.
        seats = unsafe { maps::scratch() }?.quota.share(seats, lane.baton);
        state.is_booked = 1;
    }
    let last = opaque(seats.checked_ilog2()? as usize) % SEATS;
    let envelope = &lane.portion.job.envelope;
    state.last = row.destinations[envelope.channel() as usize][last].get();
    if state.last != NONE {
        if rewrite::is_heard(&Plan, Plan.destination(state.last)?, envelope) {
            return Some(seats);
        }
        count(Hook::Xdp, Counter::Overlap, 1);
    }
    lane.deferred &= !(1 << last);
    None
}

/// Takes the next seat of the turn and addresses `frame` to it. `None` if there is no seat left, or
/// it gets no copy after all.
#[inline(always)]
pub fn address(state: &mut LaneState, frame: &mut impl Packet) -> Option<u32> {
    let (hook, lane) = (frame.hook(), &mut state.lane);
    // TC writes every copy over the one before, but each of XDP's has the talker's RTP header.
    let is_fresh = hook == Hook::Xdp;
    if lane.offered == 0 {
        return None;
    }
    let seat = opaque(lane.offered.trailing_zeros() as usize) as u32;
    lane.offered &= lane.offered - 1;
    let Job { envelope, payload } = &lane.portion.job;
    let to = if hook == Hook::Xdp && lane.offered == 0 {
        // Its leg may have left since, but the record rests before it is used again.
        Plan.destination(state.last)?
    } else {
        select::destination(&Plan, Plan.row(lane.portion.row as u32)?, envelope, seat)?
    };
    if is_fresh && to.rewrite.get() == 0 && !lane.stencil.is_tunnel() {
        return lane.stencil.write(frame, to, None).map(|()| seat);
    }
    let Some(head) = rewrite::head(&Plan, to, envelope, *payload.first_chunk()?) else {
        count(hook, Counter::Overlap, 1);
        return None;
    };
    if lane.stencil.is_tunnel() {
        let inner = Plan.destination(to.inner.get())?;
        return lane.stencil.write_tunnelled(frame, to, inner, &head).map(|()| seat);
    }
    lane.stencil.write(frame, to, Some(&head)).map(|()| seat)
}
