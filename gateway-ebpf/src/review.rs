//! Closing the books on a turn: what was sent, what is offered again, and whether XDP has failed.

use core::mem::take;

use floorcast_plan::Counter;
use floorcast_plan::health::{Cause, Hook};
use floorcast_plan::tables::Tables;

use crate::health;
use crate::maps::{self, LINKS, LaneState, Plan, count};

/// Returns the seats to offer again.
#[inline(always)]
pub fn review(state: &mut LaneState, now: u64) -> u64 {
    let deferred = take(&mut state.lane.deferred);
    let hook = if state.was_tc == 0 { Hook::Xdp } else { Hook::Tc };
    let lane = &mut state.lane;
    let (taken, refused) = (take(&mut lane.taken), take(&mut lane.refused));
    let (unconfirmed, failed) = (take(&mut lane.unconfirmed), take(&mut lane.failed));
    let (rejected, unmade) = (take(&mut state.rejected), take(&mut lane.offered));
    let envelope = &lane.portion.job.envelope;
    count(hook, envelope.channel().sent(), u64::from(taken) + unconfirmed);
    if failed != 0 {
        count(hook, Counter::Refused, failed.into());
    }

    let Some(index) = Plan.row(lane.portion.row as u32).map(|row| row.link.get()) else { return 0 };
    // SAFETY: this is the only reference while the review lasts.
    let (Some(link), Some(ring)) = (LINKS.get(index), unsafe { maps::ring(index) }) else {
        return 0;
    };
    let [of_xdp, of_tc] = &mut ring.stalls;
    let stall = if hook == Hook::Xdp { of_xdp } else { of_tc };
    if taken != 0 {
        stall.end();
    }
    let mut again = deferred | rejected | unmade;
    let mut unsent = rejected | unmade;
    let mut cause = if rejected == 0 { Cause::NOT_COPIED } else { Cause(state.error) };
    if refused != 0 {
        if stall.prolong(envelope.at, now) {
            count(hook, Counter::Retried, refused.count_ones().into());
            again |= refused;
        } else if hook == Hook::Xdp && stall.is_stuck() {
            (again, unsent, cause) = (again | refused, unsent | refused, Cause::STUCK);
        } else {
            count(hook, Counter::Refused, refused.count_ones().into());
        }
    }
    if hook == Hook::Tc {
        return again;
    }

    if unconfirmed != 0 {
        count(hook, Counter::Unconfirmed, unconfirmed);
    }
    let is_answered = u64::from(taken) | refused | rejected != 0;
    if is_answered {
        ring.note_answer();
    }
    if unsent != 0 {
        count(hook, Counter::HandedOver, unsent.count_ones().into());
    } else if !is_answered && unconfirmed != 0 && ring.note_silence(now) {
        // These copies may well have left, so they are not made again.
        cause = Cause::UNANSWERED;
    } else {
        if taken != 0 && refused == 0 {
            health::note_success(link, ring, now);
        }
        return again;
    }
    health::note_failure(link, ring, cause, now);
    again
}
