//! Noting how each path is doing, and waking the daemon when that changes.

use aya_ebpf::helpers::generated::bpf_get_smp_processor_id;
use floorcast_plan::health::{Cause, Hook, Ring};
use floorcast_plan::tables::Link;

use crate::maps::{self, LINKS};

#[inline(always)]
fn cpu() -> u32 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_get_smp_processor_id() }
}

/// Whether XDP leaves what arrives on a link to TC. A driver that cannot send may well be unable to
/// redirect to the pump too.
#[inline(always)]
pub fn is_left_to_tc(link: u32) -> bool {
    // SAFETY: the reference ends here.
    unsafe { maps::ring(link) }.is_some_and(|ring| ring.is_failing())
}

#[inline(always)]
pub fn note_voice(hook: Hook, index: u32, now: u64) {
    let Some(Link { health, .. }) = LINKS.get(index) else { return };
    let is_news = match hook {
        Hook::Xdp => health.missed_by_xdp.clear(now),
        Hook::Tc => !is_left_to_tc(index) && health.missed_by_xdp.add(now),
    };
    if health.missed_by_kernel.clear(now) | is_news {
        maps::wake_daemon();
    }
}

#[inline(always)]
pub fn note_failure(link: &Link, ring: &mut Ring, cause: Cause, now: u64) {
    ring.fail(now);
    if link.health.fail(cause, cpu(), now) {
        maps::wake_daemon();
    }
}

#[inline(always)]
pub fn note_success(link: &Link, ring: &mut Ring, now: u64) {
    ring.succeed();
    if link.health.failed_at.get() != 0 && link.health.succeed(cpu(), now) {
        maps::wake_daemon();
    }
}
