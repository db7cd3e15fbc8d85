//! The arbiter, given whatever the codec lets through.
#![no_main]

use std::time::Duration;

use floorcast_core::floor::{Floor, Override, Policy, Profile, Rank};
use floorcast_core::{LegId, Time};
use floorcast_wire::floor;

/// Who acts, what they do, and the fields of any message.
type Step<'a> = (u8, u8, &'a [u8]);

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Step<'_>>)| {
    let (mode, steps) = input;
    let overriding = [Override::Revoke, Override::Dual, Override::CutIn][usize::from(mode % 3)];
    let policy = Policy { overriding, ..Policy::default() };
    let (most, mut now) = (policy.most_gates(), Time(0));
    let mut arbiter = Floor::new(policy, 1, now);
    for (who, subtype, fields) in steps {
        let leg = LegId((who % 4).into());
        let header = [0x80 | subtype & 0x1f, 204, 0, (2 + fields.len() / 4) as u8, 0, 0, 0, 1];
        match subtype >> 5 {
            0 => {
                let plain = Profile::new("sip:a".parse().unwrap());
                let profile = Profile {
                    ceiling: Rank::HIGHEST,
                    queueing: who & 4 != 0,
                    dispatcher: who & 8 != 0,
                    shut_out: who > 240,
                    ..plain
                };
                arbiter.handle_join(leg, profile, who & 16 != 0, now);
            }
            1 => arbiter.handle_leave(leg, now),
            2 => arbiter.handle_stray_voice(leg, now),
            3 => arbiter.handle_voice_began(leg, now),
            _ => floor::messages(&[&header[..], b"MCPT", fields].concat())
                .flatten()
                .for_each(|message| arbiter.handle_message(leg, &message, now)),
        }
        now = now + Duration::from_millis(u64::from(who) * 10);
        arbiter.handle_timeout(now, |_| None);
        assert!(arbiter.talkers().count() <= most);
    }
});
