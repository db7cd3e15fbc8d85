//! The pump: each lane's queue is worked off by one frame that circles through a veth pair.
//!
//! Every round is a *turn*, which makes the copies for one row. Between turns the kernel polls
//! other devices, so their rings drain, and a copy that a driver refused is made again. The frame
//! carries the lane's *baton*, which gives it the lane to itself and so keeps a call in order.

use core::mem::take;

use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use floorcast_plan::headers::{FrameMut, Shape, Stencil};
use floorcast_plan::job::Job;
use floorcast_plan::pump::{BATON_LIFETIME, Door, Lane, Token};
use floorcast_plan::tables::{NONE, Tables};
use floorcast_plan::{Counter, is_worth_retrying, rewrite, select};

use crate::atomic;
use crate::frame::Packet;
use crate::maps::{self, DOORS, LINKS, Plan, count};
use crate::verifier::opaque;

/// The right to work on a lane.
#[derive(Clone, Copy)]
pub struct Baton(Token);

/// What a turn is to send.
pub struct Turn {
    pub lane: &'static mut Lane,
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
        let now = now();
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
        let lane = unsafe { maps::lane(index) }?;
        lane.baton = now;
        let again = review(lane, now);
        if again == 0 && !advance(lane, index) {
            return self.lay_down(DOORS.get(index)?).then_some(Turn { lane, link: 0 });
        }
        let link = prepare(lane, again, packet).unwrap_or(0);
        Some(Turn { lane, link })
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

/// Closes the books on the previous turn, and returns the seats to offer again.
#[inline(always)]
fn review(lane: &mut Lane, now: u64) -> u64 {
    let (taken, refused, deferred) =
        (take(&mut lane.taken), take(&mut lane.refused), take(&mut lane.deferred));
    let lost = take(&mut lane.failed) + take(&mut lane.offered).count_ones();
    let unconfirmed = take(&mut lane.unconfirmed);
    count(lane.portion.job.envelope.channel().sent(), u64::from(taken) + unconfirmed);
    if unconfirmed != 0 {
        count(Counter::Unconfirmed, unconfirmed);
    }
    if lost != 0 {
        count(Counter::Refused, lost.into());
    }
    let link = Plan.row(lane.portion.row as u32).and_then(|row| LINKS.get(row.link.get()));
    let Some(link) = link else { return 0 };
    let mut since = link.stalled_since.get();
    if taken != 0 && since != 0 {
        since = 0;
        link.stalled_since.set(0);
    }
    if refused == 0 {
        return deferred;
    }
    if since == 0 {
        link.stalled_since.set(now);
    } else if !is_worth_retrying(
        now.saturating_sub(lane.portion.job.envelope.at),
        now.saturating_sub(since),
    ) {
        count(Counter::Refused, refused.count_ones().into());
        return 0;
    }
    count(Counter::Retried, refused.count_ones().into());
    refused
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
    let has_job = maps::pop(index, &mut portion.job);
    door.in_hand.set(if has_job { portion.job.envelope.at } else { 0 });
    if has_job {
        portion.row = select::first_row(&Plan, &portion.job.envelope).into();
    }
    has_job
}

/// Picks the seats of this turn, which are those of `again` if it has any, and fills the frame.
#[inline(always)]
fn prepare(lane: &mut Lane, again: u64, packet: &mut impl Packet) -> Option<u32> {
    let portion = &mut lane.portion;
    let (index, envelope) = (portion.row as u32, &portion.job.envelope);
    let row = select::row(&Plan, index, envelope)?;
    let link = LINKS.get(row.link.get())?;
    let shape = Shape::of(row, link);
    let seats = select::seats(&Plan, index, row, envelope);
    let wanted = if again == 0 { u64::MAX } else { again };
    let fitting = if shape.fits(envelope.len, link.mtu.get()) { wanted } else { 0 };
    let on_wire = seats.on_wire & fitting;

    if seats.unreachable & wanted != 0 {
        count(Counter::Unreachable, (seats.unreachable & wanted).count_ones().into());
    }
    portion.seats = (seats.by_socket | seats.on_wire) & wanted & !on_wire;
    if portion.seats != 0 {
        let counter =
            if maps::hand_over(portion) { Counter::HandedOver } else { Counter::DaemonBusy };
        count(counter, portion.seats.count_ones().into());
    }
    if on_wire != 0 {
        let Job { envelope, payload } = &portion.job;
        if packet.fill(shape.payload_offset() as u32, envelope.len as usize, payload) {
            lane.offered = on_wire;
            lane.stencil = Stencil::new(shape, link, envelope);
        } else if again == 0 {
            // A driver's buffer may have no room to grow; the frame that comes round has a page.
            lane.deferred = on_wire;
        } else {
            lane.failed = on_wire.count_ones();
        }
    }
    Some(row.link.get())
}

/// Takes the next seat of the turn and addresses `frame` to it. `None` if there is no seat left, or
/// it gets no copy after all. A frame that `is_fresh` still has the talker's own RTP header.
#[inline(always)]
pub fn address(lane: &mut Lane, frame: &mut impl FrameMut, is_fresh: bool) -> Option<u32> {
    if lane.offered == 0 {
        return None;
    }
    let seat = opaque(lane.offered.trailing_zeros() as usize) as u32;
    lane.offered &= lane.offered - 1;
    let Job { envelope, payload } = &lane.portion.job;
    let row = Plan.row(lane.portion.row as u32)?;
    let to = select::destination(&Plan, row, envelope, seat)?;
    if is_fresh && to.rewrite.get() == 0 && !lane.stencil.is_tunnel() {
        return lane.stencil.write(frame, to, None).map(|()| seat);
    }
    let Some(head) = rewrite::head(&Plan, to, envelope, *payload.first_chunk()?) else {
        count(Counter::Overlap, 1);
        return None;
    };
    if lane.stencil.is_tunnel() {
        let inner = Plan.destination(to.inner.get())?;
        return lane.stencil.write_tunnelled(frame, to, inner, &head).map(|()| seat);
    }
    lane.stencil.write(frame, to, Some(&head)).map(|()| seat)
}
