//! When a call is mapped to a bearer and unmapped from it (TS 24.380, 10.2).

use super::BearerSpec;
use crate::Time;

/// What the clients in a bearer's area are to be told.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Notice {
    Map,
    Unmap,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Mapping {
    #[default]
    Unmapped,
    Mapped {
        /// T15.
        ends: Time,
        /// T16.
        repeat: Time,
    },
    Unmapping {
        /// T17.
        repeat: Time,
        sent: u32,
    },
}

impl Mapping {
    pub(crate) fn is_mapped(self) -> bool {
        matches!(self, Self::Mapped { .. })
    }

    /// The bearer is about to carry something.
    pub(crate) fn handle_traffic(&mut self, spec: &BearerSpec, now: Time) -> Option<Notice> {
        let (repeat, notice) = match *self {
            _ if spec.control_port.is_none() => return None,
            Self::Mapped { repeat, .. } => (repeat, None),
            _ => (now + spec.map_repeat.duration(), Some(Notice::Map)),
        };
        *self = Self::Mapped { ends: now + spec.conversation.duration(), repeat };
        notice
    }

    /// Voice does not wake the daemon, so T15 asks whether someone `is_talking`. The Floor Idle
    /// that ends a burst then starts it afresh.
    pub(crate) fn handle_timeout(
        &mut self,
        spec: &BearerSpec,
        is_talking: bool,
        now: Time,
    ) -> Option<Notice> {
        if is_talking && matches!(*self, Self::Mapped { ends, .. } if ends <= now) {
            self.handle_traffic(spec, now);
        }
        let sent = match *self {
            Self::Mapped { ends, .. } if ends <= now => 1,
            Self::Mapped { ends, repeat } if repeat <= now => {
                *self = Self::Mapped { ends, repeat: now + spec.map_repeat.duration() };
                return Some(Notice::Map);
            }
            Self::Unmapping { repeat, sent } if repeat <= now => sent + 1,
            _ => return None,
        };
        *self = if sent < spec.unmap_sends.get() {
            Self::Unmapping { repeat: now + spec.unmap_repeat.duration(), sent }
        } else {
            Self::Unmapped
        };
        Some(Notice::Unmap)
    }

    pub(crate) fn next_deadline(self) -> Option<Time> {
        match self {
            Self::Unmapped => None,
            Self::Mapped { ends, repeat } => Some(ends.min(repeat)),
            Self::Unmapping { repeat, .. } => Some(repeat),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Notice::{Map, Unmap};
    use super::*;
    use crate::value::Bounded;

    const MILLISECOND: u64 = 1_000_000;

    /// What is sent, and when, with T15 at 1.2 s. Times are in milliseconds.
    fn run(control_port: Option<u16>, traffic: &[u64], talks_until: u64) -> Vec<(u64, Notice)> {
        let plain = BearerSpec::new([0; 6].into(), [239, 0, 0, 1].into(), 5000);
        let spec = BearerSpec { control_port, conversation: Bounded::clamped(1200), ..plain };
        let (mut mapping, mut sent) = (Mapping::default(), Vec::new());
        for ms in 0..10_000 {
            let now = Time(ms * MILLISECOND);
            if traffic.contains(&ms) {
                sent.extend(mapping.handle_traffic(&spec, now).map(|notice| (ms, notice)));
            }
            if mapping.next_deadline().is_some_and(|due| due <= now) {
                let notice = mapping.handle_timeout(&spec, ms < talks_until, now);
                sent.extend(notice.map(|notice| (ms, notice)));
            }
            assert!(mapping.next_deadline().is_none_or(|due| due > now));
        }
        assert_eq!(mapping, Mapping::Unmapped);
        sent
    }

    #[test]
    fn map_repeats_until_t15_and_unmap_until_c17() {
        assert_eq!(
            run(Some(1), &[0], 0),
            [(0, Map), (500, Map), (1000, Map), (1200, Unmap), (1400, Unmap), (1600, Unmap)]
        );
    }

    #[test]
    fn traffic_restarts_t15_and_leaves_t16_alone() {
        let sent = run(Some(1), &[0, 700], 0);
        assert_eq!(sent[..5], [(0, Map), (500, Map), (1000, Map), (1500, Map), (1900, Unmap)]);
    }

    #[test]
    fn a_burst_longer_than_t15_stays_mapped() {
        let sent = run(Some(1), &[0, 4100], 4100);
        let maps = (0..=10).map(|count| (500 * count, Map));
        assert_eq!(sent[..12], maps.chain([(5300, Unmap)]).collect::<Vec<_>>());
    }

    #[test]
    fn traffic_while_unmapping_maps_again_at_once() {
        assert_eq!(run(Some(1), &[0, 1300], 0)[3..6], [(1200, Unmap), (1300, Map), (1800, Map)]);
    }

    #[test]
    fn nothing_is_sent_without_a_general_purpose_subchannel() {
        assert_eq!(run(None, &[0], 0), []);
    }
}
