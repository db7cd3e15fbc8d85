//! Floor control, MCPC, MCMC and reception reports.
#![no_main]

use floorcast_wire::{describe, floor, report};

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    assert!(describe(datagram).count() > 0);
    assert!(report::receptions(datagram).count() <= datagram.len() / 24);
    for message in floor::messages(datagram).flatten() {
        let again = floor::messages(&message.encode()).next().unwrap().unwrap();
        assert_eq!(
            (again.kind, again.ssrc, again.priority()),
            (message.kind, message.ssrc, message.priority())
        );
    }
});
