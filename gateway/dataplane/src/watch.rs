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

/// Only a graver failure is reported sooner, so that one that comes and goes cannot fill the log.
const HOLD: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Watch {
    /// The plane that was started, and why.
    chosen: (Kind, String),
    /// What is wrong with it, and the same in words.
    failure: Option<(Failure, String)>,
    fallbacks: u64,
    held_until: Time,
    /// There is a change to report when the hold is over.
    is_holding: bool,
    /// Linux may take a second to announce the carrier of a stand-in that DPDK has just opened.
    carrier_known_at: Option<Time>,
}

/// The numbers are those of links.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Failure {
    /// The kernel programs have stopped for good.
    Stopped,
    /// DPDK's port is down, and no other plane can use it.
    PortDown(usize),
    /// Voice arrives by the sockets.
    Bypassed(usize),
    /// XDP cannot send. The carrier is here because the reason changes with it.
    Refused { link: usize, cause: Cause, has_carrier: bool },
    /// Voice arrives by TC.
    XdpBypassed(usize),
}

impl Failure {
    /// The gravest that the records show.
    fn find(chosen: Kind, links: &[Interface], records: &[Link]) -> Option<Self> {
        let served = || links.iter().zip(records).enumerate().filter(|(_, own)| own.0.is_ethernet);
        let of_any = served().find_map(|(link, (interface, Link { health, .. }))| {
            if chosen == Kind::Dpdk && !interface.has_carrier {
                return Some(Self::PortDown(link));
            }
            health.missed_by_kernel.are_too_many().then_some(Self::Bypassed(link))
        });
        let mut with_xdp = served().filter(|_| chosen == Kind::Xdp);
        of_any.or_else(|| {
            with_xdp.find_map(|(link, (&Interface { has_carrier, .. }, Link { health, .. }))| {
                if health.failed_at.get() != 0 {
                    return Some(Self::Refused {
                        link,
                        cause: Cause(health.cause.get()),
                        has_carrier,
                    });
                }
                health.missed_by_xdp.are_too_many().then_some(Self::XdpBypassed(link))
            })
        })
    }

    /// The plane that is left.
    fn kind(self) -> Kind {
        match self {
            Self::Stopped | Self::Bypassed(_) => Kind::Socket,
            Self::Refused { .. } | Self::XdpBypassed(_) => Kind::Tc,
            Self::PortDown(_) => Kind::Dpdk,
        }
    }

    fn rank(self) -> u8 {
        match self {
            Self::Refused { .. } | Self::XdpBypassed(_) => 0,
            Self::Stopped | Self::Bypassed(_) => 1,
            Self::PortDown(_) => 2,
        }
    }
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
        let (failure, fallbacks, held_until, is_holding) = Default::default();
        Self {
            chosen: (kind, reason),
            failure,
            fallbacks,
            held_until,
            is_holding,
            carrier_known_at: None,
        }
    }

    pub fn chosen(&self) -> Kind {
        self.chosen.0
    }

    pub fn kind(&self) -> Kind {
        self.failure.as_ref().map_or(self.chosen.0, |(failure, _)| failure.kind())
    }

    pub fn is_degraded(&self) -> bool {
        self.failure.is_some()
    }

    pub fn reason(&self) -> &str {
        self.failure.as_ref().map_or(&self.chosen.1, |(_, reason)| reason)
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
        if chosen == Kind::Socket {
            return;
        }
        let failure =
            loss.map(|_| Failure::Stopped).or_else(|| Failure::find(chosen, links, records));
        let carrier_known_at = *self.carrier_known_at.get_or_insert(now + HOLD);
        if matches!(failure, Some(Failure::PortDown(_))) && now < carrier_known_at {
            (self.held_until, self.is_holding) = (carrier_known_at, true);
            return;
        }
        let before = self.failure.as_ref().map(|&(failure, _)| failure);
        let is_graver = failure.map(Failure::rank) > before.map(Failure::rank);
        self.is_holding = failure != before && !is_graver && now < self.held_until;
        if failure == before || self.is_holding {
            return;
        }
        let Some(failure) = failure else {
            self.failure = None;
            return info!("data plane {chosen}: it works again");
        };

        let why = match failure {
            Failure::Stopped => loss.map(ToString::to_string).unwrap_or_default(),
            Failure::PortDown(link) => {
                format!("the port behind {} has no link, or is out of service", links[link].name)
            }
            Failure::Bypassed(link) => format!(
                "voice for {} arrives by the sockets; it comes in by another interface, in \
                 fragments, or past a program that was removed",
                links[link].name
            ),
            Failure::Refused { link, cause, .. } => {
                explain(cause, records[link].health.cpu.get(), &links[link]).0
            }
            Failure::XdpBypassed(link) => needs::passed_by(&links[link]).0,
        };
        let reason = format!("{chosen} is failing: {why}");
        warn!("data plane {}: {reason}", failure.kind());
        self.failure = Some((failure, reason));
        self.fallbacks += u64::from(is_graver);
        self.held_until = now + HOLD;
    }
}

/// What XDP's latest failure to send on `device` was, unless it has sent since.
pub fn why_xdp_cannot_send(health: &Health, device: &Interface) -> Option<Unavailable> {
    let (cause, cpu) = (Cause(health.cause.get()), health.cpu.get());
    (health.failed_at.get() != 0).then(|| explain(cause, cpu, device))
}

fn explain(cause: Cause, cpu: u32, device: &Interface) -> Unavailable {
    let name = &device.name;
    let error = Errno::from_raw(cause.0 as i32);
    Unavailable(match cause {
        Cause::UNANSWERED => {
            "the xdp_devmap_xmit tracepoint does not report what the driver takes".into()
        }
        Cause::STUCK => format!("the XDP ring of {name} for CPU {cpu} takes nothing"),
        _ if device.is_veth && error == Errno::ENXIO => return needs::deaf_peer(device),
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
    })
}

#[cfg(test)]
mod tests {
    use floorcast_plan::health::{MOST_MISSED, QUIET};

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
            assert_eq!((0..2 * MOST_MISSED).filter(|_| misses.add(0)).count(), 1);
            watch.review(&eth0(), &records, None, start);
            assert_eq!(watch.kind(), kind);
        }
        assert!(!health.missed_by_xdp.clear(QUIET));
        assert!(health.missed_by_xdp.clear(QUIET + 1) && health.missed_by_kernel.clear(QUIET + 1));
        watch.review(&eth0(), &records, None, start);
        assert_eq!((watch.kind(), watch.next_deadline()), (Kind::Socket, Some(start + HOLD)));
        watch.review(&eth0(), &records, None, start + HOLD);
        assert_eq!((watch.kind(), watch.reason(), watch.fallbacks()), (Kind::Xdp, "why", 2));
        assert_eq!(watch.next_deadline(), None);
    }

    #[test]
    fn one_talker_on_the_fast_path_does_not_hide_another_that_passes_it_by() {
        let (mut watch, records) = (Watch::new(Kind::Tc, "".into(), &[]), [Link::default()]);
        for at in (0..100).map(|packet| 1_000_000_000 + packet * 20_000_000) {
            records[0].health.missed_by_kernel.add(at);
            records[0].health.missed_by_kernel.clear(at + 10_000_000);
        }
        watch.review(&eth0(), &records, None, Time(1));
        assert_eq!(watch.kind(), Kind::Socket);
    }

    #[test]
    fn the_reason_follows_the_cause_while_the_plane_stays() {
        let (mut watch, records) = (Watch::new(Kind::Xdp, "".into(), &[]), [Link::default()]);
        records[0].health.fail(Cause(libc::ENXIO as u32), 0, 1);
        watch.review(&eth0(), &records, None, Time(1));
        let unplugged = eth0().map(|link| Interface { has_carrier: false, ..link });
        watch.review(&unplugged, &records, None, Time(2));
        assert_eq!(watch.next_deadline(), Some(Time(1) + HOLD));
        watch.review(&unplugged, &records, None, Time(1) + HOLD);
        assert_eq!((watch.reason(), watch.fallbacks()), ("xdp is failing: eth0 has no carrier", 1));
    }

    #[test]
    fn a_dpdk_port_that_is_down_raises_the_alarm() {
        let (mut watch, records) = (Watch::new(Kind::Dpdk, "".into(), &[]), [Link::default()]);
        let down = eth0().map(|link| Interface { has_carrier: false, ..link });
        watch.review(&down, &records, None, Time(1));
        assert_eq!((watch.is_degraded(), watch.next_deadline()), (false, Some(Time(1) + HOLD)));
        watch.review(&down, &records, None, Time(1) + HOLD);
        assert!(watch.is_degraded() && watch.reason().contains("behind eth0 has no link"));
        watch.review(&eth0(), &records, None, Time(1) + HOLD + HOLD);
        assert!(!watch.is_degraded());
    }

    #[test]
    fn xdp_is_not_said_to_work_on_a_link_that_could_not_be_probed() {
        let [link] = eth0();
        let watch =
            Watch::new(Kind::Xdp, "it works".into(), &[Interface { has_carrier: false, ..link }]);
        assert!(watch.reason().contains("eth0 had no carrier"));
    }
}
