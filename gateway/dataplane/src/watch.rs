//! Naming the plane that really carries the voice.
//!
//! The packets fall back by themselves, from XDP to TC to the sockets, and leave word of it in each
//! link's [`Health`]. This reads that, for the status and the log.

use std::time::Duration;

use floorcast_core::Time;
use floorcast_plan::health::{Cause, Health};
use floorcast_plan::tables::Link;
use nix::errno::Errno;
use tracing::{info, warn};

use crate::kernel::needs;
use crate::net::interface::Interface;
use crate::{Kind, Unavailable};

/// A slower plane is named for at least this long, so that one that comes and goes cannot fill the log.
const HOLD: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Watch {
    /// The plane that was started, and why.
    chosen: (Kind, String),
    /// The one that does its work while it fails, and why.
    fallback: Option<(Kind, String)>,
    fallbacks: u64,
    held_until: Time,
    /// A faster plane works again, and will be named when the hold is over.
    is_holding: bool,
}

impl Watch {
    pub fn new(kind: Kind, mut reason: String, links: &[Interface]) -> Self {
        if kind == Kind::Xdp
            && let Some(link) = links.iter().find(|link| link.is_ethernet && !link.has_carrier)
        {
            reason = format!(
                "xdp is attached, but {} had no carrier at the start, so only traffic can prove it",
                link.name
            );
        }
        let (fallback, fallbacks, held_until, is_holding) = Default::default();
        Self { chosen: (kind, reason), fallback, fallbacks, held_until, is_holding }
    }

    pub fn chosen(&self) -> Kind {
        self.chosen.0
    }

    pub fn kind(&self) -> Kind {
        self.fallback.as_ref().unwrap_or(&self.chosen).0
    }

    pub fn reason(&self) -> &str {
        &self.fallback.as_ref().unwrap_or(&self.chosen).1
    }

    pub fn fallbacks(&self) -> u64 {
        self.fallbacks
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.is_holding.then_some(self.held_until)
    }

    /// `loss` says why the kernel programs have stopped for good, if they have.
    pub fn review(
        &mut self,
        links: &[Interface],
        records: &[Link],
        loss: Option<&Unavailable>,
        now: Time,
    ) {
        let chosen = self.chosen();
        if !matches!(chosen, Kind::Xdp | Kind::Tc) {
            return;
        }
        let served = || links.iter().zip(records).filter(|(link, _)| link.is_ethernet);
        let unheard = served().find(|(_, record)| record.health.missed_by_kernel.are_too_many());
        let is_failing = |Link { health, .. }: &Link| {
            health.failed_at.get() != 0 || health.missed_by_xdp.are_too_many()
        };
        let failing = served().find(|(_, record)| chosen == Kind::Xdp && is_failing(record));
        let kind = match failing {
            _ if loss.is_some() || unheard.is_some() => Kind::Socket,
            Some(_) => Kind::Tc,
            None => chosen,
        };
        let is_faster = rank(kind) < rank(self.kind());
        self.is_holding = is_faster && now < self.held_until;
        if kind == self.kind() || self.is_holding {
            return;
        }

        let why = match (loss, unheard, failing) {
            (Some(why), ..) => why.clone(),
            (_, Some((link, _)), _) => Unavailable(format!(
                "voice for {} arrives by the sockets; it comes in by another interface, in \
                 fragments, or past a program that was removed",
                link.name
            )),
            (.., Some((link, record))) => {
                why_xdp_cannot_send(&record.health, link).unwrap_or_else(|| needs::passed_by(link))
            }
            (None, None, None) => {
                self.fallback = None;
                return info!("data plane {kind}: it works again");
            }
        };
        let reason = format!("{chosen} is failing: {why}");
        warn!("data plane {kind}: {reason}");
        self.fallback = Some((kind, reason));
        self.fallbacks += u64::from(!is_faster);
        self.held_until = now + HOLD;
    }
}

/// The order in which planes fall back.
fn rank(kind: Kind) -> u8 {
    match kind {
        Kind::Xdp | Kind::Dpdk => 0,
        Kind::Tc => 1,
        Kind::Socket => 2,
    }
}

/// What XDP's latest failure to send on `device` was, unless it has sent since.
pub fn why_xdp_cannot_send(health: &Health, device: &Interface) -> Option<Unavailable> {
    if health.failed_at.get() == 0 {
        return None;
    }
    let (name, cpu, cause) = (&device.name, health.cpu.get(), Cause(health.cause.get()));
    let error = Errno::from_raw(cause.0 as i32);
    Some(Unavailable(match cause {
        Cause::UNANSWERED => {
            "the xdp_devmap_xmit tracepoint does not report what the driver takes".into()
        }
        Cause::STUCK => format!("the XDP ring of {name} for CPU {cpu} takes nothing"),
        _ if device.is_veth && error == Errno::ENXIO => return Some(needs::deaf_peer(device)),
        _ if !device.has_carrier => format!("{name} has no carrier"),
        // From Linux 6.3 the kernel skips a device that has said that it cannot transmit.
        Cause::NOT_COPIED if device.is_veth => {
            format!("{}; or else the kernel had no memory for copies", needs::deaf_peer(device))
        }
        Cause::NOT_COPIED => format!(
            "the kernel made no copies for {name}: its driver takes no redirected frames, or memory ran out"
        ),
        _ if error == Errno::ENXIO => format!(
            "the driver of {name} has no XDP ring for CPU {cpu} ({error}); give it a channel for each \
             CPU with `ethtool -L`, or keep the daemon and its interrupts on lower CPUs"
        ),
        _ => format!("the driver of {name} refuses XDP's frames on CPU {cpu} ({error})"),
    }))
}

#[cfg(test)]
mod tests {
    use floorcast_plan::health::MOST_MISSED;

    use super::*;

    fn eth0() -> [Interface; 1] {
        let name = "eth0".into();
        [Interface { name, is_ethernet: true, has_carrier: true, ..Interface::default() }]
    }

    #[test]
    fn each_failure_to_send_has_its_own_reason() {
        for (cause, text) in [
            (Cause(libc::ENXIO as u32), "eth0 has no XDP ring for CPU 9 (ENXIO"),
            (Cause(libc::ENETDOWN as u32), "eth0 refuses XDP's frames on CPU 9 (ENETDOWN"),
            (Cause::NOT_COPIED, "made no copies for eth0"),
            (Cause::STUCK, "for CPU 9 takes nothing"),
            (Cause::UNANSWERED, "tracepoint"),
        ] {
            let (mut watch, records) = (Watch::new(Kind::Xdp, "".into(), &[]), [Link::default()]);
            records[0].health.fail(cause, 9, 1);
            watch.review(&eth0(), &records, None, Time(1));
            assert_eq!(watch.kind(), Kind::Tc);
            assert!(watch.reason().contains(text), "{}", watch.reason());
        }
    }

    #[test]
    fn a_slower_plane_is_named_at_once_and_a_faster_one_after_the_hold() {
        let (mut watch, records) = (Watch::new(Kind::Xdp, "why".into(), &[]), [Link::default()]);
        let (health, start) = (&records[0].health, Time(1));
        for (misses, kind) in
            [(&health.missed_by_xdp, Kind::Tc), (&health.missed_by_kernel, Kind::Socket)]
        {
            assert_eq!((0..2 * MOST_MISSED).filter(|_| misses.add()).count(), 1);
            watch.review(&eth0(), &records, None, start);
            assert_eq!(watch.kind(), kind);
        }
        assert!(health.missed_by_xdp.clear() && health.missed_by_kernel.clear());
        watch.review(&eth0(), &records, None, start);
        assert_eq!((watch.kind(), watch.next_deadline()), (Kind::Socket, Some(start + HOLD)));
        watch.review(&eth0(), &records, None, start + HOLD);
        assert_eq!((watch.kind(), watch.reason(), watch.fallbacks()), (Kind::Xdp, "why", 2));
        assert_eq!(watch.next_deadline(), None);
    }

    #[test]
    fn xdp_is_not_said_to_work_on_a_link_that_could_not_be_probed() {
        let [link] = eth0();
        let watch =
            Watch::new(Kind::Xdp, "it works".into(), &[Interface { has_carrier: false, ..link }]);
        assert!(watch.reason().contains("eth0 had no carrier"));
    }
}
